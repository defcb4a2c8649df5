"""Moving designs uphill in a score, within a space and near the runs."""

from collections.abc import Callable, Sequence
from typing import Any

import numpy as np
import torch
from scipy.optimize import Bounds, NonlinearConstraint, minimize
from torch import Tensor

from mfgp_embed.next_runs.space import Space

Score = Callable[[Tensor], Tensor]
"""From `(m, D)` raw inputs to `(m,)` differentiable values, of which higher is better."""

# By default a design stays this near to some run, in the unit cube. That hardly binds below 10 inputs. With many, a
# trend would lead to a corner, where slight curvatures that no run could show add up to several predictive sd.
TRUST_RADIUS = 1.0
# Later stages of a climb start near their end. Their variables are in this unit, which keeps the first step short.
_SHORT = 0.05
# A climb may end where no run is wanted, so these shares of the way back to its start are offered too.
_STEPS_BACK = (0.005, 0.02, 0.05, 0.1, 0.2, 0.35, 0.5, 0.75)


def maximize_acquisition(
    scores: Sequence[Score], space: Space, starts: Tensor, runs: Tensor, radius: float, evaluations: int
) -> Tensor:
    """`(ways, m, D)` designs: where each of `(m, D)` starts climbs to, some steps back from there, and the starts.

    Integers and numeric choices climb the first score as if continuous. They are then rounded, the best neighbour is
    taken, and the continuous inputs climb again. A few results may break a linear constraint, so test them with
    `space.holds`.

    :param scores: climbed in turn, from the smoothest to the real one.
    :param radius: how far a design may move from the run nearest to its start, in the unit cube.
    """
    near, score = Neighbourhood(space, starts, runs, radius), scores[0]
    x = space.settle(_ascend(score, space, starts, near, ~space.labelled, evaluations), len(starts))
    if (space.free & ~space.continuous).any():
        options = torch.stack([space.neighbours(row) for row in x], 1)
        options = space.settle(options.flatten(0, 1)).view_as(options)
        values = torch.stack([score(rows).where(space.holds(rows), -torch.inf) for rows in options])
        x = options[values.nan_to_num(-torch.inf).argmax(0), torch.arange(len(x))]
        scores = [score, *(scores[1:] or scores)]
    for score in scores[1:]:
        x = space.settle(_ascend(score, space, x, near, space.continuous, evaluations, _SHORT))
    ends = space.to_unit(x), space.to_unit(x.where(space.labelled, starts))
    back = space.settle(space.to_raw(torch.cat([torch.lerp(*ends, share) for share in _STEPS_BACK])))
    return torch.cat([x, back, starts]).view(-1, *starts.shape)


def nearest_runs(space: Space, x: Tensor, runs: Tensor) -> Tensor:
    """`(m, free)` the run nearest to each design, in the unit cube."""
    numeric, unit = ~space.labelled[space.free], space.to_unit(runs).clamp(0, 1)
    return unit[torch.cdist(space.to_unit(x) * numeric, unit * numeric).argmin(1)]


class Neighbourhood:
    """For each of `(m, D)` designs, what lies within `radius` of the run nearest to it. Labels are at no distance."""

    def __init__(self, space: Space, x: Tensor, runs: Tensor, radius: float) -> None:
        self._space, self._anchors, self._radius = space, nearest_runs(space, x, runs), radius

    def to_raw(self, unit: Tensor) -> Tensor:
        """Raw inputs from `(m, free)` points of the unit cube, each drawn back towards its run if it is too far."""
        step = (unit - self._anchors) * ~self._space.labelled[self._space.free]
        distance = step.square().sum(1, keepdim=True).clamp_min(self._radius**2).sqrt()
        return self._space.to_raw(unit - step * (1 - self._radius / distance))


def _ascend(
    score: Score,
    space: Space,
    starts: Tensor,
    near: Neighbourhood,
    moving: Tensor,
    evaluations: int,
    scale: float = 1.0,
) -> Tensor:
    """One climb of all the starts together, in the columns that are `moving`."""
    begin, chosen = space.to_unit(starts).clamp(0, 1), moving[space.free]
    if not chosen.any():
        return starts

    def point(flat: Tensor) -> Tensor:
        unit = begin.clone()
        unit[:, chosen] = scale * flat.view(len(unit), -1)
        return unit

    @torch.enable_grad()
    def loss(values: np.ndarray) -> tuple[float, np.ndarray]:
        flat = starts.new_tensor(values).requires_grad_()
        total = -score(near.to_raw(point(flat))).sum()
        return total.item(), torch.autograd.grad(total, flat)[0].nan_to_num().cpu().numpy()

    first = begin[:, chosen].flatten().cpu().numpy() / scale
    method: dict[str, Any] = {"method": "L-BFGS-B", "options": {"maxfun": evaluations, "maxls": 10, "ftol": 1e-6}}
    if constraints := _constraints(space, moving, lambda flat: space.to_raw(point(flat)), starts):
        method = {"method": "SLSQP", "constraints": constraints, "options": {"maxiter": evaluations, "ftol": 1e-4}}
    found = minimize(loss, first, jac=True, bounds=Bounds(0, 1 / scale), **method).x
    found = np.where(np.isfinite(found), found, first).clip(0, 1 / scale)
    return near.to_raw(point(starts.new_tensor(found)))


def _constraints(space: Space, moving: Tensor, raw: Callable[[Tensor], Tensor], like: Tensor) -> list[Any]:
    """The linear constraints as SLSQP takes them. In the unit cube they are curved where an input is logarithmic."""
    linear = space.linear

    def constraint(row: int) -> NonlinearConstraint:
        def sums(flat: Tensor) -> Tensor:
            return raw(flat) @ like.new_tensor(linear.weights[row])

        return NonlinearConstraint(
            lambda flat: sums(like.new_tensor(flat)).cpu().numpy(),
            linear.lower[row],
            linear.upper[row],
            lambda flat: torch.autograd.functional.jacobian(sums, like.new_tensor(flat)).cpu().numpy(),
        )

    return list(map(constraint, np.flatnonzero(linear.weights[:, (moving & space.free).cpu().numpy()].any(1)).tolist()))
