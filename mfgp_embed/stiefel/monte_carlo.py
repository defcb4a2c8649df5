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


class Transitions(NamedTuple):
    """The same for a batch of chains, as tensors. The `path` of a rejected move may hold anything."""

    accepted: Tensor
    acceptance: Tensor
    energy: Tensor
    path: list[State]


def with_gradient(function: Callable[[Tensor], Tensor]) -> LogDensity:
    """Give a differentiable log density its gradient, by autograd."""

    def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
        with torch.enable_grad():
            point = point.detach().requires_grad_()
            value = function(point)
            gradient = torch.autograd.grad(value.sum(), point)[0] if value.requires_grad else torch.zeros_like(point)
        return value.detach(), gradient

    return log_density


def leapfrog(
    state: State, momentum: Tensor, log_density: LogDensity, step_size: float, scales: Tensor | None = None
) -> tuple[State, Tensor]:
    """Half a kick, a geodesic, and half a kick that is projected at the new point."""

    def kick(at: State, momentum: Tensor) -> Tensor:
        force = at.gradient if scales is None else scale_tangent(at.point, at.gradient, scales)
        return momentum.add(force, alpha=step_size / 2)

    momentum = kick(state, momentum)
    if scales is None:
        point, momentum = geodesic_flow(state.point, project_tangent(state.point, momentum), step_size)
    else:
        point, momentum = scaled_flow(state.point, momentum, step_size, scales)
    # The flow is exact, but it amplifies any rounding error in W'W; one Newton step to the polar factor removes it.
    point = torch.lerp(point, point @ (point.mT @ point), -0.5)
    state = State.at(point, log_density)
    return state, project_tangent(point, kick(state, momentum))


def hamiltonian(state: State, momentum: Tensor) -> Tensor:
    """Potential plus kinetic energy."""
    return momentum.square().sum((-2, -1)) / 2 - state.log_density


def geodesic_steps(
    generator: torch.Generator,
    state: State,
    log_density: LogDensity,
    step_size: float,
    num_steps: int,
    scales: Tensor | None = None,
    give_up: bool = False,
) -> tuple[State, Transitions]:
    """One trajectory for each of a batch of chains, each accepted or rejected by itself.

    :param give_up: stop once every trajectory has diverged. Without it, nothing is read back to the host.
    """
    like = state.point
    noise = torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device)
    threshold = torch.rand(like.shape[:-2], generator=generator, dtype=like.dtype, device=like.device)
    momentum = project_tangent(state.point, noise)
    before = hamiltonian(state, momentum)
    proposal, worst, path = state, before, []
    for _ in range(num_steps):
        proposal, momentum = leapfrog(proposal, momentum, log_density, step_size, scales)
        after = hamiltonian(proposal, momentum)
        worst = worst.maximum(after)
        if give_up and not _is_sound(proposal, after, worst - before).any():
            break
        path.append(proposal)
    acceptance = (before - after).clamp_max(0).exp().where(_is_sound(proposal, after, worst - before), 0.0)
    accepted = threshold < acceptance
    ends = (
        new.where(accepted[..., None, None] if new.ndim > accepted.ndim else accepted, old)
        for new, old in zip(proposal, state, strict=True)
    )
    return State(*ends), Transitions(accepted, acceptance, after.where(accepted, before), path)


def _is_sound(state: State, energy: Tensor, greatest_error: Tensor) -> Tensor:
    """Whether the energy stayed in bounds and the flow kept its accuracy, which it does not at absurd speeds."""
    point = state.point
    orthonormal = (point.square().sum((-2, -1)) - point.shape[-1]).abs() < torch.finfo(point.dtype).eps ** 0.5
    return orthonormal & energy.isfinite() & (greatest_error <= _DIVERGENCE)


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
    end, (accepted, acceptance, energy, path) = geodesic_steps(
        generator, state, log_density, step_size, num_steps, scales, give_up=True
    )
    return end if accepted else state, Transition(bool(accepted), float(acceptance), float(energy), path)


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
