"""The points at which each level gives a curve."""

import warnings
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.levels import Label
from mfgp_embed.tables.names import listed
from mfgp_embed.tables.patterns import coordinates
from mfgp_embed.tables.places import Place, describe_places


def level_grids(known: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """The (L, P) mask of the points that each of `count` levels has, from the (n, P) mask of a curve's values."""
    return np.array([known[index == level].any(axis=0) for level in range(count)])


def check_grids(
    outputs: pd.DataFrame,
    curves: Mapping[str, Sequence[str]],
    index: np.ndarray,
    levels: Sequence[Label],
    places: Sequence[Place],
) -> None:
    """Refuse levels on different grids whose columns have no coordinates, and warn of runs that lack some points."""
    for pattern, columns in curves.items():
        known = outputs[list(columns)].notna().to_numpy()
        grids = level_grids(known, index, len(levels))
        for level in np.flatnonzero(grids.any(axis=1) & ~grids.all(axis=1))[:1].tolist():
            if coordinates(columns) is None:
                absent = [columns[point] for point in np.flatnonzero(~grids[level]).tolist()]
                raise DataError(
                    f"The level {levels[level]!r} lacks {listed(absent, 3)} of the curve {pattern!r}. Levels may have "
                    "different grids only if the columns' names differ in nothing but a coordinate, as Cp@0.25 does."
                )
        gaps = grids[index] & ~known & known.any(axis=1, keepdims=True)
        if runs := np.flatnonzero(gaps.any(axis=1)).tolist():
            warnings.warn(
                f"The curve {pattern!r} lacks some of its level's points, such as {columns[gaps[runs[0]].argmax()]!r}, "
                f"in {len(runs):,} of {len(known):,} runs ({describe_places(places[run] for run in runs)}).",
                DataWarning,
                stacklevel=3,
            )
