"""Sequential Monte Carlo from a standard normal prior to the posterior.

The particles start all over the prior, and the likelihood is raised to a power that grows from 0 to 1. So they reach
every mode and the whole length of a ridge, in the right proportions. Independent populations stand in for chains.
"""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from mfgp_embed.inference.mcmc.hmc import Preconditioner, hmc_step

LogDensity = Callable[[Tensor], Tensor]
Stages = list[tuple[float, Tensor]]
"""Each stage's power and `(count, dimension)` particles, one population after another. The last are the draws."""

POPULATIONS = 4
_POWERS = torch.logspace(-12, 0, 400, dtype=torch.float64)
_KEPT_SHARE = 0.6  # A stage keeps this share of the effective sample size that its best power would.
# At the power 1, stages go on until refining the likelihood leaves this share, or until there have been so many.
_SETTLED_SHARE, _MOST_REFINEMENTS, _MOST_STAGES = 0.85, 5, 60
_FINAL_SWEEPS, _LEAPFROG_STEPS, _ACCEPTANCE = 4, 3, 0.65
# A jump's proposal has a component for every so many particles per coordinate, which is wider than they by a factor.
_PARTICLES_PER_COORDINATE, _WIDENING = 12, 1.3


def sample(
    likelihood: LogDensity, refine: Callable[[Tensor], None], points: Tensor, blocks: list[slice], rng: torch.Generator
) -> Stages:
    """Sample by a log `likelihood`, from `points` that are drawn from the prior.

    :param refine: is given the particles in random order before each stage, and may change the likelihood.
    :param blocks: the coordinates that jump together.
    """
    power, step, powers = 0.0, 0.6, _POWERS.to(points)
    stages = [(power, points)]

    def log_density(x: Tensor) -> Tensor:
        return power * likelihood(x) - x.square().sum(-1) / 2

    def swept(x: Tensor) -> Tensor:
        nonlocal step
        x, acceptance = _hamiltonian(x, log_density, step, rng)
        step *= math.exp(1.5 * (acceptance - _ACCEPTANCE))
        return _jump(x, log_density, blocks, rng)

    for stage in range(1, _MOST_STAGES + 1):
        before = power * likelihood(points) if power else 0.0
        refine(points[torch.randperm(len(points), generator=rng, device=points.device)])
        weights = (powers[:, None] * likelihood(points) - before).view(len(powers), POPULATIONS, -1).softmax(-1)
        shares = (1 / weights.square().sum(-1)).sum(-1).nan_to_num() / len(points)
        best = int((shares >= _KEPT_SHARE * shares.max()).nonzero()[-1]) if stage < _MOST_STAGES else -1
        settled, power = power == 1 and shares[-1] > _SETTLED_SHARE, float(powers[best])
        stages.append((power, points := swept(_resampled(points, weights[best], rng))))
        if power == 1 and (settled or sum(own == 1 for own, _ in stages) > _MOST_REFINEMENTS):
            break
    return [*stages, (power, torch.stack([points := swept(points) for _ in range(_FINAL_SWEEPS)], 1).flatten(0, 1))]


def _resampled(points: Tensor, weights: Tensor, rng: torch.Generator) -> Tensor:
    """Systematic resampling within each population."""
    count = weights.shape[1]
    marks = torch.arange(count).to(points) + points.new_empty(POPULATIONS, 1).uniform_(generator=rng)
    chosen = torch.searchsorted(weights.cumsum(1), marks / count).clamp_max(count - 1)
    return points.view(POPULATIONS, count, -1).take_along_dim(chosen.unsqueeze(-1), 1).flatten(0, 1)


def _hamiltonian(points: Tensor, log_density: LogDensity, step: float, rng: torch.Generator) -> tuple[Tensor, float]:
    """Pyro's HMC and its acceptance. It is scaled by the spread of the particles' gradients, which is one mode's."""

    @torch.enable_grad()
    def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
        value = log_density(x := x.detach().requires_grad_())
        return value.detach(), torch.autograd.grad(value.sum(), x)[0].nan_to_num(0.0, 0.0, 0.0)

    norms = (gradients := with_gradient(points)[1]).norm(dim=1, keepdim=True)
    gradients = gradients * (norms.quantile(0.75) / norms).clamp_max(1)
    curvatures, axes = torch.linalg.eigh(gradients.T @ gradients / len(points))
    # Each particle has a step of its own, since the posterior is narrow where the noise is small.
    steps = step * points.new_empty(len(points), 1, 1).uniform_(-1.0, 0.5, generator=rng).exp()
    root, everywhere = steps * axes * curvatures.clamp_min(1).rsqrt(), torch.arange(len(axes), device=axes.device)
    points, move = hmc_step(rng, points, with_gradient, Preconditioner(0 * points, root, everywhere), _LEAPFROG_STEPS)
    return points, float(move.acceptance.mean())


def _jump(points: Tensor, log_density: LogDensity, blocks: list[slice], rng: torch.Generator) -> Tensor:
    """Metropolis steps for some blocks of coordinates in turn, which cross between modes and along curved ridges.

    The proposals come from a mixture of normals around clusters of the particles. Each half of the particles takes
    them from the other half, so that none is drawn to itself.
    """
    current = log_density(points)
    for block in blocks:
        proposed, log_ratio = points.clone(), torch.zeros_like(current)
        halves = torch.randperm(len(points), generator=rng, device=points.device).chunk(2)
        for own, other in (halves, halves[::-1]):
            clusters = _clusters(points[other, block])
            chosen = torch.randint(len(clusters.loc), [len(own)], generator=rng, device=points.device)
            normals = torch.empty_like(clusters.loc[chosen, :, None]).normal_(generator=rng)
            proposed[own, block] = clusters.loc[chosen] + (clusters.scale_tril[chosen] @ normals)[..., 0]
            back, forth = (clusters.log_prob(each[own, None, block]).logsumexp(1) for each in (points, proposed))
            log_ratio[own] = back - forth
        new = log_density(proposed)
        accepted = torch.empty_like(new).uniform_(generator=rng).log() < new - current + log_ratio
        points, current = proposed.where(accepted[:, None], points), new.where(accepted, current)
    return points


def _clusters(points: Tensor) -> MultivariateNormal:
    """A batch of normals for the neighbourhoods of some shuffled `(n, d)` points, and for all of them."""
    identity = torch.eye(points.shape[1]).to(points)
    size = min(_PARTICLES_PER_COORDINATE * len(identity), len(points))
    scaled, whole = points / points.std(0).clamp_min(1e-12), points.T.cov().view(1, *identity.shape)
    members = points[torch.cdist(scaled[: min(4 * len(points) // size, 64)], scaled).topk(size, largest=False).indices]
    offsets, means = members - members.mean(1, keepdim=True), torch.cat([members.mean(1), points.mean(0)[None]])
    covariances = torch.cat([offsets.mT @ offsets / size + 1e-6 * whole, whole]) + 1e-14 * identity
    return MultivariateNormal(means, _WIDENING**2 * covariances, validate_args=False)
