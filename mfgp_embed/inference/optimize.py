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
_Loss = Callable[[np.ndarray], tuple[float, np.ndarray]]

# A likelihood without a prior can run off to infinity; this many prior standard deviations is as good as that.
_REACH = 6.0
# The projection is far stiffer than the hyperparameters, and L-BFGS starts out treating all coordinates alike.
_PROJECTION_UNIT = 0.2
# What a failed factorisation looks like to the line search, which cannot back away from infinity.
_FAILED = 1e10
# After each round of iterations, the curvatures are measured anew, by this many finite differences of this size.
_ROUND, _PROBES, _NUDGE = 20, 3, 1e-4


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

    The more precise a fit becomes, the stiffer are W and the powers, by up to a million times. So the search goes in
    rounds, each in units of the curvatures at its start.

    :param free: which entries of the vector may change; by default all.
    :param stop: sees the vector and the projection after each iteration, and may end the search.
    """
    moves = move_projection and problem.model.projection_moves
    continuous = problem.gather(lambda parameter: not parameter.discrete)
    chosen = (continuous if free is None else continuous * free).bool()
    size, turns = int(chosen.sum()), projection.flatten() if moves else vector[:0]
    mean, sd = (each[chosen] for each in problem.normal_prior())
    point, unit, lower, upper = (
        torch.cat([own, torch.zeros_like(turns) + of_turns]).detach().cpu().numpy()
        for own, of_turns in (
            (vector[chosen], turns),
            (torch.ones_like(mean), _PROJECTION_UNIT),
            (mean - _REACH * sd, -math.inf),
            (mean + _REACH * sd, math.inf),
        )
    )

    def unpack(scaled: np.ndarray) -> tuple[Tensor, Tensor, Tensor]:
        flat = vector.new_tensor(scaled * unit)
        matrix = flat[size:].view(projection.shape) if moves else projection
        return vector.masked_scatter(chosen, flat[:size]), *signed_qr(matrix)

    def loss(scaled: np.ndarray) -> tuple[float, np.ndarray]:
        at, q, r = unpack(scaled)
        value, gradient, q_gradient = objective(at, q)
        gradient = torch.cat([gradient[chosen], qr_gradient(q, r, q_gradient).flatten() if moves else turns])
        if not math.isfinite(value + gradient.sum()):
            return _FAILED, np.zeros_like(scaled)
        return -float(value), -gradient.cpu().numpy() * unit

    def callback(scaled: np.ndarray) -> None:
        if stop is not None and stop(*unpack(scaled)[:2]):
            raise StopIteration

    for done in range(0, iterations, _ROUND):
        length, bounds = min(_ROUND, iterations - done), Bounds(lower / unit, upper / unit)
        options = {"maxiter": length, "maxfun": 2 * length + 20, "maxcor": _ROUND}
        end = minimize(
            loss, point / unit, jac=True, method="L-BFGS-B", bounds=bounds, callback=callback, options=options
        )
        point = end.x * unit
        if end.status != 1 or done + length == iterations:  # 1 says that only the round's length stopped it
            break
        unit = (_curvatures(loss, end.x, end.jac, done) / unit**2 + 1) ** -0.5
    return unpack(point / unit)[:2]


def _curvatures(loss: _Loss, point: np.ndarray, gradient: np.ndarray, seed: int) -> np.ndarray:
    """The length of each row of the Hessian, from its products with random signs."""
    steps = np.random.default_rng(seed).choice([-_NUDGE, _NUDGE], (_PROBES, len(point)))
    return np.sqrt(np.mean([(loss(point + step)[1] - gradient) ** 2 for step in steps], 0)) / _NUDGE
