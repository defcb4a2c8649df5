"""The Gibbs move of the projection, by geodesic Monte Carlo with a step size for each way in which it can move."""

import math
from functools import partial

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.hyperparameter_block import LARGEST_STEP, NUDGE
from mfgp_embed.inference.mcmc.target import ChainState, Phase, Target, blend
from mfgp_embed.stiefel import State
from mfgp_embed.stiefel.adaptation import jitter, log_step_change
from mfgp_embed.stiefel.monte_carlo import Transitions, geodesic_steps

# How far, in radians, one trajectory moves a column of the projection that the likelihood does not depend on.
_FREE_ANGLE = 1.5
# Long moves mix faster, but tuning wants short ones.
_MOST_WARMUP_STEPS = 9


class ProjectionBlock:
    """The hyperparameters stand still while the basis moves, so its step sizes may follow them without harm."""

    name = "projection"

    def __init__(self, target: Target, num_steps: int) -> None:
        problem, self._target, self._num_steps = target.problem, target, num_steps
        counts = [runs.counts(problem.model.num_levels) for runs in problem.runs]
        self._counts = problem.runs[0].x.new_tensor(counts).unsqueeze(-1)
        names = ("amplitude", "lengthscale") if "lengthscale" in problem.model.layout else ()
        self._slopes = [problem.positions(name) for name in names]

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, Transitions]:
        target, (inputs, dim) = self._target, state.basis.shape[-2:]
        steps = min(self._num_steps, _MOST_WARMUP_STEPS) if phase.index < phase.warmup else self._num_steps
        scales, given = target.given_point(state)
        density = partial(target.centring.basis_density, target.posterior, given, scales)
        # Each way of moving takes `basis_step` standard deviations, but no more than a free column needs.
        freedom = 1 + (max(inputs - dim, 1) - 1) * torch.eye(dim, dtype=state.basis.dtype, device=state.basis.device)
        curvature = state.basis_curvature * self._expected_curvature(state) / state.basis_step[:, None, None] ** 2
        sizes = (curvature + freedom * (steps / _FREE_ANGLE) ** 2).rsqrt() * jitter(generator, (len(curvature), 1, 1))
        end, move = geodesic_steps(generator, State.at(state.basis, density), density, 1.0, steps, sizes)
        return state._replace(basis=end.point), move

    def adapt(self, state: ChainState, move: Transitions, phase: Phase) -> ChainState:
        step = state.basis_step * math.e ** log_step_change(move.acceptance, phase.index)
        state = state._replace(basis_step=step.clamp_max(LARGEST_STEP))
        if not phase.tunes_metric:
            return state
        log_curvature = self._pull(state).square().mean(-2).clamp_min(1e-6).log()
        seen = {
            "basis_curvature": _path_curvature(move.path) / self._expected_curvature(state),
            "log_gain": self._log_gain(state, log_curvature),
            "log_curvature": log_curvature,
        }
        return state._replace(**{name: blend(getattr(state, name), seen[name], phase, move.accepted) for name in seen})

    def measure(self, generator: torch.Generator, state: ChainState) -> ChainState:
        """First values of h, by finite differences."""
        like = state.basis
        signs = torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device).sign()
        change = (self._pull(state) - self._pull(state, NUDGE * signs)) * signs / NUDGE
        log_curvature = change.mean(-2).clamp_min(like.shape[-2]).log()
        return state._replace(log_curvature=log_curvature, log_gain=self._log_gain(state, log_curvature))

    def _pull(self, state: ChainState, nudge: Tensor | float = 0.0) -> Tensor:
        """The likelihood's gradient in diag(tau) W, after adding `nudge` to that. Its mean square is h."""
        scales, given = self._target.given_point(state)
        projection, columns = self._target.centring.stretched(scales, state.basis)
        return given.log_likelihood((projection + nudge / scales.relevance) * columns)[1] * columns / scales.relevance

    def _squared_slopes(self, state: ChainState) -> Tensor:
        """`(chains, d)`: the function's expected squared slope along each direction, summed over the runs."""
        if not self._slopes:
            return torch.ones_like(state.log_gain) * self._counts.sum()
        amplitude, lengthscale = (state.point[:, where] for where in self._slopes)
        return (self._counts * torch.exp(2 * (amplitude.unsqueeze(-1) - lengthscale))).sum((1, 2))

    def _log_gain(self, state: ChainState, log_curvature: Tensor) -> Tensor:
        columns = self._target.centring.stretched(self._target.given_point(state)[0], state.basis)[1][:, 0]
        return log_curvature - (self._squared_slopes(state) * columns.square()).log()

    def _expected_curvature(self, state: ChainState) -> Tensor:
        """`(chains, d, d)`, from the likelihood's h and the prior's curvature in the chain's coordinates."""
        relevance, rows, _ = self._target.given_point(state)[0]
        prior = rows.shape[-2] * (rows.square().mean(-2) * rows.pow(-2).mean(-2) - 1)
        likelihood = state.log_gain.exp() * self._squared_slopes(state) * (relevance / rows).square().mean(-2)
        by_column = likelihood + prior + 1
        return (by_column[:, :, None] + by_column[:, None]) / 2


def _path_curvature(path: list[State]) -> Tensor:
    """The mean squared gradient for each way of moving, laid out as `stiefel.geometry.scale_tangent` wants."""
    points, gradients = torch.stack([state.point for state in path]), torch.stack([state.gradient for state in path])
    overlap, (inputs, dim) = points.mT @ gradients, points.shape[-2:]
    leaving = (gradients - points @ overlap).square().sum(-2).mean(0) / max(inputs - dim, 1)
    return (overlap - overlap.mT).square().mean(0) / 2 + leaving.diag_embed()
