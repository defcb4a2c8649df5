"""The Metropolis-within-Gibbs chain: Pyro HMC on the hyperparameters, then geodesic Monte Carlo on the projection."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.inference import metric
from mfgp_embed.inference.centring import Centring
from mfgp_embed.inference.hmc import hmc_step
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.warp import Layout, Warped, amplitude_curvature
from mfgp_embed.stiefel import State, StepSize, geodesic_step

VECTOR_STEPS = 6
"""Leapfrog steps of the hyperparameters in a sweep."""

_WARMUP_STEPS, _STEPS_PER_DIRECTION, _MOST_STEPS = 9, 12, 28
# The metrics are tuned over this share of warm-up, and the rest settles the step sizes to them.
_METRIC_SHARE = 0.85
# The coordinates are chosen anew at these sweeps of warm-up. By the second, the chain has arrived.
_RECHOOSE = (12, 30, 60, 120, 240, 480)
# Step sizes are in conditional standard deviations, and leapfrog is unstable beyond two.
_FIRST_STEP, _LARGEST_STEP = 0.3, 1.2
_NUDGE = 1e-4


class ChainState(NamedTuple):
    """Where a chain is and how it is tuned. All tensors, so that it can be checkpointed as it stands."""

    point: Tensor  # the vector and the projection, in the coordinates of `Centring`
    frame: Tensor
    strength: Tensor  # of `Centring`
    amplitude_slopes: Tensor  # of `Warped`
    step_sizes: Tensor  # (2,): the point's and the frame's
    relevance_curvature: Tensor
    vector_curvature: Tensor
    frame_curvature: Tensor  # relative to `metric.stiffness`
    log_gain: Tensor  # (d,): the data's h for each column, over `metric.steepness`
    log_strength: Tensor  # (d,): h itself

    def position(self, problem: Problem) -> tuple[Tensor, Tensor]:
        """The model's vector and projection."""
        return Centring(problem, self.strength).leave(self.point, self.frame)


class SweepRecord(NamedTuple):
    """What happened in one sweep."""

    vector_acceptance: float
    projection_acceptance: float


def projection_steps(dim: int, warming_up: bool) -> int:
    """Leapfrog steps of W in a sweep. Several directions mix faster by long moves, but tuning wants short ones."""
    return _WARMUP_STEPS if warming_up else min(_STEPS_PER_DIRECTION * dim, _MOST_STEPS)


def initial_state(problem: Problem, vector: Tensor, projection: Tensor) -> ChainState:
    """A chain at a starting point, with curvatures of the order that this many runs give."""
    rows, dim, layout = float(sum(len(runs) for runs in problem.runs)), projection.shape[1], Layout(problem)
    log_strength = vector.new_full((dim,), 10 * rows).log()
    strength = log_strength[0].exp()
    return ChainState(
        *Centring(problem, strength).enter(vector, projection),
        strength,
        vector.new_full((len(layout.where), len(layout.knots)), rows**-0.5),
        vector.new_full((2,), _FIRST_STEP),
        vector.new_full((problem.shared,), 2.0 * dim),
        vector.new_full((problem.size,), rows / 4).index_fill(0, layout.where, 2.0)[problem.shared :].diag(),
        vector.new_ones(dim, dim),
        log_strength - metric.steepness(problem, vector).log(),
        log_strength,
    )


def sweep(
    generator: torch.Generator, state: ChainState, posterior: Posterior, index: int, warmup: int
) -> tuple[ChainState, SweepRecord]:
    """Sweep number `index`. From `warmup` on nothing adapts, and the posterior is left exactly invariant."""
    # Hand-written gradients need none of autograd's bookkeeping, which is a tenth of the time on small tables.
    with torch.inference_mode(posterior.problem.model.base is None):
        return _sweep(generator, state, posterior, index, warmup)


def _sweep(
    generator: torch.Generator, state: ChainState, posterior: Posterior, index: int, warmup: int
) -> tuple[ChainState, SweepRecord]:
    tuned, tuning = min(index, int(_METRIC_SHARE * warmup)), index < _METRIC_SHARE * warmup
    if tuning and index == 0:
        state = _measure_curvatures(generator, state, posterior)
    elif tuning and index in _RECHOOSE:
        state = _choose_coordinates(state, posterior, arrived=index > _RECHOOSE[1])
    centring = Centring(posterior.problem, state.strength)
    state, vector_acceptance = _move_point(generator, state, posterior, centring, tuned, tuning)
    frame_acceptance = 1.0
    if posterior.problem.model.projection_moves:
        steps = projection_steps(state.frame.shape[1], index < warmup)
        state, frame_acceptance = _move_frame(generator, state, posterior, centring, tuned, tuning, steps)
    record = SweepRecord(vector_acceptance, frame_acceptance)
    if index < warmup:
        sizes = zip(state.step_sizes.tolist(), record, strict=True)
        adapted = [StepSize(size, index).adapted(acceptance, _LARGEST_STEP).value for size, acceptance in sizes]
        state = state._replace(step_sizes=state.step_sizes.new_tensor(adapted))
    return state, record


def _measure_curvatures(generator: torch.Generator, state: ChainState, posterior: Posterior) -> ChainState:
    """First values by finite differences. Precise runs make them a million times any guess, and a start, being near
    a mode, has no gradients to learn them from."""
    problem, frame = posterior.problem, state.frame
    pull = partial(Centring(problem, state.strength).data_pull, posterior, state.point, frame)
    signs = torch.randn(frame.shape, generator=generator, dtype=frame.dtype, device=frame.device).sign()
    log_strength = ((pull() - pull(_NUDGE * signs)) * signs / _NUDGE).mean(0).clamp_min(len(frame)).log()
    state = state._replace(log_strength=log_strength, log_gain=_log_gain(state, problem, log_strength))
    state = _choose_coordinates(state, posterior, arrived=False)

    warped = _point_density(state, posterior, Centring(problem, state.strength))
    gradient, steps = warped(warped.start)[1], (_NUDGE * torch.ones_like(state.point)).diag()[problem.shared :]
    curvature = torch.stack([(gradient - warped(warped.start + step)[1]).dot(step) for step in steps]) / _NUDGE**2
    return state._replace(vector_curvature=curvature.abs().clamp_min(2).diag())


def _log_gain(state: ChainState, problem: Problem, log_strength: Tensor) -> Tensor:
    stretch = Centring(problem, state.strength).stretch(state.point, state.frame)
    return log_strength - (metric.steepness(problem, state.point) * stretch.square()).log()


def _point_density(state: ChainState, posterior: Posterior, centring: Centring) -> Warped:
    def log_density(point: Tensor) -> tuple[Tensor, Tensor]:
        return centring.log_density(posterior, point, state.frame)[:2]

    return Warped(log_density, state.point, Layout(posterior.problem), state.amplitude_slopes)


def _choose_coordinates(state: ChainState, posterior: Posterior, arrived: bool) -> ChainState:
    problem = posterior.problem
    vector, projection = state.position(problem)
    slopes = amplitude_curvature(posterior, state.point, vector, projection).rsqrt()
    # One h must serve all columns, and the one that the data holds most firmly matters most.
    strength = state.log_strength.mean().lerp(state.log_strength.max(), 1 / 2).exp()
    point, frame = Centring(problem, strength).enter(vector, projection)
    slopes = (slopes * state.amplitude_slopes).sqrt() if arrived else slopes
    return state._replace(point=point, frame=frame, strength=strength, amplitude_slopes=slopes)


def _move_point(
    generator: torch.Generator, state: ChainState, posterior: Posterior, centring: Centring, tuned: int, tuning: bool
) -> tuple[ChainState, float]:
    warped = _point_density(state, posterior, centring)
    curvatures = state.relevance_curvature, state.vector_curvature
    root = metric.inverse_mass_root(*curvatures, metric.least_mass(posterior, warped.layout.where), tuned)
    step_size = StepSize(float(state.step_sizes[0])).jittered(generator)
    point, transition = hmc_step(generator, warped.start, warped, root, step_size, VECTOR_STEPS)
    if transition.accepted:
        state = state._replace(point=warped.release(point))
    # The first steps of a rejected move show which coordinate is too stiff; the later ones may have run away.
    if tuning and (gradients := transition.gradients[: None if transition.accepted else 2]):
        seen = metric.vector_curvature(gradients, *curvatures)
        diagonal, dense = (metric.blend(old, new, tuned) for old, new in zip(curvatures, seen, strict=True))
        state = state._replace(relevance_curvature=diagonal, vector_curvature=dense)
    return state, transition.acceptance


def _move_frame(
    generator: torch.Generator,
    state: ChainState,
    posterior: Posterior,
    centring: Centring,
    tuned: int,
    tuning: bool,
    steps: int,
) -> tuple[ChainState, float]:
    def log_density(frame: Tensor) -> tuple[Tensor, Tensor]:
        return centring.log_density(posterior, state.point, frame, frame_only=True)[::2]

    problem, (relevance, scale) = posterior.problem, centring.scales(state.point)
    steepness = metric.steepness(problem, state.point)
    stiffness = metric.stiffness(state.log_gain.exp() * steepness, relevance, scale)
    scales = metric.projection_scales(
        state.frame_curvature * stiffness, float(state.step_sizes[1]), len(state.frame), steps
    )
    start, jitter = State.at(state.frame, log_density), StepSize(1.0).jittered(generator)
    end, transition = geodesic_step(generator, start, log_density, jitter, steps, scales)
    state = state._replace(frame=end.point)
    if transition.accepted and tuning:
        log_strength = centring.data_pull(posterior, state.point, state.frame).square().mean(0).clamp_min(1e-6).log()
        state = state._replace(
            frame_curvature=metric.blend(
                state.frame_curvature, metric.projection_curvature(transition.path) / stiffness, tuned
            ),
            log_gain=metric.blend(state.log_gain, _log_gain(state, problem, log_strength), tuned),
            log_strength=metric.blend(state.log_strength, log_strength, tuned),
        )
    return state, transition.acceptance
