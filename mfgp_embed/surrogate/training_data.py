"""The runs as the user gave them."""

from dataclasses import dataclass
from functools import cached_property

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs
from mfgp_embed.surrogate.scaling import InputScaling
from mfgp_embed.tables.levels import Label


@dataclass(frozen=True, eq=False)
class TrainingData:
    """The runs in the user's units and order.

    :param named: whether the inputs' names are the user's own.
    :param flat: whether y came as `(n,)`.
    """

    x: Tensor  # (n, D)
    y: Tensor  # (n, m), NaN where a run failed
    levels: Tensor  # (n,) indices into `labels`
    input_names: list[str]
    output_names: list[str]
    labels: list[Label]
    named: bool
    flat: bool

    @cached_property
    def input_scaling(self) -> InputScaling:
        """One for all outputs, since they may share a projection."""
        return InputScaling.of(self.x[self._order])

    @cached_property
    def _order(self) -> Tensor:
        """The rows by level and then by value, so that shuffling a table changes nothing."""
        keys = torch.cat([self.levels[:, None], self.x, self.y.nan_to_num()], 1)
        return keys.unique(dim=0, return_inverse=True)[1].argsort(stable=True)

    def rows_of(self, output: int) -> Tensor:
        """The rows that have this output, in the order of its runs."""
        return self._order[self.y[self._order, output].isfinite()]

    def rows_in(self, name: str, runs: Runs) -> Tensor:
        """The rows that a fitted output's runs came from. A fit leaves out whole levels only."""
        rows = self.rows_of(self.output_names.index(name))
        return rows[torch.isin(self.levels[rows], runs.levels)]

    def runs(self, output: int, rows: Tensor) -> Runs:
        """This output's runs in some of those rows."""
        return Runs(self.x[rows], self.y[rows, output], self.levels[rows])
