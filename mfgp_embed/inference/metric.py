"""Scaling each block's moves to its conditional density, from the gradients seen in warm-up.

Under any density the mean outer product of the score is the mean curvature. Unlike the covariance of the draws, it
describes the conditional that a Gibbs block really moves in, and every leapfrog step gives a sample of it.
"""

import torch
from torch import Tensor

from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel import State

# How far, in radians, one trajectory moves a column of the projection that the data says nothing about.
_FREE_ANGLE = 1.5
# About how many independent gradients a sweep gives, and beyond how many standard deviations one is clipped.
_SAMPLES_PER_SWEEP, _OUTLIER = 2, 6.0
# Amplitudes, lengthscales and rho change their curvature from state to state far more than the relevances do.
_DENSE_MARGIN = 2.0


def blend(average: Tensor, sample: Tensor, sweep: int) -> Tensor:
    """A running average that weighs sweep t as t squared, and so forgets the chain's arrival."""
    return average.lerp(sample, 3 / (sweep + 6))


def vector_curvature(gradients: list[Tensor], diagonal: Tensor, dense: Tensor) -> tuple[Tensor, Tensor]:
    """The mean squared gradient of the relevances, and the mean outer product of the rest, given those so far."""
    limit = _OUTLIER * torch.cat([diagonal, dense.diagonal()]).clamp_min(1).sqrt()
    stacked = torch.stack(gradients).clamp(-limit, limit)
    rest = stacked[:, len(diagonal) :]
    return stacked[:, : len(diagonal)].square().mean(0), rest.mT @ rest / len(stacked)


def least_mass(posterior: Posterior, warped: Tensor) -> Tensor:
    """What is added to the mass, since a coordinate may turn stiff although warm-up never saw it so."""
    problem = posterior.problem
    mass = posterior.prior_precision.clamp_min(0.25).index_fill(0, warped, 1.0) / 2
    if problem.model.residual:  # as when the residual takes over from the embedding
        mass[problem.positions("log_residual_lengthscale")] += sum(len(runs) for runs in problem.runs) ** 0.5 / 4
    return mass


def inverse_mass_root(diagonal: Tensor, dense: Tensor, least: Tensor, sweep: int) -> Tensor:
    """A square root of the inverse mass. The dense block is shrunk to its diagonal while its samples are few."""
    shared, size = len(diagonal), len(dense)
    shrunk = dense.lerp(dense.diagonal().diag(), size / (size + _SAMPLES_PER_SWEEP * sweep))
    factor = torch.linalg.cholesky(_DENSE_MARGIN * (shrunk + least[shared:].diag()))
    identity = torch.eye(size, dtype=dense.dtype, device=dense.device)
    dense_root = torch.linalg.solve_triangular(factor.mT, identity, upper=True)
    return torch.block_diag((diagonal + least[:shared]).rsqrt().diag(), dense_root)


def steepness(problem: Problem, vector: Tensor) -> Tensor:
    """`(d,)`: the function's expected squared slope along each direction, summed over the runs."""
    model = problem.model
    if model.base is not None:
        return vector.new_full((model.dim,), sum(len(runs) for runs in problem.runs))
    total = vector.new_zeros(model.dim)
    for own, runs in zip(problem.split(vector), problem.runs, strict=True):
        parts = model.unpack(own)
        slopes = torch.exp(2 * (parts["log_amplitude"][:, None] - parts["log_lengthscale"]))
        total += vector.new_tensor(runs.counts(model.num_levels)) @ slopes
    return total


def stiffness(data: Tensor, relevance: Tensor, scale: Tensor) -> Tensor:
    """`(d, d)`: the curvature to expect for the frame, from the data's `(d,)` h and `Centring.scales`.

    The hyperparameters stand still while the frame moves, so its step sizes may follow them without harm.
    """
    prior = len(scale) * (scale.square().mean() * scale.pow(-2).mean() - 1)
    by_column = data * (relevance / scale).square().mean() + prior + 1
    return (by_column[:, None] + by_column) / 2


def projection_curvature(path: list[State]) -> Tensor:
    """`(d, d)` mean squared gradient for each way of moving, laid out as `stiefel.geometry.scale_tangent` wants."""
    points, gradients = torch.stack([state.point for state in path]), torch.stack([state.gradient for state in path])
    overlap = points.mT @ gradients
    inputs, dim = points.shape[1:]
    leaving = (gradients - points @ overlap).square().sum(1).mean(0) / max(inputs - dim, 1)
    return (overlap - overlap.mT).square().mean(0) / 2 + leaving.diag()


def projection_scales(curvature: Tensor, step_size: float, input_dim: int, num_steps: int) -> Tensor:
    """Step sizes for each way of moving: `step_size` standard deviations, but no more than a free column needs."""
    dim = len(curvature)
    freedom = torch.ones_like(curvature).fill_diagonal_(max(input_dim - dim, 1))
    return (curvature / step_size**2 + freedom * (num_steps / _FREE_ANGLE) ** 2).rsqrt()
