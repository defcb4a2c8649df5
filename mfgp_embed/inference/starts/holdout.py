"""The fifth of the runs that a start does not see, and is judged on."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.blocks import designs_by_level
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Posterior

_EVERY = 5


class Holdout(NamedTuple):
    """A random split. Runs at the same inputs stay together, and each level gives its share."""

    seed: Seed

    def mask(self, runs: Runs) -> Tensor:
        """`(n,)`: which runs are held out."""
        held = torch.zeros_like(runs.levels, dtype=torch.bool)
        for rows, design in designs_by_level(runs, self.seed.child("held out").generator(runs.x.device)):
            held[rows] = design % _EVERY == _EVERY // 2
        return held

    def thin(self, runs: Runs) -> Runs:
        """The other runs."""
        return runs[~self.mask(runs)]


def held_out_score(whole: Posterior, part: Posterior, vector: Tensor, projection: Tensor) -> float:
    """The log density of the runs that `part` lacks, given those that it has."""
    score = float(whole.given(vector).value(projection) - part.given(vector).value(projection))
    return score if math.isfinite(score) else -math.inf
