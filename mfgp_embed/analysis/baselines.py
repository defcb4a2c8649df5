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
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training import train
from mfgp_embed.surrogate.training_data import TrainingData

FEWEST_RUNS = 3
"""A level with fewer runs gets no fit of its own."""

_PENALTIES = np.logspace(-6, 5, 34)
_LOWER_LEVEL_WEIGHT = 10.0  # times the root of the number of inputs, so that rho is shrunk far less than the slopes
_LABEL_WEIGHT = math.sqrt(2)  # so that two equally common labels are shrunk as one standardised input is
_LEAST_SD = 1e-8


def refit(fit: Fit, data: TrainingData) -> Fit:
    """Fit other runs with the same settings, from nothing: starts, dimension, scalings and basis see only these."""
    return train(data, fit.settings, fit.own, None, False, None)


def refit_top_level(fit: Fit, data: TrainingData) -> Fit | None:
    """Fit the top level alone, for those outputs that have enough runs there."""
    data = data[data.levels == len(data.labels) - 1]
    outputs = [*([column] for column in data.scalars), *data.curves.values()]
    enough = [k for own in outputs if data.y[:, own].isfinite().any(1).sum() >= FEWEST_RUNS for k in own]
    if len(data.labels) == 1 or not enough:
        return None
    # An input that this level lacks holds one value in all its runs, so the fit ignores it.
    data = replace(data.with_outputs(enough), levels=data.levels * 0, labels=data.labels[-1:], lacks=None)
    settings = fit.settings.model_copy(update={"rho": "learn", "base_kernel": _last(fit.settings.base_kernel)})
    return refit(replace(fit, settings=settings, own=fit.own._replace(base_kernel=_last(fit.own.base_kernel))), data)


def linear_fit(output: FittedOutput | FittedCurve, data: TrainingData, x: Tensor, se: Tensor | None) -> Mixture:
    """The top level at coded points, by ridge regression of the output or of each of a curve's coefficients."""
    scalars, top = output.coefficients() if isinstance(output, FittedCurve) else [output], len(data.labels) - 1
    mean, sd = x.new_tensor(np.stack([_ridge(scalar, data, x) for scalar in scalars], -1))
    if isinstance(output, FittedOutput):
        return Mixture(mean.mT, sd.mT, output.model.output.affine.at(top))
    centre, scale = x.new_tensor([[float(each[top]) for each in scalar.scaling] for scalar in scalars]).T
    return output.mixture_of(centre + scale * mean, (scale * sd).square(), top, True, se)


def _ridge(output: FittedOutput, data: TrainingData, x: Tensor) -> np.ndarray:
    """`(2, m)` standardised means and standard deviations. Each level is regressed on the inputs, an indicator for each
    label, and the fit below it. The penalty and the standard deviation come from leave-one-out."""
    runs, both = output.runs, torch.cat([output.runs.x, x])
    columns = [np.delete(data.input_scaling(both).cpu().numpy(), data.labelled, 1)]
    for column, labels in zip(data.labelled, data.categories.values(), strict=True):
        columns.append(_LABEL_WEIGHT * (both[:, column, None].round().cpu().numpy() == np.arange(len(labels))))
    y, levels, below = output.scaling(runs.y, runs.levels).cpu().numpy(), runs.levels.cpu().numpy(), list[Any]()
    for level in np.flatnonzero(np.bincount(levels) >= FEWEST_RUNS):
        features, own = np.column_stack(columns + below), np.flatnonzero(levels == level)
        mean = (ridge := RidgeCV(alphas=_PENALTIES).fit(features[own], y[own])).predict(features)
        below = [_LOWER_LEVEL_WEIGHT * math.sqrt(x.shape[1]) * mean]
    return np.stack([mean[len(y) :], np.full(len(x), max(math.sqrt(-ridge.best_score_), _LEAST_SD))])


def _last(kernels: Any) -> Any:
    return kernels[-1] if isinstance(kernels, Sequence) and not isinstance(kernels, str) else kernels
