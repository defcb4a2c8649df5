"""The predictions that a validation compares: the surrogate's, a linear fit's, and the expensive runs' alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.surrogate.formats.storage import Saved
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training import train
from mfgp_embed.surrogate.training_data import TrainingData

FEWEST_RUNS = 3
"""A level with fewer runs gets no fit of its own."""

_PENALTIES = np.logspace(-6, 5, 34)
_LOWER_LEVEL_WEIGHT = 10.0  # times the root of the number of inputs, so that rho is shrunk far less than the slopes
_LEAST_SD = 1e-8


def with_rows(data: TrainingData, rows: Tensor) -> TrainingData:
    """The runs at a mask."""
    return replace(data, x=data.x[rows], y=data.y[rows], levels=data.levels[rows])


def refit(state: Saved, data: TrainingData) -> list[FittedOutput]:
    """Fit other runs with the same settings, from nothing: starts, dimension and scalings see only these runs."""
    return train(data, state.settings, state.own, None, False, None).outputs


def refit_top_level(state: Saved, data: TrainingData) -> list[FittedOutput]:
    """Fit the top level alone, for those outputs that have enough runs there."""
    data = with_rows(data, data.levels == len(data.labels) - 1)
    enough = [k for k, count in enumerate(data.y.isfinite().sum(0).tolist()) if count >= FEWEST_RUNS]
    if len(data.labels) == 1 or not enough:
        return []
    names = [data.output_names[k] for k in enough]
    data = replace(data, y=data.y[:, enough], levels=data.levels * 0, output_names=names, labels=data.labels[-1:])
    settings = state.settings.model_copy(update={"rho": "learn", "base_kernel": _last(state.settings.base_kernel)})
    return refit(
        state._replace(settings=settings, own=state.own._replace(base_kernel=_last(state.own.base_kernel))), data
    )


def linear_fit(output: FittedOutput, x: Tensor) -> Mixture | None:
    """Ridge regression of each level on the inputs and on the fit below it, at raw points.

    The penalty and the standard deviation come from leave-one-out. `None` if the top level has too few runs.
    """
    runs, counts = output.runs, output.runs.counts(output.model.num_levels)
    if counts[-1] < FEWEST_RUNS:
        return None
    inputs = output.input_scaling(torch.cat([runs.x, x])).cpu().numpy()
    features, y, levels = inputs, output.scaling(runs.y, runs.levels).cpu().numpy(), runs.levels.cpu().numpy()
    for level in (level for level, count in enumerate(counts) if count >= FEWEST_RUNS):
        rows = np.flatnonzero(levels == level)
        ridge = RidgeCV(alphas=_PENALTIES).fit(features[rows], y[rows])
        fitted = ridge.predict(features)
        features = np.column_stack([inputs, _LOWER_LEVEL_WEIGHT * math.sqrt(inputs.shape[1]) * fitted])
    mean = x.new_tensor(fitted[len(runs) :])[None]
    sd = torch.full_like(mean, max(math.sqrt(-ridge.best_score_), _LEAST_SD))
    return Mixture(mean, sd, output.model.output.affine.at(len(counts) - 1))


def _last(kernels: Any) -> Any:
    return kernels[-1] if isinstance(kernels, Sequence) and not isinstance(kernels, str) else kernels
