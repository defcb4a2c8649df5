"""Tuning a step size towards a target acceptance rate."""

import math
from typing import NamedTuple

import torch
from torch import Tensor

# Above HMC's optimum of 0.65, since one step size must serve a conditional that changes from sweep to sweep.
TARGET_ACCEPTANCE = 0.75
# Each trajectory's step is drawn within this share of the tuned one, so that none resonates with the target.
JITTER = 0.3


def log_step_change(acceptance: Tensor | float, updates: int) -> Tensor | float:
    """Robbins and Monro's update of a log step size: up after a likely move and down after an unlikely one."""
    return 2 / (updates + 2) ** 0.6 * (acceptance - TARGET_ACCEPTANCE)


def jitter(generator: torch.Generator, shape: tuple[int, ...] = ()) -> Tensor:
    """Random factors for the step sizes of some trajectories."""
    return 1 + JITTER * (2 * torch.rand(shape, generator=generator, dtype=torch.float64, device=generator.device) - 1)


class StepSize(NamedTuple):
    """A step size under Robbins-Monro adaptation of its logarithm."""

    value: float
    updates: int = 0

    def adapted(self, acceptance: float, largest: float = math.inf) -> "StepSize":
        """Grow the step after a likely move and shrink it after an unlikely one, by less and less."""
        value = self.value * math.exp(log_step_change(acceptance, self.updates))
        return StepSize(min(value, largest), self.updates + 1)

    def jittered(self, generator: torch.Generator) -> float:
        """The step for one trajectory."""
        return self.value * float(jitter(generator))
