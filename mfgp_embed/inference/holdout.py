"""The fifth of the runs that starts and pilot chains do not see, and are judged on."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.runs import Runs

_EVERY = 5


class Holdout(NamedTuple):
    """A random split, which depends only on the fit's seed and the number of runs."""

    seed: Seed

    def mask(self, runs: Runs) -> Tensor:
        """`(n,)`: which runs are held out."""
        generator = self.seed.child("held out").generator(runs.x.device)
        return torch.randperm(len(runs), generator=generator, device=runs.x.device) % _EVERY == 1

    def thin(self, runs: Runs) -> Runs:
        """The other runs."""
        return runs[~self.mask(runs)]
