"""The columns that make up a curve, and the points at which each level gives it."""

from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import coordinates, is_pattern, matching
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, SettingsError, warn


def find_curves(patterns: Sequence[str], names: Sequence[str], scalars: Sequence[str] = ()) -> dict[str, list[str]]:
    """Each pattern's columns among `names`. No column may belong to two curves, or be one of `scalars`."""
    curves, owners = {}, dict.fromkeys(scalars, "the output of that name")
    for pattern in dict.fromkeys(patterns):
        columns = curves[pattern] = matching(pattern, names)
        if len(columns) < 2:
            hint = f"The columns are {listed(names)}."
            if not is_pattern(pattern) and (near := matching(f"{pattern}*", names))[1:]:
                hint = f"Write a pattern in quotes, such as {pattern + '*'!r}, which matches {listed(near, 3)}."
            raise SettingsError(
                f"The curve {pattern!r} matches {listed(columns) or 'no column'}, and needs at least two. {hint}"
            )
        for name in filter(owners.get, columns):
            raise SettingsError(f"The column {name!r} belongs to both {owners[name]} and the curve {pattern!r}.")
        owners |= dict.fromkeys(columns, f"the curve {pattern!r}")
    return curves


def with_coordinates(table: Table, curves: Mapping[str, Sequence[str]]) -> Table:
    """The table with the names in `curves` for its columns at the same coordinates, as 0.5 and 0.50 are."""
    names: dict[str, str] = {}
    for pattern, columns in curves.items():
        absent, known = [name for name in columns if not table.has(name)], set(columns)
        own = [name for name in matching(pattern, table.names) if name not in known] if absent else []
        if own and (places := coordinates([*absent, *own])):
            at = dict(zip(places, absent, strict=False))
            names |= {
                name: at.pop(place) for name, place in zip(own, places[len(absent) :], strict=True) if place in at
            }
    return table.renamed(names)


def level_grids(known: np.ndarray, index: np.ndarray, count: int) -> np.ndarray:
    """The `(L, P)` mask of the points that each of `count` levels has, from the `(n, P)` mask of a curve's values."""
    return np.array([known[index == level].any(axis=0) for level in range(count)])


def check_grids(table: Table, outputs: pd.DataFrame, curves: Mapping[str, Sequence[str]], index: np.ndarray) -> None:
    """Warn of runs that lack some points. Without coordinates, refuse those and levels on different grids."""
    for pattern, columns in curves.items():
        known = outputs[list(columns)].notna().to_numpy()
        blank = ~known & known.any(axis=1, keepdims=True)
        if blank.any() and coordinates(columns) is None:
            raise DataError(
                f"The curve {pattern!r} has no value at {columns[blank.nonzero()[1][0]]!r} "
                f"({table.describe(blank.any(axis=1))}). Gaps, and levels on different grids, need names that differ "
                "only in a coordinate, as Cp@0.25 does."
            )
        gaps = blank & level_grids(known, index, index.max() + 1)[index]
        if (runs := gaps.any(axis=1)).any():
            warn(
                f"The curve {pattern!r} lacks some of its level's points, such as {columns[gaps.nonzero()[1][0]]!r}, "
                f"in {runs.sum():,} of {len(known):,} runs ({table.describe(runs)}). Gaps are filled by "
                "interpolation, and missing ends count as unknown."
            )
