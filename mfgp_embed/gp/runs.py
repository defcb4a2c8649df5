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
    :param se: `(n,)` standard errors.
    :param steps: `(n, r, D)` small steps from each run, the most informative first.
    :param changes: `(n, r)` what its gradient implies for y over each; NaN for a step that is not observed.
    :param companions: `(n, k)` further functions on the process's scale, which are independent of y and of each
        other, and have its covariance.
    :param exact: `(n,)` whether a prediction at the run's inputs is the run's value.
    """

    x: Tensor
    y: Tensor
    levels: Tensor
    rows: Tensor | None = None
    guide: Callable[[Tensor], Tensor] | None = None
    below: Tensor | None = None
    se: Tensor | None = None
    steps: Tensor | None = None
    changes: Tensor | None = None
    companions: Tensor | None = None
    exact: Tensor | None = None

    def __len__(self) -> int:
        return len(self.levels)

    def __getitem__(self, rows: Tensor) -> "Runs":
        """The runs at a mask, or at ascending indices."""
        below = None if self.below is None else self.below[:, rows]
        extras = {name: each[rows] for name, each in self.extras.items()}
        return Runs(self.x[rows], self.y[..., rows], self.levels[rows], self.numbers[rows], self.guide, below, **extras)

    @property
    def extras(self) -> dict[str, Tensor]:
        """What else is known of each run, by the name of its field."""
        names = "se", "steps", "changes", "companions", "exact"
        return {name: getattr(self, name) for name in names if getattr(self, name) is not None}

    @property
    def size(self) -> int:
        """The number of observations: values and slopes."""
        return len(self) + (0 if self.changes is None else int(self.changes.isfinite().sum()))

    def typical_se(self, num_levels: int) -> Tensor:
        """`(L,)` the root mean square of each level's standard errors, which is 0 without any."""
        if self.se is None:
            return self.x.new_zeros(num_levels)
        return root_mean_squares(self.se, self.levels, num_levels)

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


def root_mean_squares(values: Tensor, levels: Tensor, num_levels: int) -> Tensor:
    """`(L, ...)` of each level's `(n, ...)` values that are not NaN; 0 where it has none."""
    return torch.stack([values[levels == k].square().nanmean(0).sqrt().nan_to_num() for k in range(num_levels)])


def evenly_spaced(total: int, most: int, device: torch.device) -> Tensor:
    """At most `most` indices below `total`: the middles of equal stretches."""
    count = min(total, most)
    return (2 * torch.arange(count, device=device) + 1) * total // (2 * max(count, 1))
