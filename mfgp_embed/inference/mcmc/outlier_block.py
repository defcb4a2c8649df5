"""The Gibbs move of the switches that make runs outliers.

Switching run i adds v to one diagonal entry of K. With q = (K^-1)_ii, that changes the log likelihood by
(v alpha_i^2 / (1 + v q) - log(1 + v q)) / 2, so one factorisation prices every switch. A run is proposed with Barker's
weight r / (1 + r) for its posterior ratio r, and is then accepted by the ratio of the weights' sums (Zanella, 2020).
"""

from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import logsigmoid

from mfgp_embed.gp.linear_algebra import Solved
from mfgp_embed.inference.mcmc.state import ChainState, Phase
from mfgp_embed.inference.mcmc.target import Target
from mfgp_embed.model.outliers import OUTLIER_VARIANCE, OutlierNoise
from mfgp_embed.model.parameters import Role

# Proposals in a sweep, for each block of runs. Early ones have all the outliers still to find.
_PROPOSALS, _EARLY_PROPOSALS, _EARLY_SWEEPS = 2, 8, 10


class Switched(NamedTuple):
    """What happened in one move."""

    acceptance: Tensor


class OutlierBlock:
    """It has nothing to tune."""

    name = "outliers"

    def __init__(self, target: Target) -> None:
        self._target = target
        pairs = enumerate(zip(target.problem.models, target.problem.indices, strict=True))
        self.outputs = [
            (k, model.noise, model.layout.select(own, Role.OUTLIER))
            for k, (model, own) in pairs
            if isinstance(model.noise, OutlierNoise)
        ]

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, Switched]:
        scales, given = self._target.given_hyperparameters(state)
        projection = torch.mul(*self._target.centring.stretched(scales, state.position.basis))
        point, acceptances = state.position.hyperparameters.clone(), []
        for k, noise, where in self.outputs:
            for block, conditional in zip(self._target.posterior.likelihoods[k], given.conditionals[k], strict=True):
                own, solved = where[block.runs.numbers], conditional.solve(projection)
                for _ in range(_EARLY_PROPOSALS if phase.index < min(_EARLY_SWEEPS, phase.warmup) else _PROPOSALS):
                    count = point[:, where].sum(-1, keepdim=True)
                    point[:, own], solved, acceptance = _switch_one(generator, noise, point[:, own], count, solved)
                    acceptances.append(acceptance)
        position = state.position._replace(hyperparameters=point)
        return state._replace(position=position), Switched(torch.stack(acceptances).mean(0))

    def adapt(self, state: ChainState, move: Switched, phase: Phase) -> ChainState:
        return state


def _log_weights(noise: OutlierNoise, switches: Tensor, count: Tensor, weights: Tensor, precisions: Tensor) -> Tensor:
    """`(chains, n)` the logarithm of each run's r / (1 + r)."""
    sign = 1 - 2 * switches
    growth = (1 + OUTLIER_VARIANCE * sign * precisions).clamp_min(1e-12)
    likelihood = (OUTLIER_VARIANCE * sign * weights.square() / growth - growth.log()) / 2
    return logsigmoid(likelihood + sign * noise.log_odds(count - switches))


def _switch_one(
    generator: torch.Generator, noise: OutlierNoise, switches: Tensor, count: Tensor, solved: Solved
) -> tuple[Tensor, Solved, Tensor]:
    """One proposal for each chain. Returns the switches and the solution after it, and its chance of acceptance."""
    value, weights, inverse = solved
    precisions = inverse.diagonal(dim1=-2, dim2=-1)
    before = _log_weights(noise, switches, count, weights, precisions)
    shape, like = (len(before), before.shape[1] + 1), before
    uniform = torch.rand(shape, generator=generator, dtype=like.dtype, device=like.device)
    run = (before - uniform[:, 1:].log().neg().log()).argmax(-1, keepdim=True)  # Gumbel's trick

    sign = 1 - 2 * switches.gather(-1, run)
    column = inverse.gather(-2, run[..., None].expand(-1, 1, inverse.shape[-1]))[:, 0]
    update = column * (sign / (1 / OUTLIER_VARIANCE + sign * precisions.gather(-1, run)))  # Sherman and Morrison
    proposal, new_weights = switches.scatter_add(-1, run, sign), weights - update * weights.gather(-1, run)
    after = _log_weights(noise, proposal, count + sign, new_weights, precisions - update * column)
    acceptance = (before.logsumexp(-1) - after.logsumexp(-1)).clamp_max(0).exp().nan_to_num() * value.isfinite()
    accepted = (uniform[:, 0] < acceptance)[:, None]
    inverse.addcmul_(update.where(accepted, 0.0)[:, :, None], column[:, None], value=-1)
    return proposal.where(accepted, switches), Solved(value, new_weights.where(accepted, weights), inverse), acceptance
