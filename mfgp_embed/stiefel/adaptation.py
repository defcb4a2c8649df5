"""Tuning a step size towards a target acceptance rate."""

import math
from typing import NamedTuple

import torch

# Above HMC's optimum of 0.65, since one step size must serve a conditional that changes from sweep to sweep.
TARGET_ACCEPTANCE = 0.75
# Each trajectory's step is drawn within this share of the tuned one, so that none resonates with the target.
JITTER = 0.3


class StepSize(NamedTuple):
    """A step size under Robbins-Monro adaptation of its logarithm."""

    value: float
    updates: int = 0

    def adapted(self, acceptance: float, largest: float = math.inf) -> "StepSize":
        """Grow the step after a likely move and shrink it after an unlikely one, by less and less."""
        gain = 2 / (self.updates + 2) ** 0.6
        return StepSize(min(self.value * math.exp(gain * (acceptance - TARGET_ACCEPTANCE)), largest), self.updates + 1)

    def jittered(self, generator: torch.Generator) -> float:
        """The step for one trajectory."""
        uniform = torch.rand((), generator=generator, dtype=torch.float64, device=generator.device)
        return self.value * (1 + JITTER * (2 * float(uniform) - 1))
