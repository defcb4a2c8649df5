"""The distribution of one input, as a map from a standard normal score."""

import math
import warnings
from typing import Any, NamedTuple

import numpy as np
from scipy.special import ndtr, ndtri

from mfgp_embed.errors import SettingsError

SCORES = np.linspace(-10, 10, 4097)
"""Where quantiles are tabulated, since scipy's are slow. Linear in between, a smooth one is right to about 5 digits."""

_LEAST_MASS = 1e-250  # of a truncated distribution, so that its own tails do not underflow


class Marginal(NamedTuple):
    """A continuous distribution by its `values` at `SCORES`, or a discrete one by its `values`.

    :param summary: the mean, the standard deviation, and the least and greatest values that can occur.
    :param steps: the scores at which a discrete one passes from one value to the next.
    :param labels: those of a labelled input, whose values are positions among them.
    """

    kind: str
    values: np.ndarray
    summary: tuple[float, ...]
    steps: np.ndarray | None = None
    labels: list[str] | None = None

    def from_normal(self, scores: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""
        if self.steps is not None:
            return self.values[np.searchsorted(self.steps, scores)]
        place = ((scores - SCORES[0]) / (SCORES[1] - SCORES[0])).clip(0, len(SCORES) - 1)
        knot = place.astype(int).clip(max=len(SCORES) - 2)
        return self.values[knot] + (place - knot) * np.diff(self.values)[knot]


def discrete(kind: str, values: np.ndarray, chances: np.ndarray, labels: list[str] | None = None) -> Marginal:
    """Those of some values that have a positive chance."""
    values, chances = values[chances > 0], chances[chances > 0] / chances.sum()
    summary = (math.nan,) * 4 if labels else (*_moments(values, chances), values.min(), values.max())
    return Marginal(kind, values, summary, ndtri(chances.cumsum()[:-1].clip(max=1)), labels)


def continuous(kind: str, frozen: Any, lower: float, upper: float) -> Marginal:
    """A frozen distribution of `scipy.stats`, truncated to the interval from `lower` to `upper`."""
    # Each probability is taken from the nearer tail, in which it has all its digits.
    below, above = frozen.cdf([lower, upper]), frozen.sf([lower, upper])
    if not (mass := below[1] - below[0] if below[0] < 0.5 else above[0] - above[1]) > _LEAST_MASS:
        raise SettingsError(f"it almost never lies between {lower:g} and {upper:g}. Widen the bounds.")
    left, right = below[0] + mass * ndtr(SCORES), above[1] + mass * ndtr(-SCORES)
    with warnings.catch_warnings(action="ignore"):
        values = np.r_[frozen.ppf(left[left < right]), frozen.isf(right[left >= right])]
    ends, finite = np.clip(frozen.support(), lower, upper), np.isfinite(values)  # scipy may give up in a tail
    values = np.interp(SCORES, SCORES[finite], values[finite]).clip(*ends)
    moments = _moments(values, np.exp(-(SCORES**2) / 2)) if mass < 1 else (frozen.mean(), frozen.std())
    return Marginal(kind, values, tuple(map(float, (*moments, *ends))))


def _moments(values: np.ndarray, weights: np.ndarray) -> tuple[float, float]:
    mean = float(np.average(values, weights=weights))
    return mean, math.sqrt(np.average((values - mean) ** 2, weights=weights))
