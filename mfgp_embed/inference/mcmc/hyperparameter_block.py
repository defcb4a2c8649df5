"""The Gibbs move of the hyperparameters, by HMC.

The mass should be the curvature H of the conditional that the block moves in, which the covariance of the draws is not.
Under a mass M, a unit step changes the gradient by a vector whose covariance is H M^-1 H. Warm-up takes M as the
running average of that, which is Heron's rule for a square root and ends at H.

The gradients themselves have the covariance H too, but they point back towards the mode. A mass made from them slows
a chain in just that direction, and the chain drifts away to ever lower densities.
"""

import math

import torch
from torch import Tensor

from mfgp_embed.inference.mcmc.hmc import HmcMove, Preconditioner, hmc_step
from mfgp_embed.inference.mcmc.state import ChainState, HyperparameterTuning, Phase, blend
from mfgp_embed.inference.mcmc.target import Target
from mfgp_embed.stiefel.adaptation import jitter, log_step_change

FIRST_STEP, LARGEST_STEP = 0.3, 1.2
"""Step sizes are in conditional standard deviations, and leapfrog is unstable beyond two."""

NUDGE = 1e-4
"""The step of the finite differences that give the first curvatures."""

# About how many independent changes a sweep gives, and beyond how many standard deviations one is clipped.
_SAMPLES_PER_SWEEP, _OUTLIER = 2, 6.0
# Amplitudes, lengthscales and rho change their curvature from state to state far more than the relevances do.
_DENSE_MARGIN = 2.0
_PROBES = 4


class HyperparameterBlock:
    """Entries that belong to one input or label have a diagonal mass, the other continuous ones a dense one."""

    name = "hyperparameters"

    def __init__(self, target: Target, num_steps: int) -> None:
        problem, self._target, self._num_steps = target.problem, target, num_steps
        by_input = problem.gather(lambda parameter: bool(parameter.axes.keys() & {"input", "label"}))
        self._by_input = by_input.nonzero()[:, 0]
        self._dense = (by_input + problem.gather(lambda parameter: parameter.discrete) == 0).nonzero()[:, 0]
        # This is added to the mass, since an entry may turn stiff although warm-up never saw it so. A lengthscale
        # that an amplitude is tied to does, when its term takes over from the embedding.
        self._least = target.posterior.prior_precision.clamp_min(0.25).index_fill(0, target.amplitudes.where, 1.0) / 2
        self._least += target.amplitudes.shear.any(0).double() * problem.rows**0.5 / 4

    def initial_tuning(self, vectors: Tensor) -> HyperparameterTuning:
        """For chains at `(chains, size)`, with curvatures of the order that this many runs give."""
        curvature = torch.full_like(vectors, self._target.problem.rows / 4)
        steps = vectors.new_full((len(vectors),), FIRST_STEP)
        return self._tuning(steps, curvature.index_fill(1, self._target.amplitudes.where, 2.0))

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, HmcMove]:
        warped, steps = self._target.given_basis(state), state.hmc.step * jitter(generator, state.hmc.step.shape)
        end, move = hmc_step(generator, warped.start, warped, self._root(state, steps, phase), self._num_steps)
        move = move._replace(changes=move.changes / steps[:, None])  # for a unit step
        point = warped.unwarp(end).where(move.accepted[:, None], state.position.hyperparameters)
        return state._replace(position=state.position._replace(hyperparameters=point)), move

    def adapt(self, state: ChainState, move: HmcMove, phase: Phase) -> ChainState:
        old = state.hmc
        step = (old.step * math.e ** log_step_change(move.acceptance, phase.index)).clamp_max(LARGEST_STEP)
        if not phase.tunes_metric:
            return state._replace(hmc=old._replace(step=step))
        # The first steps of a rejected move show which entry is too stiff; the later ones may have run away.
        counted = move.accepted[:, None] | (torch.arange(self._num_steps, device=step.device) < 2)
        weights = (counted.double() / counted.sum(1, keepdim=True)).sqrt()[..., None]
        changes = move.changes.nan_to_num().movedim(0, 1)

        def clipped(where: Tensor, curvature: Tensor) -> Tensor:
            limit = _OUTLIER * curvature.clamp_min(1).sqrt().unsqueeze(1)
            return changes[..., where].clamp(-limit, limit) * weights

        dense, usable = clipped(self._dense, old.dense.diagonal(dim1=-2, dim2=-1)), changes[:, 0].any(-1)
        diagonal = blend(old.diagonal, clipped(self._by_input, old.diagonal).square().sum(1), phase, usable)
        dense = blend(old.dense, _DENSE_MARGIN * dense.mT @ dense, phase, usable)
        return state._replace(hmc=HyperparameterTuning(step, diagonal, dense))

    def measure(self, generator: torch.Generator, state: ChainState) -> ChainState:
        """First curvatures, by finite differences. Precise runs make them a million times any guess, which the
        running average would be slow to reach. The amplitudes' warp has made theirs about 1.

        The entries of the inputs are probed together, and are then scattered by their standard deviations. From the
        mode of hundreds of entries, leapfrog's errors would all have one sign and the first moves would be rejected.
        """
        warped, point = self._target.given_basis(state), state.position.hyperparameters
        gradient, curvature = warped(warped.start)[1], torch.zeros_like(point)
        by_input = torch.zeros_like(point[0]).index_fill(0, self._by_input, 1.0)
        noise = torch.randn(_PROBES + 1, *point.shape, generator=generator, dtype=point.dtype, device=point.device)
        probed = self._dense[~torch.isin(self._dense, self._target.amplitudes.where)]
        for direction in (*torch.nn.functional.one_hot(probed, point.shape[1]).to(point), *noise[1:].sign() * by_input):
            change = (gradient - warped(warped.start + NUDGE * direction)[1]) * direction / NUDGE
            curvature += change.nan_to_num(0, 0, 0).abs()
        curvature = (curvature / (1 + (_PROBES - 1) * by_input)).clamp_min(2)
        position = state.position._replace(hyperparameters=point + by_input * noise[0] * curvature.rsqrt())
        return state._replace(position=position, hmc=self._tuning(state.hmc.step, curvature))

    def _tuning(self, step: Tensor, curvature: Tensor) -> HyperparameterTuning:
        return HyperparameterTuning(step, curvature[:, self._by_input], curvature[:, self._dense].diag_embed())

    def _root(self, state: ChainState, step: Tensor, phase: Phase) -> Preconditioner:
        """The dense block is shrunk to its diagonal while its samples are few."""
        dense, size = state.hmc.dense, len(self._dense)
        weight = size / (size + _SAMPLES_PER_SWEEP * phase.tuned)
        diagonal = weight * dense.diagonal(dim1=-2, dim2=-1) + self._least[self._dense]
        factor = torch.linalg.cholesky_ex(_DENSE_MARGIN * ((1 - weight) * dense + diagonal.diag_embed()))[0]
        identity = torch.eye(size, dtype=dense.dtype, device=dense.device)
        root = torch.linalg.solve_triangular(factor.mT, identity, upper=True) * step[:, None, None]
        by_input = (state.hmc.diagonal + self._least[self._by_input]).rsqrt() * step[:, None]
        by_entry = torch.zeros_like(state.position.hyperparameters).index_copy_(1, self._by_input, by_input)
        return Preconditioner(by_entry, root, self._dense)
