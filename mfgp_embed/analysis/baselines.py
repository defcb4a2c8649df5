"""The predictions that a validation compares: the surrogate's, a linear fit's, and the expensive runs' alone."""

import math
from collections.abc import Sequence
from dataclasses import replace
from typing import Any

import numpy as np
import torch
from sklearn.linear_model import RidgeCV
from torch import Tensor

from mfgp_embed.surrogate.mixture import Mixture
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.problems import TrainingData
from mfgp_embed.surrogate.storage import Saved
from mfgp_embed.surrogate.training import train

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
    return train(data, state.settings, state.base_kernel, None, False, None)


def refit_top_level(state: Saved, data: TrainingData) -> list[FittedOutput]:
    """Fit the top level alone, for those outputs that have enough runs there."""
    data = with_rows(data, data.levels == len(data.labels) - 1)
    enough = [k for k, count in enumerate(data.y.isfinite().sum(0).tolist()) if count >= FEWEST_RUNS]
    if len(data.labels) == 1 or not enough:
        return []
    names = [data.output_names[k] for k in enough]
    data = replace(data, y=data.y[:, enough], levels=data.levels * 0, output_names=names, labels=data.labels[-1:])
    settings = state.settings.model_copy(update={"rho": "learn", "base_kernel": _last(state.settings.base_kernel)})
    return refit(state._replace(settings=settings, base_kernel=_last(state.base_kernel)), data)


def linear_fit(output: FittedOutput, x: Tensor) -> Mixture | None:
    """Ridge regression of each level on the inputs and on the fit below it, at raw points.

    The penalty and the standard deviation come from leave-one-out. `None` if the top level has too few runs.
    """
    runs, counts = output.runs, output.runs.counts(output.model.num_levels)
    if counts[-1] < FEWEST_RUNS:
        return None
    inputs = torch.cat([runs.x, output.input_scaling(x)]).cpu().numpy()
    features, y, levels = inputs, runs.y.cpu().numpy(), runs.levels.cpu().numpy()
    for level in (level for level, count in enumerate(counts) if count >= FEWEST_RUNS):
        rows = np.flatnonzero(levels == level)
        ridge = RidgeCV(alphas=_PENALTIES).fit(features[rows], y[rows])
        fitted = ridge.predict(features)
        features = np.column_stack([inputs, _LOWER_LEVEL_WEIGHT * math.sqrt(inputs.shape[1]) * fitted])
    mean = x.new_tensor(fitted[len(runs) :])[None]
    sd = torch.full_like(mean, max(math.sqrt(-ridge.best_score_), _LEAST_SD))
    return Mixture(output.scaling.centre[-1] + output.scaling.scale[-1] * mean, output.scaling.scale[-1] * sd)


def _last(kernels: Any) -> Any:
    return kernels[-1] if isinstance(kernels, Sequence) and not isinstance(kernels, str) else kernels
