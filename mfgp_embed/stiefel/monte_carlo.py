"""Geodesic Monte Carlo (Byrne and Girolami, 2013): Hamiltonian Monte Carlo that stays on the manifold."""

import math
from collections.abc import Callable
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError
from mfgp_embed.stiefel.adaptation import StepSize
from mfgp_embed.stiefel.geometry import checked_point, geodesic_flow, project_tangent, scale_tangent, scaled_flow

LogDensity = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps a `(D, d)` point to its log density and Euclidean gradient. A value that is not finite rejects the move."""

# A trajectory is given up once its energy is off by this much, since it will not be accepted.
_DIVERGENCE = 1000.0


class State(NamedTuple):
    """A point with its log density and gradient."""

    point: Tensor
    log_density: Tensor
    gradient: Tensor

    @classmethod
    def at(cls, point: Tensor, log_density: LogDensity) -> "State":
        """Evaluate `log_density` at `point`."""
        return cls(point, *log_density(point))


class Transition(NamedTuple):
    """What happened in one step. `energy` is the Hamiltonian where the step left the chain."""

    accepted: bool
    acceptance: float
    energy: float
    path: list[State]


def with_gradient(function: Callable[[Tensor], Tensor]) -> LogDensity:
    """Give a differentiable log density its gradient, by autograd."""

    def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = function(point)
            gradient = torch.autograd.grad(value, point)[0] if value.requires_grad else torch.zeros_like(point)
        return value.detach(), gradient

    return log_density


def leapfrog(
    state: State, momentum: Tensor, log_density: LogDensity, step_size: float, scales: Tensor | None = None
) -> tuple[State, Tensor]:
    """Half a kick, a geodesic, and half a kick that is projected at the new point."""

    def kick(at: State, momentum: Tensor) -> Tensor:
        force = at.gradient if scales is None else scale_tangent(at.point, at.gradient, scales)
        return project_tangent(at.point, momentum.add(force, alpha=step_size / 2))

    momentum = kick(state, momentum)
    if scales is None:
        point, momentum = geodesic_flow(state.point, momentum, step_size)
    else:
        point, momentum = scaled_flow(state.point, momentum, step_size, scales)
    # The flow is exact, but it amplifies any rounding error in W'W; one Newton step to the polar factor removes it.
    point = torch.addmm(point, point, point.mT @ point, beta=1.5, alpha=-0.5)
    state = State.at(point, log_density)
    return state, kick(state, momentum)


def hamiltonian(state: State, momentum: Tensor) -> float:
    """Potential plus kinetic energy."""
    return float(momentum.square().sum() / 2 - state.log_density)


def geodesic_step(
    generator: torch.Generator,
    state: State,
    log_density: LogDensity,
    step_size: float,
    num_steps: int,
    scales: Tensor | None = None,
) -> tuple[State, Transition]:
    """One trajectory from a fresh momentum, accepted or rejected.

    :param scales: optional `(d, d)` relative step sizes, as in :func:`~mfgp_embed.stiefel.geometry.scale_tangent`.
    """
    if num_steps < 1:
        raise SettingsError(f"num_steps must be at least 1, not {num_steps}.")
    like = state.point
    noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
    threshold = float(torch.rand((), generator=generator, dtype=like.dtype, device=like.device))
    momentum = project_tangent(state.point, noise)
    before = hamiltonian(state, momentum)
    proposal = state
    path: list[State] = []
    for _ in range(num_steps):
        proposal, momentum = leapfrog(proposal, momentum, log_density, step_size, scales)
        after = hamiltonian(proposal, momentum)
        if not math.isfinite(after) or after - before > _DIVERGENCE or not _is_orthonormal(proposal.point):
            return state, Transition(False, 0.0, before, path)
        path.append(proposal)
    acceptance = math.exp(min(before - after, 0.0))
    if threshold < acceptance:
        return proposal, Transition(True, acceptance, after, path)
    return state, Transition(False, acceptance, before, path)


def _is_orthonormal(point: Tensor) -> bool:
    """Whether the matrix exponential kept its accuracy, which it does not at absurd speeds."""
    return abs(float(point.square().sum()) - point.shape[1]) < torch.finfo(point.dtype).eps ** 0.5


def sample(
    log_density: LogDensity,
    start: Tensor,
    generator: torch.Generator,
    *,
    draws: int = 1000,
    warmup: int = 200,
    num_steps: int = 10,
    step_size: float = 0.05,
) -> Tensor:
    """Run one chain from `start`, `(D, d)`, tuning the step size in warm-up only. Returns `(draws, D, d)`.

    For d = D the manifold has two halves, of determinant 1 and -1, and the chain stays in the half where it starts.
    """
    if draws < 1 or warmup < 0 or not 0 < step_size < math.inf:
        raise SettingsError(
            f"draws and step_size must be positive and warmup not negative, but {draws=}, {step_size=} and {warmup=}."
        )
    state, step = State.at(checked_point(start, "start"), log_density), StepSize(step_size)
    if not (state.log_density.isfinite() and state.gradient.isfinite().all()):
        raise SettingsError("The log density and its gradient must be finite at the start.")
    points = []
    for iteration in range(warmup + draws):
        state, transition = geodesic_step(generator, state, log_density, step.jittered(generator), num_steps)
        if iteration < warmup:
            step = step.adapted(transition.acceptance, largest=1.0)  # a flat density accepts a step of any size
        else:
            points.append(state.point)
    return torch.stack(points)
