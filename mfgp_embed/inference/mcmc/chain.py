"""The Metropolis-within-Gibbs chain: Pyro HMC on the hyperparameters, then geodesic Monte Carlo on the projection."""

from typing import Any

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.hyperparameter_block import HyperparameterBlock
from mfgp_embed.inference.mcmc.outlier_block import OutlierBlock
from mfgp_embed.inference.mcmc.projection_block import ProjectionBlock
from mfgp_embed.inference.mcmc.state import Block, ChainState, Coordinates, Phase, Position
from mfgp_embed.inference.mcmc.target import Target
from mfgp_embed.inference.posterior import Posterior

HYPERPARAMETER_STEPS = 6
"""Leapfrog steps of the hyperparameters in a sweep."""

# The coordinates are chosen anew at these sweeps of warm-up. By the second, the chain has arrived.
_RECHOOSE = (10, 30, 60, 120, 240, 480)


class Sampler:
    """Sweeps of a batch of chains. After warm-up, a sweep reads no value back from the device.

    :param projection_steps: leapfrog steps of W in a sweep.
    :ivar blocks: the Gibbs moves, in order.
    """

    def __init__(self, posterior: Posterior, projection_steps: int) -> None:
        self.target = target = Target(posterior)
        self._hmc = HyperparameterBlock(target, HYPERPARAMETER_STEPS)
        self._geodesic, outliers = ProjectionBlock(target, projection_steps), OutlierBlock(target)
        self.blocks: list[Block[Any]] = [self._hmc, *[self._geodesic] * target.problem.model.projection_moves]
        self.blocks += [outliers] * bool(outliers.outputs)

    def initial_state(self, vectors: Tensor, projections: Tensor) -> ChainState:
        """Chains at `(chains, ...)` starts, with curvatures of the order that this many runs give."""
        target, chains, rows = self.target, len(vectors), float(self.target.problem.rows)
        curvature, amplitudes = vectors.new_full((chains,), 10 * rows), target.amplitudes
        return ChainState(
            Position(*target.centring.to_sampler_coordinates(vectors, projections, curvature)),
            Coordinates(
                curvature, vectors.new_full((chains, len(amplitudes.where), len(amplitudes.knots)), rows**-0.5)
            ),
            self._hmc.initial_tuning(vectors),
            self._geodesic.initial_tuning(curvature),
        )

    @torch.no_grad()
    def sweep(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, Tensor]:
        """The new state and `(chains, blocks)` acceptances. After warm-up, the posterior is left exactly invariant."""
        if phase.tunes_metric and phase.index == 0:
            state = self._geodesic.measure(generator, state)
            state = self._hmc.measure(generator, self._choose_coordinates(state, arrived=False))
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
        target, log_curvature = self.target, state.geodesic.log_curvature
        draw = target.draw(state)
        slopes = target.amplitudes.curvature(target.posterior, state.position.hyperparameters, *draw).rsqrt()
        slopes = (slopes * state.coordinates.amplitude_slopes).sqrt() if arrived else slopes
        # One h must serve all columns, and the stiffest matters most.
        curvature = log_curvature.mean(-1).lerp(log_curvature.amax(-1), 0.5).exp()
        position = Position(*target.centring.to_sampler_coordinates(*draw, curvature))
        return state._replace(position=position, coordinates=Coordinates(curvature, slopes))
