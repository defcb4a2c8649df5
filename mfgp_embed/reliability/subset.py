"""Subset simulation (Au and Beck, 2001) of any margin in standard normal space. It knows no model."""

from collections.abc import Callable
from typing import NamedTuple

import numpy as np

Margin = Callable[[np.ndarray], np.ndarray]
"""From `(m, d)` points of standard normal space to `(m,)` values, which are negative where a point fails."""

LEAST_PROBABILITY = 1e-12
"""No rarer event is searched for."""

_STEPS = 5  # of each chain, so a level keeps a fifth of the last one's points
_ACCEPTANCE = 0.44


class Subsets(NamedTuple):
    """Weighted points of the standard normal distribution, of which many lie in the margin's lower tail.

    :param last: how many of them, at the end, are the deepest level's.
    """

    u: np.ndarray  # (m, d)
    weights: np.ndarray  # (m,), which sum to 1
    margins: np.ndarray  # (m,)
    last: int

    def quantile(self, probability: float) -> float:
        """Of the margin."""
        return float(np.quantile(self.margins, probability, weights=self.weights, method="inverted_cdf"))


def subset_simulation(
    margin: Margin, dimension: int, rng: np.random.Generator, count: int = 1000, probability: float | None = None
) -> Subsets:
    """Descend through levels of `count` points until a fifth of them fail, or the margin falls no further.

    :param probability: descend to this lower tail of the margin instead, whatever its sign.
    """
    u = rng.standard_normal((count, dimension))
    margins, mass, step, levels, seeds = margin(u), 1.0, 0.6, [], count // _STEPS
    while True:
        threshold = np.partition(margins, seeds)[seeds]
        below = margins < threshold
        if probability is None:
            arrived = threshold < 0 or mass < LEAST_PROBABILITY
        else:
            arrived = mass * below.mean() < probability
        kept = np.ones_like(below) if arrived or not below.any() else ~below
        levels.append((u[kept], np.full(kept.sum(), mass / len(u)), margins[kept]))
        if kept.all():
            points, weights, values = map(np.concatenate, zip(*levels, strict=True))
            return Subsets(points, weights, values, len(u))
        mass, starts = mass * below.mean(), np.resize(rng.permutation(np.flatnonzero(below)), seeds)
        u, margins, step = walk_below(margin, threshold, u[starts], margins[starts], step, _STEPS, rng)


def walk_below(
    margin: Margin,
    threshold: float,
    u: np.ndarray,
    margins: np.ndarray,
    step: float,
    steps: int,
    rng: np.random.Generator,
) -> tuple[np.ndarray, np.ndarray, float]:
    """Markov chains for the standard normal distribution where the margin is below a threshold.

    Their proposal is the preconditioned Crank-Nicolson one, whose acceptance does not fall with the dimension.

    :return: the points and margins of every step, end to end, and the adapted step size.
    """
    visited, spread = [], u.std(0).clip(0.1, 1)
    for _ in range(steps):
        sd = (step * spread).clip(max=1)
        proposed = np.sqrt(1 - sd**2) * u + sd * rng.standard_normal(u.shape)
        found = margin(proposed)
        accepted = found < threshold
        u, margins = np.where(accepted[:, None], proposed, u), np.where(accepted, found, margins)
        step = min(step * np.exp(accepted.mean() - _ACCEPTANCE), 1 / spread.min())
        visited.append((u, margins))
    points, values = map(np.concatenate, zip(*visited, strict=True))
    return points, values, step
