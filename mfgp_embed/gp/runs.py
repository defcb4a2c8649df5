"""One output's training runs."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from itertools import accumulate

import torch
from torch import Tensor


@dataclass(frozen=True, eq=False)
class Runs:
    """Float64 runs in the user's units, sorted by level so that the rows of level i and above are one block.

    :param x: `(n, D)`.
    :param y: `(n,)`, or `(chains, n)` to give each chain values of its own.
    :param levels: `(n,)` integers, ascending.
    :param rows: `(n,)` the runs' numbers among all of the output's, if these are only some of them.
    :param guide: for a nonlinear link, gives `Inputs.below` at any raw inputs.
    :param below: `(L - 1, n, 2)` what it gives at these.
    """

    x: Tensor
    y: Tensor
    levels: Tensor
    rows: Tensor | None = None
    guide: Callable[[Tensor], Tensor] | None = None
    below: Tensor | None = None

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Tensor) -> "Runs":
        """The runs at a mask, or at ascending indices."""
        below = None if self.below is None else self.below[:, rows]
        return Runs(self.x[rows], self.y[..., rows], self.levels[rows], self.numbers[rows], self.guide, below)

    @property
    def numbers(self) -> Tensor:
        """`(n,)` the runs' numbers among all of the output's."""
        return torch.arange(len(self), device=self.x.device) if self.rows is None else self.rows

    def guided(self, guide: Callable[[Tensor], Tensor]) -> "Runs":
        """The runs with a nonlinear link's predictions of the levels below."""
        return replace(self, guide=guide, below=guide(self.x))

    def counts(self, num_levels: int) -> list[int]:
        """The number of runs at each level."""
        return self.levels.bincount(minlength=num_levels).tolist()

    def firsts(self, num_levels: int) -> list[int]:
        """The row at which each level begins."""
        return [0, *accumulate(self.counts(num_levels))][:-1]


def evenly_spaced(total: int, most: int, device: torch.device) -> Tensor:
    """At most `most` indices below `total`: the middles of equal stretches."""
    count = min(total, most)
    return (2 * torch.arange(count, device=device) + 1) * total // (2 * max(count, 1))
