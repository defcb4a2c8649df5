"""The predictions that a validation compares: the surrogate's, a linear fit's, and the expensive runs' alone."""

import math
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Any

import numpy as np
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


def linear_fit(output: FittedOutput | FittedCurve, data: TrainingData) -> Callable[..., Mixture] | None:
    """Ridge regression of each level on the inputs and on the fit below it; for a curve, of each coefficient.

    The penalty and the standard deviation come from leave-one-out.

    :return: a function from coded points and their standard errors to the top level's distribution there, or `None`
        if the top level has too few runs.
    """
    scalars, top = output.coefficients() if isinstance(output, FittedCurve) else [output], len(data.labels) - 1
    if scalars[0].runs.counts(top + 1)[top] < FEWEST_RUNS:
        return None
    ridges = [_Ridge(scalar, data) for scalar in scalars]

    def predict(x: Tensor, se: Tensor | None = None) -> Mixture:
        mean = x.new_tensor(np.column_stack([ridge.predict(x) for ridge in ridges]))
        sd = x.new_tensor([ridge.sd for ridge in ridges]).expand_as(mean)
        if isinstance(output, FittedOutput):
            return Mixture(mean.mT, sd.mT, output.model.output.affine.at(top))
        centre, scale = x.new_tensor([[float(each[top]) for each in scalar.scaling] for scalar in scalars]).T
        return output.mixture_of(centre + scale * mean, (scale * sd).square(), top, True, se)

    return predict


class _Ridge:
    """The regressions of one scalar, in its standardised units. A labelled input has an indicator per label."""

    def __init__(self, output: FittedOutput, data: TrainingData) -> None:
        self._data, self._fits = data, list[tuple[int, RidgeCV]]()
        runs = output.runs
        for level, count in enumerate(runs.counts(len(data.labels))):
            if count >= FEWEST_RUNS:
                own = runs.levels == level
                y = output.scaling(runs.y, runs.levels)[own].cpu().numpy()
                self._fits.append((level, RidgeCV(alphas=_PENALTIES).fit(self._features(runs.x[own], level), y)))
        self.sd = max(math.sqrt(-self._fits[-1][1].best_score_), _LEAST_SD)

    def predict(self, x: Tensor, fit: int = -1) -> np.ndarray:
        level, ridge = self._fits[fit]
        return ridge.predict(self._features(x, level))

    def _features(self, x: Tensor, level: int) -> np.ndarray:
        data = self._data
        numbers = data.input_scaling(x).cpu().numpy()
        columns = [np.delete(numbers, data.labelled, 1)]
        for column, labels in zip(data.labelled, data.categories.values(), strict=True):
            columns.append(_LABEL_WEIGHT * (x[:, column, None].round().cpu().numpy() == np.arange(len(labels))))
        if below := sum(fitted < level for fitted, _ in self._fits):
            columns.append(_LOWER_LEVEL_WEIGHT * math.sqrt(x.shape[1]) * self.predict(x, below - 1))
        return np.column_stack(columns)


def _last(kernels: Any) -> Any:
    return kernels[-1] if isinstance(kernels, Sequence) and not isinstance(kernels, str) else kernels
