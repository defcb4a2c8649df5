"""What is still unknown once some planned runs are in. That does not depend on their results."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.next_runs.interpolant import Interpolant
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.surrogate.averaged import AveragedProcess, Points

# Standardised variances below this are rounding.
SMALLEST_VARIANCE = 1e-10
# Two runs are distinct if some input differs by this share of its range, or less where so many runs would not fit.
_GAP = 1e-3
# Listed designs are distinct unless they differ by rounding alone.
_LISTED_GAP = 1e-9

Process = AveragedProcess | Interpolant


class Planned:
    """A process and the k runs planned so far.

    :param noisy: whether the runs will have their level's noise, or reveal the function itself.
    """

    def __init__(self, process: Process, noisy: bool = True) -> None:
        self.process, self._noisy = process, noisy
        self._points: Points | None = None
        self._factor = process.noise.new_zeros(0, 0)

    def add(self, point: Points) -> None:
        """Plan one more run."""
        self._points = point if self._points is None else self._points.join(point)
        matrix = self.process.covariance(self._points, self._points)
        self._factor = stable_cholesky(matrix + (self._points.noise * self._noisy + SMALLEST_VARIANCE).diag())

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

    x: Tensor  # (D,), raw
    level: int


class Taken:
    """The runs that exist or are planned.

    :param count: how many there may be in the end.
    :param listed: whether designs are discrete or come from a table. Such a design may be run again at a dearer level.
    :param lacks: `(L, D)` the inputs that each level lacks. They cannot tell a design from a run of that level.
    """

    def __init__(self, box: SearchBox, count: int, listed: bool, lacks: Tensor) -> None:
        self._box, self._listed, self._lacks = box, listed, lacks
        self._gap = _LISTED_GAP if listed else min(_GAP, 0.05 / count)
        self._unit = box.lower.new_zeros(0, int(box.free.sum()))
        self._levels = self._unit.new_zeros(0, dtype=torch.long)

    def add(self, x: Tensor, levels: Tensor) -> None:
        """Take `(k, D)` raw inputs. Runs at other values of a held input cannot be repeated, and are left out."""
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
        unit, distances = self._box.to_unit(x), x.new_zeros(len(x), len(self._unit))
        for level, has in enumerate(~self._lacks[:, self._box.free]):
            rows = self._levels == level
            distances[:, rows] = torch.cdist(unit * has, self._unit[rows] * has, p=torch.inf)
        return distances
