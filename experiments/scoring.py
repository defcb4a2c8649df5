"""Scores of predictions, each over the standard deviation of the test values. A curve's columns are pooled."""

from typing import NamedTuple, Self

import numpy as np
from numpy.typing import ArrayLike
from scipy.special import ndtri

# The midpoints of 100 equal steps, which include the ends of the central 95% interval.
PROBABILITIES = (np.arange(100) + 0.5) / 100
_LOWER, _UPPER = 2, 97


class Prediction(NamedTuple):
    """Of new runs, with their noise. `quantiles` has a last axis for `PROBABILITIES`."""

    mean: np.ndarray
    sd: np.ndarray
    quantiles: np.ndarray

    @classmethod
    def normal(cls, mean: np.ndarray, variance: np.ndarray) -> Self:
        """A Gaussian's. Rounding can leave a variance just below zero."""
        sd = np.sqrt(np.maximum(variance, 0)) + np.zeros_like(mean)
        return cls(mean, sd, mean[..., None] + sd[..., None] * ndtri(PROBABILITIES))


def error(predicted: ArrayLike, truth: ArrayLike) -> float:
    """RMSE over the test values' standard deviation."""
    predicted, truth = np.asarray(predicted), np.asarray(truth)
    return float(np.sqrt(np.mean((predicted - truth) ** 2) / truth.var(0).mean()))


def scores(prediction: Prediction, truth: np.ndarray) -> dict[str, float]:
    """The error, the CRPS, which is twice the mean pinball loss, and the coverage of the 95% interval."""
    miss = truth[..., None] - prediction.quantiles
    return {
        "error": error(prediction.mean, truth),
        "CRPS": float(2 * np.mean(miss * (PROBABILITIES - (miss < 0))) / np.sqrt(truth.var(0).mean())),
        "coverage": float(np.mean((miss[..., _LOWER] >= 0) & (miss[..., _UPPER] <= 0))),
    }
