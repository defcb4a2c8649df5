"""What is still unknown once some planned runs are in. That does not depend on their results."""

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.next_runs.search import SMALLEST_VARIANCE, Process, Search
from mfgp_embed.surrogate.averaged import Points

# Two runs are distinct if some input differs by this share of its range, or less where so many runs would not fit.
_GAP = 1e-3
# Listed designs are distinct unless they differ by rounding alone.
_LISTED_GAP = 1e-9

Pick = tuple[Tensor, int]
"""A next run's `(D,)` raw inputs and level."""


class Planned:
    """A process and the k runs planned so far.

    :param noisy: whether the runs will have their level's noise, or reveal the function itself.
    """

    def __init__(self, process: Process, noisy: bool = True) -> None:
        self.process, self._noisy = process, noisy
        self._points: Points | None = None
        self._factor = process.noise.new_zeros(0, 0)

    def add(self, x: Tensor, level: int) -> None:
        """Plan a run of the design `(D,)` x."""
        point = self.process.at(x[None], level)
        self._points = point if self._points is None else self._points.join(point)
        matrix = self.process.covariance(self._points, self._points)
        self._factor = stable_cholesky(matrix + (self._points.noise * self._noisy + SMALLEST_VARIANCE).diag())

    def revealed(self, points: Points) -> Tensor:
        """`(m, k)` how each point's mean moves with k independent standard normal surprises in the planned runs."""
        if self._points is None:
            return points.x.new_zeros(len(points.x), 0)
        cross = self.process.covariance(self._points, points)
        return torch.linalg.solve_triangular(self._factor, cross, upper=False).mT


def remaining(variance: Tensor, revealed: Tensor) -> Tensor:
    """`(m,)` what the planned runs leave of a variance."""
    return (variance - revealed.square().sum(-1)).clamp_min(SMALLEST_VARIANCE)


class Plan:
    """The runs that exist or are planned, with room for `count` designs beside the pending ones.

    A design that is discrete or comes from a table may be run again at a dearer level, unless it has failed.

    :ivar planned: each of the search's processes, with the planned runs.
    """

    def __init__(self, search: Search, count: int) -> None:
        self._box, self._lacks, self.count = search.box, search.lacks, count + len(search.pending[0])
        self._listed = search.table is not None or not search.box.continuous.any()
        self._gap = _LISTED_GAP if self._listed else min(_GAP, 0.05 / (len(search.x) + self.count))
        self._unit, self._levels = search.box.to_unit(search.x[:0]), search.levels[:0]
        self._take(search.x, search.levels.where(search.succeeded, search.top))
        self.planned = {process: Planned(process) for process in search.to_learn}

    def add(self, x: Tensor, level: int) -> None:
        """Plan a run of the design `(D,)` x."""
        self._take(x[None], self._levels.new_tensor([level]))
        for planned in self.planned.values():
            planned.add(x, level)

    def _take(self, x: Tensor, levels: Tensor) -> None:
        """Runs at other values of a held input cannot be repeated, and are left out."""
        box = self._box
        rows = ((x == box.lower) | box.free | ~box.varies | self._lacks[levels]).all(1)
        self._unit = torch.cat([self._unit, box.to_unit(x[rows])])
        self._levels = torch.cat([self._levels, levels[rows]])

    def is_open(self, x: Tensor, level: int) -> Tensor:
        """`(m,)` whether runs of these designs at this level would be new."""
        rows = self._levels >= (level if self._listed else 0)
        return (self._distances(x)[:, rows] >= self._gap).all(1)

    def levels_at(self, x: Tensor) -> list[int]:
        """The levels at which the design `(D,)` x is taken."""
        return self._levels[self._distances(x[None])[0] < self._gap].tolist()

    def has_near(self, x: Tensor, share: float) -> bool:
        """Whether some run is within this share of each input's range from the design `(D,)` x."""
        return bool((self._distances(x[None]) < share).any())

    def _distances(self, x: Tensor) -> Tensor:
        """To each run, in the inputs that its level has."""
        unit, distances = self._box.to_unit(x), x.new_zeros(len(x), len(self._unit))
        for level, has in enumerate(~self._lacks[:, self._box.free]):
            rows = self._levels == level
            distances[:, rows] = torch.cdist(unit * has, self._unit[rows] * has, p=torch.inf)
        return distances
