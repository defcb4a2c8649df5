"""The Gibbs move of the hyperparameters, by HMC.

The mass is the mean outer product of the gradients seen in warm-up, which under any density is the mean curvature.
Unlike the covariance of the draws, it describes the conditional that the block really moves in.

The mass is renewed only at the end of a window. A gradient points back towards the mode, so a mass that followed every
sweep would slow the chain in just that direction, and the chain would drift away to ever lower densities.
"""

import math

import torch

from mfgp_embed.inference.mcmc.hmc import HmcMove, Preconditioner, hmc_step
from mfgp_embed.inference.mcmc.target import ChainState, Phase, Target, blend
from mfgp_embed.stiefel.adaptation import jitter, log_step_change

LARGEST_STEP = 1.2
"""Step sizes are in conditional standard deviations, and leapfrog is unstable beyond two."""

NUDGE = 1e-4
"""The step of the finite differences that give the first curvatures."""

# About how many independent gradients a sweep gives, and beyond how many standard deviations one is clipped.
_SAMPLES_PER_SWEEP, _OUTLIER = 2, 6.0
# Amplitudes, lengthscales and rho change their curvature from state to state far more than the relevances do.
_DENSE_MARGIN = 2.0
_PROBES = 4
# After a move with less chance than this, the mass is too light to wait for the window's end.
_STUCK = 0.01


class HyperparameterBlock:
    """Entries that belong to one input or label have a diagonal mass, the other continuous ones a dense one."""

    name = "hyperparameters"

    def __init__(self, target: Target, num_steps: int) -> None:
        problem, self._target, self._num_steps = target.problem, target, num_steps
        self._by_input = problem.gather(lambda parameter: bool(parameter.axes.keys() & {"input", "label"}))
        self.dense = (self._by_input + problem.gather(lambda parameter: parameter.discrete) == 0).nonzero()[:, 0]
        # This is added to the mass, since an entry may turn stiff although warm-up never saw it so. A lengthscale
        # that an amplitude is tied to does, when its term takes over from the embedding.
        self._least = target.posterior.prior_precision.clamp_min(0.25).index_fill(0, target.amplitudes.where, 1.0) / 2
        self._least += target.amplitudes.shear.any(0).double() * problem.rows**0.5 / 4

    def step(self, generator: torch.Generator, state: ChainState, phase: Phase) -> tuple[ChainState, HmcMove]:
        warped = self._target.of_point(state)
        root = self._root(state, state.point_step * jitter(generator, state.point_step.shape), phase)
        end, move = hmc_step(generator, warped.start, warped, root, self._num_steps)
        return state._replace(point=warped.release(end).where(move.accepted[:, None], state.point)), move

    def adapt(self, state: ChainState, move: HmcMove, phase: Phase) -> ChainState:
        step = state.point_step * math.e ** log_step_change(move.acceptance, phase.index)
        state = state._replace(point_step=step.clamp_max(LARGEST_STEP))
        if not phase.tunes_metric:
            return state
        limit = _OUTLIER * state.point_curvature.clamp_min(1).sqrt()
        gradients = move.gradients.nan_to_num().clamp(-limit, limit).movedim(0, 1)
        # The first steps of a rejected move show which entry is too stiff; the later ones may have run away.
        counted = move.accepted[:, None] | (torch.arange(self._num_steps, device=step.device) < 2)
        gradients = gradients * (counted.double() / counted.sum(1, keepdim=True)).sqrt()[..., None]
        dense, usable = gradients[..., self.dense], gradients[:, 0].any(-1)
        by_entry = blend(state.point_average, gradients.square().sum(1), phase, usable)
        among = blend(state.dense_average, dense.mT @ dense, phase, usable)
        renew = ((move.acceptance < _STUCK) | phase.renews_mass)[:, None]
        return state._replace(
            point_average=by_entry,
            dense_average=among,
            point_curvature=by_entry.where(renew, state.point_curvature),
            dense_curvature=among.where(renew[..., None], state.dense_curvature),
        )

    def measure(self, generator: torch.Generator, state: ChainState) -> ChainState:
        """First curvatures, by finite differences. Precise runs make them a million times any guess, and a start,
        being near a mode, has no gradients to learn them from. The amplitudes' warp has made theirs about 1.

        The entries of the inputs are probed together, and are then scattered by their standard deviations. From the
        mode of hundreds of entries, leapfrog's errors would all have one sign and the first moves would be rejected.
        """
        warped, curvature = self._target.of_point(state), torch.zeros_like(state.point)
        gradient, like = warped(warped.start)[1], state.point
        noise = torch.randn(_PROBES + 1, *like.shape, generator=generator, dtype=like.dtype, device=like.device)
        probed = self.dense[~torch.isin(self.dense, self._target.amplitudes.where)]
        for direction in (
            *torch.nn.functional.one_hot(probed, like.shape[1]).to(like),
            *(noise[1:].sign() * self._by_input),
        ):
            change = (gradient - warped(warped.start + NUDGE * direction)[1]) * direction / NUDGE
            curvature += change.nan_to_num(0, 0, 0).abs()
        curvature = (curvature / (1 + (_PROBES - 1) * self._by_input)).clamp_min(2)
        return state._replace(
            point=state.point + self._by_input * noise[0] * curvature.rsqrt(),
            point_curvature=curvature,
            dense_curvature=curvature[:, self.dense].diag_embed(),
            point_average=curvature.clone(),
            dense_average=curvature[:, self.dense].diag_embed(),
        )

    def _root(self, state: ChainState, step: torch.Tensor, phase: Phase) -> Preconditioner:
        """The dense block is shrunk to its diagonal while its samples are few."""
        dense, size = state.dense_curvature, len(self.dense)
        weight = size / (size + _SAMPLES_PER_SWEEP * phase.tuned)
        diagonal = weight * dense.diagonal(dim1=-2, dim2=-1) + self._least[self.dense]
        factor = torch.linalg.cholesky_ex(_DENSE_MARGIN * ((1 - weight) * dense + diagonal.diag_embed()))[0]
        identity = torch.eye(size, dtype=dense.dtype, device=dense.device)
        root = torch.linalg.solve_triangular(factor.mT, identity, upper=True) * step[:, None, None]
        by_input = (state.point_curvature + self._least).rsqrt() * self._by_input
        return Preconditioner(by_input * step[:, None], root, self.dense)
