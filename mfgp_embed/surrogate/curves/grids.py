"""Putting every run's curve on all of the curve's columns."""

import warnings

import numpy as np
import torch
from scipy.interpolate import PchipInterpolator
from torch import Tensor

from mfgp_embed.errors import DataError
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tables.grids import GapWarning
from mfgp_embed.tables.patterns import coordinates


def on_all_columns(data: TrainingData, name: str, values: Tensor) -> Tensor:
    """`(n, P)` values of the curve `name` with their gaps filled. A monotone cubic does not overshoot at a shock.

    A run with no value at all stays so.
    """
    known = values.isfinite()
    partial = known.any(1) & ~known.all(1)
    if not partial.any():
        return values
    columns = [data.output_names[k] for k in data.curves[name]]
    if (places := coordinates(columns)) is None:
        row, column = (partial[:, None] & ~known).nonzero()[0].tolist()
        raise DataError(
            f"The curve {name!r} has no value at {columns[column]!r} in row {row} (counting from 0). Gaps, and levels "
            "on different grids, need columns whose names end in a coordinate, such as 'Cp@0.25'."
        )
    grid, filled = np.array(places), values.cpu().numpy().copy()
    for row in partial.nonzero()[:, 0].tolist():
        gaps = np.isnan(own := filled[row])
        at, first = np.unique(grid[~gaps], return_index=True)
        given = own[~gaps][first]
        own[gaps] = PchipInterpolator(at, given)(grid[gaps].clip(at[0], at[-1])) if len(at) > 1 else given[0]
    return values.new_tensor(filled)


def warn_of_gaps(data: TrainingData, name: str) -> None:
    """Warn of runs that lack points which other runs of their level have."""
    known = data.y[:, data.curves[name]].isfinite()
    grids = torch.stack([known[data.levels == level].any(0) for level in range(len(data.labels))])
    if count := int((known.any(1) & (known != grids[data.levels]).any(1)).sum()):
        warnings.warn(
            f"The curve {name!r} has gaps in {count:,} runs, which are filled by interpolation. If those runs "
            "failed part of the way, leave their whole curves empty.",
            GapWarning,
            stacklevel=4,
        )
