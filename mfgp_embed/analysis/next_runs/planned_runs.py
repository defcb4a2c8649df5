"""What is still unknown once some planned runs are in. That does not depend on their results."""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.analysis.next_runs.search_box import SearchBox
from mfgp_embed.gp.predictive import stable_cholesky
from mfgp_embed.surrogate.averaged import AveragedProcess, Points

# Standardised variances below this are rounding.
SMALLEST_VARIANCE = 1e-10
# Two runs are distinct if some input differs by this share of its range, or less where so many runs would not fit.
_GAP = 1e-3
# A best point that repeats a run goes this share of the way towards another candidate.
_NUDGES = (0.005, 0.05)


class Planned:
    """A process and the k runs planned so far.

    :param noisy: whether the runs will have their level's noise, or reveal the function itself.
    """

    def __init__(self, process: AveragedProcess, noisy: bool = True) -> None:
        self.process, self._noise = process, process.noise * noisy + SMALLEST_VARIANCE
        self._points: Points | None = None
        self._factor = self._noise.new_zeros(0, 0)

    def add(self, point: Points) -> None:
        """Plan one more run."""
        self._points = point if self._points is None else self._points.join(point)
        matrix = self.process.covariance(self._points, self._points)
        self._factor = stable_cholesky(matrix + self._noise[self._points.levels].diag())

    def revealed(self, points: Points) -> Tensor:
        """`(m, k)` how each point's mean moves with k independent standard normal surprises in the planned runs."""
        if self._points is None:
            return points.x.new_zeros(len(points.x), 0)
        return torch.linalg.solve_triangular(
            self._factor, self.process.covariance(self._points, points), upper=False
        ).mT


def remaining(variance: Tensor, revealed: Tensor) -> Tensor:
    """`(m,)` what the planned runs leave of a variance."""
    return (variance - revealed.square().sum(-1)).clamp_min(SMALLEST_VARIANCE)


class Pick(NamedTuple):
    """A next run."""

    unit: Tensor  # (free,)
    level: int


class Taken:
    """The inputs of the runs that exist or are planned, whatever their level, in the unit cube."""

    def __init__(self, box: SearchBox, x: Tensor, count: int) -> None:
        self._unit = box.to_unit(x)
        self._gap = min(_GAP, 0.05 / (len(x) + count))

    def add(self, unit: Tensor) -> None:
        """Take one more point."""
        self._unit = torch.cat([self._unit, unit[None]])

    def is_new(self, unit: Tensor) -> Tensor:
        """`(m,)` whether points are distinct from all that are taken."""
        return torch.cdist(unit, self._unit, p=torch.inf).amin(1) >= self._gap

    def best_new(self, score: Callable[[Tensor], Tensor], climbed: Tensor, starts: Tensor) -> tuple[Tensor, float]:
        """The best point that is not taken, with its score, among new `starts` and where they climbed to."""
        candidates = [starts, climbed]
        if not self.is_new(climbed).all():
            candidates += [torch.lerp(climbed, starts, share) for share in _NUDGES]
        unit = torch.cat(candidates)
        unit = unit[self.is_new(unit)]
        scores = score(unit).nan_to_num(-torch.inf)
        return unit[scores.argmax()], float(scores.max())
