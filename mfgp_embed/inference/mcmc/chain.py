"""The Metropolis-within-Gibbs chain: Pyro HMC on the hyperparameters, then geodesic Monte Carlo on the projection."""

from typing import Any

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.hyperparameter_block import HyperparameterBlock
from mfgp_embed.inference.mcmc.outlier_block import OutlierBlock
from mfgp_embed.inference.mcmc.projection_block import ProjectionBlock
from mfgp_embed.inference.mcmc.target import Block, ChainState, Phase, Target
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem

HYPERPARAMETER_STEPS = 6
"""Leapfrog steps of the hyperparameters in a sweep."""

# The coordinates are chosen anew at these sweeps of warm-up. By the second, the chain has arrived.
_RECHOOSE = (12, 30, 60, 120, 240, 480)
_FIRST_STEP = 0.3


class Sampler:
    """Sweeps of a batch of chains. After warm-up, a sweep reads no value back from the device.

    :param projection_steps: leapfrog steps of W in a sweep.
    :ivar blocks: the Gibbs moves, in order.
    """

    def __init__(self, problem: Problem, projection_steps: int) -> None:
        self.target = target = Target(Posterior(problem))
        self._point, self._basis = (
            HyperparameterBlock(target, HYPERPARAMETER_STEPS),
            ProjectionBlock(target, projection_steps),
        )
        outliers = OutlierBlock(target)
        self.blocks: list[Block[Any]] = [self._point, *[self._basis] * problem.model.projection_moves]
        self.blocks += [outliers] * bool(outliers.outputs)

    def initial_state(self, vectors: Tensor, projections: Tensor) -> ChainState:
        """Chains at `(chains, ...)` starts, with curvatures of the order that this many runs give."""
        target, (chains, _, dim), rows = self.target, projections.shape, float(self.target.problem.rows)
        curvature, steps = vectors.new_full((chains,), 10 * rows), vectors.new_full((chains,), _FIRST_STEP)
        by_entry = torch.full_like(vectors, rows / 4).index_fill(1, target.amplitudes.where, 2.0)
        dense = by_entry[:, self._point.dense].diag_embed()
        return ChainState(
            *target.centring.enter(vectors, projections, curvature),
            curvature,
            vectors.new_full((chains, len(target.amplitudes.where), len(target.amplitudes.knots)), rows**-0.5),
            steps,
            by_entry,
            dense,
            by_entry.clone(),
            dense.clone(),
            steps,
            vectors.new_ones(chains, dim, dim),
            vectors.new_full((chains, dim), 10.0).log(),
            curvature.log()[:, None].repeat(1, dim),
        )

    @torch.no_grad()
    def sweep(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, Tensor]:
        """The new state and `(chains, blocks)` acceptances. After warm-up, the posterior is left exactly invariant."""
        if phase.tunes_metric and phase.index == 0:
            state = self._basis.measure(generator, state)
            state = self._point.measure(generator, self._choose_coordinates(state, arrived=False))
        elif phase.tunes_metric and phase.index in _RECHOOSE:
            state = self._choose_coordinates(state, arrived=phase.index > _RECHOOSE[1])
        acceptances = []
        for block in self.blocks:
            state, move = block.step(generator, state, phase)
            if phase.index < phase.warmup:
                state = block.adapt(state, move, phase)
            acceptances.append(move.acceptance)
        return state, torch.stack(acceptances, -1)

    def _choose_coordinates(self, state: ChainState, arrived: bool) -> ChainState:
        target = self.target
        vectors, projections = target.position(state)
        slopes = target.amplitudes.curvature(target.posterior, state.point, vectors, projections).rsqrt()
        # One h must serve all columns, and the stiffest matters most.
        curvature = state.log_curvature.mean(-1).lerp(state.log_curvature.amax(-1), 0.5).exp()
        point, basis = target.centring.enter(vectors, projections, curvature)
        slopes = (slopes * state.amplitude_slopes).sqrt() if arrived else slopes
        return state._replace(point=point, basis=basis, curvature=curvature, amplitude_slopes=slopes)
