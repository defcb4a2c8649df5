"""Pyro's HMC for a batch of chains, on a log density that brings its own gradient."""

from collections.abc import Callable
from typing import Any, NamedTuple

import torch
from pyro.infer import HMC
from pyro.ops.integrator import potential_grad, velocity_verlet
from torch import Tensor

PointDensity = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps `(..., size)` points to their log densities and gradients."""


class Preconditioner(NamedTuple):
    """A square root of the inverse mass, times the step size: diagonal, but for a dense block among some entries."""

    diagonal: Tensor  # (..., size)
    dense: Tensor  # (..., k, k)
    where: Tensor  # (k,)

    def __call__(self, vector: Tensor, transposed: bool = False) -> Tensor:
        """The product with `(..., size)`."""
        block = (self.dense.mT if transposed else self.dense) @ vector.index_select(-1, self.where).unsqueeze(-1)
        return (self.diagonal * vector).index_copy_(-1, self.where, block[..., 0])


class HmcMove(NamedTuple):
    """What happened to each chain in a move. `changes` are `(steps, ..., size)`, of the gradient at each step."""

    accepted: Tensor
    acceptance: Tensor
    changes: Tensor


class _KnownGradient(torch.autograd.Function):
    """Hands Pyro's autograd a value whose gradient is already known."""

    @staticmethod
    def forward(ctx: Any, point: Tensor, value: Tensor, gradient: Tensor) -> Tensor:
        ctx.gradient = gradient
        return value.clone()

    @staticmethod
    def backward(ctx: Any, upstream: Tensor) -> tuple[Tensor, None, None]:
        return upstream * ctx.gradient, None, None


class BatchedHMC(HMC):
    """One trajectory of Pyro's integrator for all chains, with an acceptance step for each and no read of a value.

    The potential is the sum over chains, which do not interact. The site is the preconditioned offset from the start,
    so the mass is the identity and the step size is 1. Nothing is cached between trajectories, since the cache of
    Pyro's own kernel goes stale when another Gibbs move changes the density.
    """

    def __init__(
        self, generator: torch.Generator, start: Tensor, density: PointDensity, root: Preconditioner, num_steps: int
    ) -> None:
        super().__init__(
            potential_fn=self._potential,
            step_size=1.0,
            num_steps=num_steps,
            adapt_step_size=False,
            adapt_mass_matrix=False,
        )
        self._generator, self._start, self._density, self._root = generator, start, density, root
        self._seen: list[tuple[Tensor, Tensor]] = []

    def _potential(self, sites: dict[str, Tensor]) -> Tensor:
        with torch.no_grad():
            value, gradient = self._density(self._start + self._root(sites["offset"]))
            self._seen.append((value, gradient))
            force = self._root(gradient, transposed=True)
        return _KnownGradient.apply(sites["offset"], -value.sum(), -force)

    @torch.enable_grad()
    def sample(self, params: dict[str, Tensor]) -> dict[str, Tensor]:
        """The offsets after the step, which are zero where it was rejected. `move` then describes it."""
        like, self._seen = params["offset"], []
        momentum = torch.randn(like.shape, generator=self._generator, dtype=like.dtype, device=like.device)
        threshold = torch.rand(like.shape[:-1], generator=self._generator, dtype=like.dtype, device=like.device)
        first, _ = potential_grad(self.potential_fn, params)
        end, end_momentum, _, _ = velocity_verlet(
            params, {"offset": momentum}, self.potential_fn, lambda r: r, self.step_size, self.num_steps, first
        )
        values, gradients = map(torch.stack, zip(*self._seen, strict=True))
        gain = values[-1] - values[0] + (momentum.square() - end_momentum["offset"].square()).sum(-1) / 2
        acceptance = gain.clamp_max(0).exp().where(values.sum(0).isfinite() & gain.isfinite(), 0.0)
        self.move = HmcMove(threshold < acceptance, acceptance, gradients.diff(dim=0))
        return {"offset": end["offset"].where(self.move.accepted.unsqueeze(-1), like)}


def hmc_step(
    generator: torch.Generator, start: Tensor, density: PointDensity, root: Preconditioner, num_steps: int
) -> tuple[Tensor, HmcMove]:
    """One trajectory from each of `(..., size)` starts, accepted or rejected."""
    kernel = BatchedHMC(generator, start, density, root, num_steps)
    offset = kernel.sample({"offset": torch.zeros_like(start)})["offset"]
    return start + root(offset), kernel.move
