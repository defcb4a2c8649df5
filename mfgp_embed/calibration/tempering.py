"""Sequential Monte Carlo from a standard normal prior to the posterior.

The particles start all over the prior, and the likelihood is raised to a power that grows from 0 to 1. So they reach
every mode and the whole length of a ridge, in the right proportions. Independent populations stand in for chains.
"""

from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.calibration.moves import Hamiltonian, LogDensity, jump

POPULATIONS = 4
_POWERS = torch.logspace(-12, 0, 400, dtype=torch.float64)
# A stage keeps this share of the effective sample size that its best power would.
_KEPT_SHARE = 0.6
# At the power 1, stages go on until refining the likelihood leaves this share, or until there have been so many.
_SETTLED_SHARE, _MOST_REFINEMENTS, _MOST_STAGES = 0.85, 5, 60
_FINAL_SWEEPS = 4


class Particles(NamedTuple):
    """`draws` are `(populations, count, dimension)`. `path` has some particles of each stage, with its power."""

    draws: Tensor
    path: list[tuple[float, Tensor]]


@torch.no_grad()
def sample(
    log_likelihood: LogDensity,
    refine: Callable[[Tensor], None],
    start: Tensor,
    blocks: list[slice],
    generator: torch.Generator,
) -> Particles:
    """Sample, from `(POPULATIONS * count, dimension)` draws of the prior.

    :param refine: is given the particles in random order before each stage, and may change the likelihood.
    :param blocks: the coordinates that jump together.
    """
    points, power, refinements, hamiltonian = start, 0.0, 0, Hamiltonian(generator)

    def log_density(x: Tensor) -> Tensor:
        return power * log_likelihood(x) - x.square().sum(-1) / 2

    def swept(x: Tensor) -> Tensor:
        return jump(hamiltonian(x, log_density), log_density, blocks, generator)

    path, powers = [(power, points)], _POWERS.to(start)
    for stage in range(_MOST_STAGES):
        before = power * log_likelihood(points) if power else 0.0
        refine(points[torch.randperm(len(points), generator=generator, device=points.device)])
        weights = (powers[:, None] * log_likelihood(points) - before).view(len(powers), POPULATIONS, -1).softmax(-1)
        shares = (1 / weights.square().sum(-1)).sum(-1).nan_to_num() / len(points)
        best = int((shares >= _KEPT_SHARE * shares.max()).nonzero()[-1]) if stage < _MOST_STAGES - 1 else -1
        settled, power = power == 1 and shares[-1] > _SETTLED_SHARE, float(powers[best])
        points, refinements = _resampled(points, weights[best], generator), refinements + (power == 1)
        path.append((power, points := swept(points)))
        if power == 1 and (settled or refinements > _MOST_REFINEMENTS):
            break
    draws = torch.stack([points := swept(points) for _ in range(_FINAL_SWEEPS)], 1)
    return Particles(draws.view(POPULATIONS, -1, start.shape[1]), path)


def _resampled(points: Tensor, weights: Tensor, generator: torch.Generator) -> Tensor:
    """Systematic resampling within each population."""
    count = weights.shape[1]
    marks = torch.arange(count).to(points) + points.new_empty(POPULATIONS, 1).uniform_(generator=generator)
    chosen = torch.searchsorted(weights.cumsum(1), marks / count).clamp_max(count - 1)
    return points.view(POPULATIONS, count, -1).take_along_dim(chosen.unsqueeze(-1), 1).flatten(0, 1)
