"""What a nonlinear link knows of the levels below: their predictions by a linear model, which then stay fixed."""

from dataclasses import dataclass, replace
from functools import cached_property

import torch
from torch import Tensor

from mfgp_embed.gp.blocks import EXACT_ROWS, split_into_blocks, with_fewer_slopes
from mfgp_embed.gp.predictive import Predictive, chunk_rows
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Model


@dataclass(frozen=True, eq=False)
class LowerLevelPredictor:
    """A model with linear links at one point, which predicts each lower level from the runs up to that level."""

    model: Model
    runs: Runs
    vector: Tensor
    projection: Tensor

    def __getstate__(self) -> dict[str, object]:
        return {name: value for name, value in vars(self).items() if name != "processes"}

    @cached_property
    def processes(self) -> list[Predictive]:
        """A large table's first blocks hold the expensive runs and their twins, and stand for the rest."""
        first = torch.cat([block.numbers for block in split_into_blocks(self.runs)])[:EXACT_ROWS]
        runs = replace(with_fewer_slopes(self.runs[first.sort().values]), exact=None)
        lower = range(self.model.num_levels - 1)
        return [Predictive(self.model, runs[runs.levels <= level], self.vector, self.projection) for level in lower]

    def __call__(self, x: Tensor) -> Tensor:
        """`(..., L - 1, m, 2)` means and standard deviations at `(..., m, D)` raw inputs."""
        found = []
        for level, process in enumerate(self.processes):
            pieces = (process.marginal(rows, level) for rows in x.split(chunk_rows(process.runs.size), -2))
            mean, variance = (torch.cat(each, -1) for each in zip(*pieces, strict=True))
            found.append(torch.stack([mean, variance.clamp_min(1e-30).sqrt()], -1))
        return torch.stack(found, -3)
