"""The Gibbs move of the projection, by geodesic Monte Carlo with a step size for each way in which it can move."""

import math
from functools import partial

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.hyperparameter_block import FIRST_STEP, LARGEST_STEP, NUDGE
from mfgp_embed.inference.mcmc.state import ChainState, Phase, ProjectionTuning, blend
from mfgp_embed.inference.mcmc.target import Target
from mfgp_embed.model.parameters import Role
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
        roles = (Role.AMPLITUDE, Role.LENGTHSCALE) if Role.LENGTHSCALE in problem.model.layout else ()
        self._slopes = [problem.positions(role) for role in roles]

    def initial_tuning(self, curvature: Tensor) -> ProjectionTuning:
        """For chains with a `(chains,)` guess of h."""
        dim = self._target.problem.model.dim
        ones, logs = curvature.new_ones(len(curvature), dim, dim), curvature.log()[:, None].repeat(1, dim)
        return ProjectionTuning(torch.full_like(curvature, FIRST_STEP), ones, torch.full_like(logs, math.log(10)), logs)

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, Transitions]:
        target, basis, tuning = self._target, state.position.basis, state.geodesic
        steps = min(self._num_steps, _MOST_WARMUP_STEPS) if phase.index < phase.warmup else self._num_steps
        (scales, given), (inputs, dim) = target.given_hyperparameters(state), basis.shape[-2:]
        density = partial(target.centring.basis_density, target.posterior, given, scales)
        # Each way of moving takes `step` standard deviations, but no more than a free column needs.
        freedom = 1 + (max(inputs - dim, 1) - 1) * torch.eye(dim, dtype=basis.dtype, device=basis.device)
        curvature = tuning.curvature * self._expected_curvature(state) / tuning.step[:, None, None] ** 2
        sizes = (curvature + freedom * (steps / _FREE_ANGLE) ** 2).rsqrt() * jitter(generator, (len(curvature), 1, 1))
        end, move = geodesic_steps(generator, State.at(basis, density), density, 1.0, steps, sizes)
        return state._replace(position=state.position._replace(basis=end.point)), move

    def adapt(self, state: ChainState, move: Transitions, phase: Phase) -> ChainState:
        step, *metric = state.geodesic
        step = (step * math.e ** log_step_change(move.acceptance, phase.index)).clamp_max(LARGEST_STEP)
        if phase.tunes_metric:
            log_curvature = self._likelihood_gradient(state).square().mean(-2).clamp_min(1e-6).log()
            curvature = _path_curvature(move.path) / self._expected_curvature(state)
            seen = curvature, self._log_curvature_ratio(state, log_curvature), log_curvature
            metric = [blend(old, new, phase, move.accepted) for old, new in zip(metric, seen, strict=True)]
        return state._replace(geodesic=ProjectionTuning(step, *metric))

    def measure(self, generator: torch.Generator, state: ChainState) -> ChainState:
        """First values of h, by finite differences."""
        like = state.position.basis
        signs = torch.randn(like.shape, generator=generator, dtype=like.dtype, device=like.device).sign()
        change = (self._likelihood_gradient(state) - self._likelihood_gradient(state, NUDGE * signs)) * signs / NUDGE
        logs = change.mean(-2).clamp_min(like.shape[-2]).log()
        ratio = self._log_curvature_ratio(state, logs)
        return state._replace(geodesic=state.geodesic._replace(log_curvature_ratio=ratio, log_curvature=logs))

    def _likelihood_gradient(self, state: ChainState, nudge: Tensor | float = 0.0) -> Tensor:
        """The gradient in diag(tau) W, after adding `nudge` to that. Its mean square is h."""
        scales, given = self._target.given_hyperparameters(state)
        projection, columns = self._target.centring.stretched(scales, state.position.basis)
        return given.log_likelihood((projection + nudge / scales.relevance) * columns)[1] * columns / scales.relevance

    def _squared_slopes(self, state: ChainState) -> Tensor:
        """`(chains, d)`: the function's expected squared slope along each direction, summed over the runs."""
        if not self._slopes:
            return torch.ones_like(state.geodesic.log_curvature) * self._counts.sum()
        amplitude, lengthscale = (state.position.hyperparameters[:, where] for where in self._slopes)
        return (self._counts * torch.exp(2 * (amplitude.unsqueeze(-1) - lengthscale))).sum((1, 2))

    def _log_curvature_ratio(self, state: ChainState, log_curvature: Tensor) -> Tensor:
        scales = self._target.given_hyperparameters(state)[0]
        columns = self._target.centring.stretched(scales, state.position.basis)[1][:, 0]
        return log_curvature - (self._squared_slopes(state) * columns.square()).log()

    def _expected_curvature(self, state: ChainState) -> Tensor:
        """`(chains, d, d)`, from the likelihood's h and the prior's curvature in the chain's coordinates."""
        relevance, rows, _ = self._target.given_hyperparameters(state)[0]
        prior = rows.shape[-2] * (rows.square().mean(-2) * rows.pow(-2).mean(-2) - 1)
        likelihood = state.geodesic.log_curvature_ratio.exp() * self._squared_slopes(state)
        by_column = likelihood * (relevance / rows).square().mean(-2) + prior + 1
        return (by_column[:, :, None] + by_column[:, None]) / 2


def _path_curvature(path: list[State]) -> Tensor:
    """The mean squared gradient for each way of moving, laid out as `stiefel.geometry.scale_tangent` wants."""
    points, gradients = torch.stack([state.point for state in path]), torch.stack([state.gradient for state in path])
    overlap, (inputs, dim) = points.mT @ gradients, points.shape[-2:]
    leaving = (gradients - points @ overlap).square().sum(-2).mean(0) / max(inputs - dim, 1)
    return (overlap - overlap.mT).square().mean(0) / 2 + leaving.diag_embed()
