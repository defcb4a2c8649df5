"""Moves that leave a tempered posterior as it is. Each is tuned on the particles, and moves all of them at once."""

import math
from collections.abc import Callable

import torch
from torch import Tensor
from torch.distributions import MultivariateNormal

from mfgp_embed.inference.mcmc.hmc import Preconditioner, hmc_step

LogDensity = Callable[[Tensor], Tensor]

_LEAPFROG_STEPS, _ACCEPTANCE = 3, 0.65
# A proposal has a component for every so many particles per coordinate. Each is wider than its particles by a factor.
_PARTICLES_PER_COORDINATE, _WIDENING = 12, 1.3


class Hamiltonian:
    """Pyro's HMC, scaled by the spread of the particles' gradients. Unlike their own spread, that is one mode's."""

    def __init__(self, generator: torch.Generator) -> None:
        self._generator, self._step = generator, 0.6

    def __call__(self, points: Tensor, log_density: LogDensity) -> Tensor:
        @torch.enable_grad()
        def with_gradient(x: Tensor) -> tuple[Tensor, Tensor]:
            value = log_density(x := x.detach().requires_grad_())
            return value.detach(), torch.autograd.grad(value.sum(), x)[0].nan_to_num(0.0, 0.0, 0.0)

        gradients = with_gradient(points)[1]
        norms = gradients.norm(dim=1, keepdim=True)
        gradients = gradients * (norms.quantile(0.75) / norms).clamp_max(1)
        curvatures, axes = torch.linalg.eigh(gradients.T @ gradients / len(points))
        # Each particle has a step of its own, since the posterior is narrow where the noise is small.
        steps = self._step * points.new_empty(len(points), 1, 1).uniform_(-1.0, 0.5, generator=self._generator).exp()
        root, everywhere = steps * axes * curvatures.clamp_min(1).rsqrt(), torch.arange(len(axes), device=axes.device)
        scaling = Preconditioner(torch.zeros_like(points), root, everywhere)
        points, move = hmc_step(self._generator, points, with_gradient, scaling, _LEAPFROG_STEPS)
        self._step *= math.exp(1.5 * (float(move.acceptance.mean()) - _ACCEPTANCE))
        return points


def jump(points: Tensor, log_density: LogDensity, blocks: list[slice], generator: torch.Generator) -> Tensor:
    """Metropolis steps for some blocks of coordinates in turn, which cross between modes and along curved ridges.

    The proposals come from a mixture of normals around clusters of the particles. Each half of the particles takes
    them from the other half, so that none is drawn to itself.
    """
    current, count = log_density(points), len(points)
    for block in blocks:
        proposed, log_ratio = points.clone(), torch.zeros_like(current)
        for own, other in torch.randperm(count, generator=generator, device=points.device).view(2, -1)[
            [[0, 1], [1, 0]], :
        ]:
            means, factors = _clusters(points[other, block])
            chosen = torch.randint(len(means), [len(own)], generator=generator, device=points.device)
            normals = points.new_empty(len(own), means.shape[1], 1).normal_(generator=generator)
            proposed[own, block] = means[chosen] + (factors[chosen] @ normals)[..., 0]
            components = MultivariateNormal(means, scale_tril=factors, validate_args=False)
            back, forth = (components.log_prob(each[own, None, block]).logsumexp(1) for each in (points, proposed))
            log_ratio[own] = back - forth
        new = log_density(proposed)
        accepted = torch.empty_like(new).uniform_(generator=generator).log() < new - current + log_ratio
        points, current = proposed.where(accepted[:, None], points), new.where(accepted, current)
    return points


def _clusters(points: Tensor) -> tuple[Tensor, Tensor]:
    """The means and Cholesky factors of the neighbourhoods of some shuffled `(n, d)` points, and of all of them."""
    size = min(_PARTICLES_PER_COORDINATE * points.shape[1], len(points))
    scaled, centres = points / points.std(0).clamp_min(1e-12), min(4 * len(points) // size, 64)
    members = points[torch.cdist(scaled[:centres], scaled).topk(size, largest=False).indices]
    offsets, whole = members - members.mean(1, keepdim=True), points.T.cov().view(1, *[points.shape[1]] * 2)
    covariances = torch.cat([offsets.mT @ offsets / size + 1e-6 * whole, whole]) + 1e-14 * torch.eye(len(whole[0])).to(
        whole
    )
    return torch.cat([members.mean(1), points.mean(0, keepdim=True)]), _WIDENING * torch.linalg.cholesky(covariances)
