"""The rows of the runs' covariance, with their values and their noise.

A slope is observed as one more row: the function a small step from its run, with the value that the gradient implies
there. That row shares all of its run's noise and has a little of its own, so their difference is the noisy slope. Every
term, transform and link therefore takes gradients without any calculus of its own.
"""

from functools import cached_property
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Features, Model
from mfgp_embed.model.parameters import Values


class RowNoise(NamedTuple):
    """Variances, `(..., rows)`."""

    of_run: Tensor  # shared by all the rows of a run
    of_slope: Tensor | None  # 0 in a run's own row


class Observations:
    """One row for each run, followed by one for each of its slopes.

    :ivar owners: `(rows,)` the run that each row belongs to.
    :ivar values: `(n,)` each run's own row; `None` if there are no other rows.
    :ivar firsts: the row at which each level begins.
    """

    def __init__(self, model: Model, runs: Runs) -> None:
        self._model, self._runs, self._numbers = model, runs, runs.numbers
        self.x, self.y, self.levels, self.below = runs.x, runs.y, runs.levels, runs.below
        self.owners, self.values = torch.arange(len(runs), device=runs.x.device), None
        if runs.steps is not None and runs.changes is not None:
            changes = torch.nn.functional.pad(runs.changes, (1, 0))
            self.owners, ranks = changes.isfinite().nonzero().unbind(1)
            self.values, self._is_slope = (ranks == 0).nonzero()[:, 0], ranks > 0
            self.x = runs.x[self.owners] + runs.steps[self.owners, ranks - 1] * self._is_slope[:, None]
            self.y, self.levels = runs.y[..., self.owners] + changes[self.owners, ranks], runs.levels[self.owners]
            self.below = None if runs.guide is None else runs.guide(self.x)
        self.firsts = Runs(self.x, self.y, self.levels).firsts(model.num_levels)

    @property
    def _same_run(self) -> Tensor:
        return self.owners[:, None] == self.owners

    @cached_property
    def prepared_x(self) -> Any:
        """What the input transform needs of the rows, whatever the hyperparameters."""
        return self._model.inputs.at_start.prepare(self.x)

    @cached_property
    def _prepared_y(self) -> Any:
        return self._model.output.at_start.at(self.levels).prepare(self.y)

    def targets(self, values: Values) -> tuple[Tensor, Tensor]:
        """The rows' values on the process's scale, and the log Jacobian of that."""
        y, log_slopes = self._model.output(values).at(self.levels).with_log_slope(self.y, self._prepared_y)
        return y, log_slopes.sum(-1)

    def aligned(self, terms: list[Features]) -> list[Features]:
        """The terms at the rows. One that is not smooth has no slope, so a run's rows all take the run's own."""
        if self.values is None:
            return terms
        own = self.values[self.owners]
        return [each if each.term.is_smooth else each.rows(own) for each in terms]

    def noise(self, values: Values) -> RowNoise:
        """The learned noise, with the runs' standard errors carried through the output's transform."""
        model, runs = self._model, self._runs
        of_run = model.noise.of_runs(values, runs.levels, self._numbers)
        if runs.se is not None:
            of_run = of_run + model.output(values).at(runs.levels).spread(runs.y, runs.se).square()
        if self.values is None or model.gradients is None:
            return RowNoise(of_run, None)
        of_slope = model.gradients.noise(values).index_select(-1, self.levels) * self._is_slope
        return RowNoise(of_run.index_select(-1, self.owners), of_slope)

    def noise_matrix(self, noise: RowNoise) -> Tensor:
        """`(..., rows, rows)`."""
        if noise.of_slope is None:
            return noise.of_run.diag_embed()
        return noise.of_slope.diag_embed().add_(noise.of_run.unsqueeze(-1).where(self._same_run, 0.0))

    def noise_seeds(self, noise: RowNoise, g: Tensor) -> list[tuple[Tensor, Tensor]]:
        """Each variance with the gradient of sum(G * K) / 2 in it."""
        diagonal = g.diagonal(dim1=-2, dim2=-1) / 2
        if noise.of_slope is None:
            return [(noise.of_run, diagonal)]
        return [(noise.of_run, g.where(self._same_run, 0.0).sum(-1) / 2), (noise.of_slope, diagonal)]

    def by_run(self, rows: Tensor, axis: int) -> Tensor:
        """The sums over each run's rows, along an axis."""
        if self.values is None:
            return rows
        shape = list(rows.shape)
        shape[axis] = len(self.values)
        return rows.new_zeros(shape).index_add_(axis, self.owners, rows)
