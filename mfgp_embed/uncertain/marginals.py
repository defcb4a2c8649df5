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

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """The inverse of `from_normal`. A value that cannot occur gets the nearer end of `SCORES`."""
        below, above = self._frozen.cdf(values), self._frozen.sf(values)
        inside = np.where(below < above, below - self._cut[0], self.mass + self._cut[1] - above) / self.mass
        beyond = np.where(below < above, self.mass + self._cut[0] - below, above - self._cut[1]) / self.mass
        scores = np.where(inside < beyond, ndtri(inside.clip(0, 1)), -ndtri(beyond.clip(0, 1)))
        return scores.clip(SCORES[0], SCORES[-1])

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """Minus infinity for a value that cannot occur."""
        inside = (values >= self.lower) & (values <= self.upper)
        return np.where(inside, self._frozen.logpdf(values) - math.log(self.mass), -np.inf)


class Discrete:
    """Some values and their probabilities.

    :param values: ascending. Those of a labelled input are positions among its `labels`.
    """

    def __init__(self, kind: str, values: np.ndarray, chances: np.ndarray, labels: list[str] | None = None) -> None:
        self.kind, self.values, self.chances, self.labels = kind, values, chances / chances.sum(), labels
        self._edges = ndtri(self.chances.cumsum()[:-1].clip(max=1))
        mean = float(self.chances @ values)
        self.moments = (math.nan,) * 2 if labels else (mean, math.sqrt(self.chances @ (values - mean) ** 2))
        self.lower, self.upper = (math.nan,) * 2 if labels else (float(values[0]), float(values[-1]))

    def from_normal(self, scores: np.ndarray) -> np.ndarray:
        """The values that have these normal scores."""
        return self.values[np.searchsorted(self._edges, scores)]

    def to_normal(self, values: np.ndarray) -> np.ndarray:
        """The median of the scores that give each value."""
        return np.interp(values, self.values, ndtri(self.chances.cumsum() - self.chances / 2))

    def log_density(self, values: np.ndarray) -> np.ndarray:
        """The logarithms of the values' probabilities."""
        nearest = np.searchsorted(self.values, values).clip(max=len(self.values) - 1)
        return np.where(self.values[nearest] == values, np.log(self.chances[nearest]), -np.inf)


Marginal = Continuous | Discrete
