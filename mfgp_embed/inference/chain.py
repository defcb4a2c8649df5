"""The Metropolis-within-Gibbs chain: Pyro HMC on the hyperparameters, then geodesic Monte Carlo on the projection."""

from functools import partial
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.inference import metric
from mfgp_embed.inference.centring import hyperparameter_conditional
from mfgp_embed.inference.hmc import hmc_step
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel import State, StepSize, geodesic_step
from mfgp_embed.gp.priors import X

# Leapfrog steps per sweep. The hyperparameters need fewer, since their mass matrix is dense.
VECTOR_STEPS = X.get("vs", 5)
PROJECTION_STEPS = X.get("ps", 10)
# The metrics are tuned over this share of warm-up, and the rest settles the step sizes to them.
_METRIC_SHARE = 0.85
# Step sizes are in conditional standard deviations, and leapfrog is unstable beyond two.
_FIRST_STEP, _LARGEST_STEP = 0.3, 2.0


class ChainState(NamedTuple):
    """Where a chain is and how it is tuned. All tensors, so that it can be checkpointed as it stands."""

    vector: Tensor
    projection: Tensor
    step_sizes: Tensor  # (2,): the vector's and the projection's
    relevance_curvature: Tensor
    vector_curvature: Tensor
    projection_curvature: Tensor  # relative to `metric.stiffness`


class SweepRecord(NamedTuple):
    """What happened in one sweep."""

    vector_acceptance: float
    projection_acceptance: float


def initial_state(problem: Problem, vector: Tensor, projection: Tensor) -> ChainState:
    """A chain at a starting point, with curvatures of the order that this many runs give."""
    rows, dim = float(sum(len(runs) for runs in problem.runs)), projection.shape[1]
    return ChainState(
        vector,
        projection,
        vector.new_full((2,), _FIRST_STEP),
        vector.new_full((problem.shared,), 2.0 * dim),
        vector.new_full((problem.size - problem.shared,), rows / 4).diag(),
        10 * rows / metric.stiffness(problem, vector),
    )


def sweep(
    generator: torch.Generator, state: ChainState, posterior: Posterior, index: int, warmup: int
) -> tuple[ChainState, SweepRecord]:
    """Sweep number `index`. From `warmup` on nothing adapts, and the posterior is left exactly invariant."""
    state, vector_acceptance = _move_vector(generator, state, posterior, index, warmup)
    projection_acceptance = 1.0
    if posterior.problem.model.embedding and posterior.problem.model.input_dim > 1:
        state, projection_acceptance = _move_projection(generator, state, posterior, index, warmup)
    record = SweepRecord(vector_acceptance, projection_acceptance)
    if index < warmup:
        sizes = zip(state.step_sizes.tolist(), record, strict=True)
        adapted = [StepSize(size, index).adapted(acceptance, _LARGEST_STEP).value for size, acceptance in sizes]
        state = state._replace(step_sizes=state.step_sizes.new_tensor(adapted))
    return state, record


def _move_vector(
    generator: torch.Generator, state: ChainState, posterior: Posterior, index: int, warmup: int
) -> tuple[ChainState, float]:
    conditional = hyperparameter_conditional(posterior, state.vector, state.projection)
    tuned = min(index, int(_METRIC_SHARE * warmup))
    root = metric.inverse_mass_root(state.relevance_curvature, state.vector_curvature, posterior.prior_precision, tuned)
    step_size = StepSize(float(state.step_sizes[0])).jittered(generator)
    point, transition = hmc_step(generator, conditional.start, conditional, root, step_size, VECTOR_STEPS)
    if transition.accepted:
        vector, projection = conditional.release(point)
        state = state._replace(vector=vector, projection=projection)
        if index < _METRIC_SHARE * warmup:
            diagonal, dense = metric.vector_curvature(transition.gradients, posterior.problem.shared)
            state = state._replace(
                relevance_curvature=metric.blend(state.relevance_curvature, diagonal, index),
                vector_curvature=metric.blend(state.vector_curvature, dense, index),
            )
    return state, transition.acceptance


def _move_projection(
    generator: torch.Generator, state: ChainState, posterior: Posterior, index: int, warmup: int
) -> tuple[ChainState, float]:
    log_density = partial(posterior.given_vector, state.vector)
    stiffness = metric.stiffness(posterior.problem, state.vector)
    scales = metric.projection_scales(
        state.projection_curvature * stiffness, float(state.step_sizes[1]), len(state.projection), PROJECTION_STEPS
    )
    start, jitter = State.at(state.projection, log_density), StepSize(1.0).jittered(generator)
    end, transition = geodesic_step(generator, start, log_density, jitter, PROJECTION_STEPS, scales)
    state = state._replace(projection=end.point)
    if transition.accepted and index < _METRIC_SHARE * warmup:
        seen = metric.projection_curvature(transition.path) / stiffness
        state = state._replace(projection_curvature=metric.blend(state.projection_curvature, seen, index))
    return state, transition.acceptance
