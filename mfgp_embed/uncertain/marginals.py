"""The distribution of one input, as a map from a standard normal score."""

import math
import warnings
from functools import cached_property
from typing import Any

import numpy as np
from scipy.special import ndtr, ndtri

SCORES = np.linspace(-10, 10, 4097)
"""Where quantiles are tabulated, since scipy's are slow. Linear in between, a smooth one is right to about 5 digits."""


class Continuous:
    """A frozen distribution of `scipy.stats`, truncated to the interval from `lower` to `upper`.

    :ivar mass: its probability in that interval.
    :ivar lower: with `upper`, the ends of the values that can occur.
    """

    def __init__(self, kind: str, frozen: Any, lower: float = -math.inf, upper: float = math.inf) -> None:
        self.kind, self._frozen = kind, frozen
        self.lower, self.upper = map(float, np.clip(frozen.support(), lower, upper))
        # Each probability is taken from the nearer tail, in which it has all its digits.
        below, above = frozen.cdf([lower, upper]), frozen.sf([lower, upper])
        self._cut = below[0], above[1]
        self.mass = float(below[1] - below[0] if below[0] < 0.5 else above[0] - above[1])

    @cached_property
    def quantiles(self) -> np.ndarray:
        """The values at `SCORES`. Where scipy gives up in a tail, its last finite value stands in."""
        below, above = self._cut[0] + self.mass * ndtr(SCORES), self._cut[1] + self.mass * ndtr(-SCORES)
        with warnings.catch_warnings(action="ignore"):
            values = np.r_[self._frozen.ppf(below[below < above]), self._frozen.isf(above[below >= above])]
        finite = np.isfinite(values)
        return np.interp(SCORES, SCORES[finite], values[finite]).clip(self.lower, self.upper)

    @cached_property
    def moments(self) -> tuple[float, float]:
        """The mean and the standard deviation."""
        if not any(self._cut):
            return float(self._frozen.mean()), float(self._frozen.std())
        weights = np.exp(-(SCORES**2) / 2)
        mean = np.average(self.quantiles, weights=weights)
        return float(mean), math.sqrt(np.average((self.quantiles - mean) ** 2, weights=weights))

    def from_normal(self, scores: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""
        place = ((scores - SCORES[0]) / (SCORES[1] - SCORES[0])).clip(0, len(SCORES) - 1)
        knot = place.astype(int).clip(max=len(SCORES) - 2)
        return self.quantiles[knot] + (place - knot) * np.diff(self.quantiles)[knot]


class Discrete:
    """Some values and their probabilities.

    :param values: ascending. Those of a labelled input are positions among its `labels`.
    """

    def __init__(self, kind: str, values: np.ndarray, chances: np.ndarray, labels: list[str] | None = None) -> None:
        self.kind, self.values, self.labels, chances = kind, values, labels, chances / chances.sum()
        self._edges = ndtri(chances.cumsum()[:-1].clip(max=1))
        mean = float(chances @ values)
        self.moments = (math.nan,) * 2 if labels else (mean, math.sqrt(chances @ (values - mean) ** 2))
        self.lower, self.upper = (math.nan,) * 2 if labels else (float(values[0]), float(values[-1]))

    def from_normal(self, scores: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""
        return self.values[np.searchsorted(self._edges, scores)]


Marginal = Continuous | Discrete
