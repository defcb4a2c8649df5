"""Maximising a log density over the hyperparameters and the projection together."""

import math
from collections.abc import Callable

import numpy as np
import torch
from scipy.optimize import Bounds, minimize
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.inference.problem import Problem
from mfgp_embed.stiefel.geometry import qr_gradient, signed_qr

Objective = Callable[[Tensor, Tensor], Evaluation]

# A likelihood without a prior can run off to infinity; this many prior standard deviations is as good as that.
_REACH = 6.0
# The projection is far stiffer than the hyperparameters, and L-BFGS starts out treating all coordinates alike.
_PROJECTION_UNIT = 0.2
# What a failed factorisation looks like to the line search, which cannot back away from infinity.
_FAILED = 1e10


def maximize(
    problem: Problem,
    objective: Objective,
    vector: Tensor,
    projection: Tensor,
    iterations: int,
    *,
    move_projection: bool = True,
    free: Tensor | None = None,
    stop: Callable[[Tensor, Tensor], bool] | None = None,
) -> tuple[Tensor, Tensor]:
    """Run L-BFGS from a start, on a free matrix whose QR factor is the projection.

    :param free: which entries of the vector may change; by default all.
    :param stop: sees the vector and the projection after each iteration, and may end the search.
    """
    size, moves = len(vector), move_projection and not problem.model.embedding.plain

    def unpack(point: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        flat = vector.new_tensor(point)
        return flat[:size], *signed_qr(_PROJECTION_UNIT * flat[size:].view(projection.shape) if moves else projection)

    def loss(point: np.ndarray) -> tuple[float, np.ndarray]:
        at, q, r = unpack(point)
        value, gradient, q_gradient = objective(at, q)
        gradient = gradient if free is None else gradient * free
        if moves:
            gradient = torch.cat([gradient, _PROJECTION_UNIT * qr_gradient(q, r, q_gradient).flatten()])
        if not math.isfinite(value + gradient.sum()):
            return _FAILED, np.zeros_like(point)
        return -float(value), -gradient.cpu().numpy()

    def callback(point: np.ndarray) -> None:
        if stop is not None and stop(*unpack(point)[:2]):
            raise StopIteration

    mean, sd = problem.normal_prior()
    turns = projection.flatten() / _PROJECTION_UNIT if moves else vector[:0]
    start, lower, upper = (
        torch.cat(parts).cpu().numpy()
        for parts in ([vector, turns], [mean - _REACH * sd, turns - math.inf], [mean + _REACH * sd, turns + math.inf])
    )
    options = {"maxiter": iterations, "maxfun": 2 * iterations + 20, "maxcor": 20}
    result = minimize(
        loss, start, jac=True, method="L-BFGS-B", bounds=Bounds(lower, upper), callback=callback, options=options
    )
    return unpack(result.x)[:2]
