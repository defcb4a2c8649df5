"""Moving designs uphill in a score, within a space and near the runs."""

from collections.abc import Callable, Sequence
from functools import partial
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


def minimize_loss(loss: Callable[[Tensor], Tensor], start: Tensor, **method: Any) -> Tensor:
    """SciPy's `minimize` with the gradients of autograd. An entry that ends up not finite keeps its start."""

    @torch.enable_grad()
    def with_gradient(values: np.ndarray) -> tuple[float, np.ndarray]:
        total = loss(flat := start.new_tensor(values).requires_grad_())
        return total.item(), torch.autograd.grad(total, flat)[0].nan_to_num().cpu().numpy()

    found = start.new_tensor(minimize(with_gradient, start.cpu().numpy(), jac=True, **method).x)
    return found.where(found.isfinite(), start)


def nearest_runs(space: Space, x: Tensor, runs: Tensor) -> Tensor:
    """`(m, free)` the run nearest to each design, in the unit cube."""
    unit = space.to_unit(runs).clamp(0, 1)
    return unit[torch.cdist(space.to_unit(x) * space.numeric, unit * space.numeric).argmin(1)]


class Neighbourhood:
    """For each of `(m, D)` designs, what lies within `radius` of the run nearest to it. Labels are at no distance."""

    def __init__(self, space: Space, x: Tensor, runs: Tensor, radius: float) -> None:
        self._space, self._starts, self._anchors, self._radius = space, x, nearest_runs(space, x, runs), radius

    def to_raw(self, unit: Tensor) -> Tensor:
        """Raw inputs from `(m, free)` points of the unit cube, each drawn back towards its run if it is too far."""
        step = (unit - self._anchors) * self._space.numeric
        distance = step.square().sum(1, keepdim=True).clamp_min(self._radius**2).sqrt()
        return self._space.to_raw(unit - step * (1 - self._radius / distance))

    def maximize(self, scores: Sequence[Score], evaluations: int) -> Tensor:
        """Designs of the space: where each of the m starts climbs to, some steps back from there, and the starts.

        Integers and numeric choices climb the first score as if continuous. They are then rounded, the best neighbour
        is taken, and the continuous inputs climb again.

        :param scores: climbed in turn, from the smoothest to the real one.
        """
        space, starts, score = self._space, self._starts, scores[0]
        x = space.settle(self._ascend(score, starts, ~space.labelled, evaluations, 1.0), len(starts))
        if (space.free & ~space.continuous).any():
            options = torch.stack([space.neighbours(row) for row in x], 1)
            options = space.settle(options.flatten(0, 1)).view_as(options)
            values = torch.stack([score(rows).where(space.holds(rows), -torch.inf) for rows in options])
            x = options[values.nan_to_num(-torch.inf).argmax(0), torch.arange(len(x))]
            scores = [score, *(scores[1:] or scores)]
        for score in scores[1:]:
            x = self.refine(score, x, evaluations)
        ends = space.to_unit(x), space.to_unit(x.where(space.labelled, starts))
        back = space.settle(space.to_raw(torch.cat([torch.lerp(*ends, share) for share in _STEPS_BACK])))
        x = torch.cat([x, back, starts])
        return x[space.holds(x)]

    def refine(self, score: Score, x: Tensor, evaluations: int, slacks: Score | None = None) -> Tensor:
        """Move the continuous inputs of m designs near their ends, such that no entry of `slacks` is negative."""
        space = self._space
        return space.settle(self._ascend(score, x, space.continuous, evaluations, 1.0 if slacks else _SHORT, slacks))

    def _ascend(
        self, score: Score, starts: Tensor, moving: Tensor, evaluations: int, scale: float, slacks: Score | None = None
    ) -> Tensor:
        """One climb of all the starts together, in the columns that are `moving`."""
        space, linear = self._space, self._space.linear
        begin, chosen = space.to_unit(starts).clamp(0, 1), moving[space.free].expand(len(starts), -1)
        if not chosen.any():
            return starts

        def point(flat: Tensor) -> Tensor:
            return begin.masked_scatter(chosen, scale * flat)

        def constraint(values: Score, lower: float, upper: float) -> NonlinearConstraint:
            return NonlinearConstraint(
                lambda flat: values(starts.new_tensor(flat)).cpu().numpy(),
                lower,
                upper,
                lambda flat: torch.autograd.functional.jacobian(values, starts.new_tensor(flat)).cpu().numpy(),
            )

        def sums(row: int, flat: Tensor) -> Tensor:
            """In the unit cube a linear constraint is curved where an input is logarithmic."""
            return space.to_raw(point(flat)) @ starts.new_tensor(linear.weights[row])

        rows = np.flatnonzero(linear.weights[:, (moving & space.free).cpu().numpy()].any(1)).tolist()
        constraints = [constraint(partial(sums, row), linear.lower[row], linear.upper[row]) for row in rows]
        if slacks is not None:
            constraints.append(constraint(lambda flat: slacks(self.to_raw(point(flat))).flatten(), 0, np.inf))
        method: dict[str, Any] = {"method": "L-BFGS-B", "options": {"maxfun": evaluations, "maxls": 10, "ftol": 1e-6}}
        if constraints:
            method = {"method": "SLSQP", "constraints": constraints, "options": {"maxiter": evaluations, "ftol": 1e-4}}
        first, bounds = begin[chosen] / scale, Bounds(0, 1 / scale)
        found = minimize_loss(lambda flat: -score(self.to_raw(point(flat))).sum(), first, bounds=bounds, **method)
        return self.to_raw(point(found.clamp(0, 1 / scale)))
