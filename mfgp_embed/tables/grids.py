"""The points at which each level gives a curve."""

import warnings
from collections.abc import Callable, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.errors import DataError, DataWarning


class GapWarning(DataWarning):
    """Some runs lack points of a curve that other runs of their level have."""


def level_grids(known: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """The (L, P) mask of the points that each of `count` levels has, from the (n, P) mask of a curve's values."""
    return np.array([known[index == level].any(axis=0) for level in range(count)])


def check_grids(
    outputs: pd.DataFrame,
    curves: Mapping[str, Sequence[str]],
    index: np.ndarray,
    describe_rows: Callable[[list[int]], str],
) -> None:
    """Warn of runs that lack some points. Without coordinates, refuse those and levels on different grids."""
    for pattern, columns in curves.items():
        known = outputs[list(columns)].notna().to_numpy()
        blank = ~known & known.any(axis=1, keepdims=True)
        if blank.any() and coordinates(columns) is None:
            run = int(blank.any(axis=1).argmax())
            absent = [columns[point] for point in np.flatnonzero(blank[run]).tolist()]
            raise DataError(
                f"{describe_rows([run])}: the curve {pattern!r} has no value at {listed(absent, 3)}. Gaps, "
                "and levels on different grids, need names that differ only in a coordinate, as Cp@0.25 does."
            )
        gaps = blank & level_grids(known, index, index.max() + 1)[index]
        if runs := np.flatnonzero(gaps.any(axis=1)).tolist():
            warnings.warn(
                f"The curve {pattern!r} lacks some of its level's points, such as {columns[gaps[runs[0]].argmax()]!r}, "
                f"in {len(runs):,} of {len(known):,} runs ({describe_rows(runs)}). The gaps are filled by "
                "interpolation. If those runs failed part of the way, leave their curves empty.",
                GapWarning,
                stacklevel=4,
            )
