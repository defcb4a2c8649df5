"""Putting every run's curve on all of the curve's columns."""

from collections.abc import Sequence

import numpy as np
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from mfgp_embed.data.patterns import coordinates


def on_all_columns(values: Tensor, columns: Sequence[str]) -> Tensor:
    """`(n, P)` values with their gaps filled by a monotone cubic, which does not overshoot at a shock.

    A run with no value at all stays so. If there are gaps, the columns' names must end in coordinates.
    """
    known = values.isfinite()
    partial = known.any(1) & ~known.all(1)
    if not partial.any():
        return values
    grid, filled = np.array(coordinates(columns)), values.cpu().numpy().copy()
    for row in partial.nonzero()[:, 0].tolist():
        gaps = np.isnan(own := filled[row])
        at, first = np.unique(grid[~gaps], return_index=True)
        given = own[~gaps][first]
        own[gaps] = PchipInterpolator(at, given)(grid[gaps].clip(at[0], at[-1])) if len(at) > 1 else given[0]
    return values.new_tensor(filled)
