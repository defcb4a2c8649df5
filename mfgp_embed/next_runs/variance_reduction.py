"""Runs that remove the most variance from the top level per unit cost, over the whole region or where it matters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.next_runs.processes import Planned, Process
from mfgp_embed.next_runs.search import Search

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 512


class Focus(NamedTuple):
    """`(m, D)` raw inputs at which an output is to be learned, with the `(m,)` weights of its variances there."""

    name: str
    x: Tensor
    weights: Tensor


class _Reduction:
    """The fall in one output's weighted variance over its focus, from a run at each of some points and levels."""

    def __init__(self, process: Process, focus: Focus, top: int, x: Tensor, levels: Tensor) -> None:
        self._process, self._weights = process, focus.weights
        self._reference, self._candidates = process.at(focus.x, top), process.at(x, levels)
        self._covariance = process.covariance(self._candidates, self._reference)

    def after(self, x: Tensor, levels: Tensor) -> Tensor:
        """For each of those runs, once these others are in."""
        planned = Planned(self._process, x, levels)
        moves, variance = planned.revealed(self._candidates)
        covariance = self._covariance - moves @ planned.revealed(self._reference)[0].mT
        return covariance.square() @ self._weights / (variance + self._candidates.noise)


class Learner:
    """Picks up to `count` runs in turn, at any of `levels`, among the points of `focus` if there is one.

    Otherwise several outputs count alike, each in units of its own spread, and picks are among points spread like the
    runs. A free search would end in the corners of the box, whose promise rests on the model's extrapolation, and whose
    extreme values then distort the next fit. A reference point counts in proportion to its chance of running and, if
    learning is the goal, of being feasible.
    """

    def __init__(self, search: Search, count: int, levels: Sequence[int], focus: Sequence[Focus] = ()) -> None:
        size, rng, top = _CANDIDATES + 2 * count, search.rng, search.top
        if focus:
            pool = torch.cat([each.x for each in focus])
            pool = pool[rng.permutation(len(pool))[: size - _CANDIDATES // 2]]
            focus = [Focus(name, x, weights * search.log_success(x, top).exp()) for name, x, weights in focus]
        else:
            if search.table is None:
                reference, pool = search.box.like_runs(_REFERENCE_POINTS, rng), search.box.like_runs(size, rng)
            else:
                table = search.table[rng.permutation(len(search.table))]
                reference, pool = table[:_REFERENCE_POINTS], table[search.taken(table).argsort(stable=True)[:size]]
            weights = search.log_success(reference, top)
            if search.goal.limits and not search.goal.aims:
                weights = weights + search.log_feasible(*search.moments(reference))
            focus = [Focus(name, reference, weights.softmax(0)) for name in search.processes]
        self._search, self._pool, self._levels = search, pool, search.levels.new_tensor(levels)
        self._success = torch.stack([search.log_success(pool, level).exp() for level in levels])
        runs = pool.repeat(len(levels), 1), self._levels.repeat_interleave(len(pool))
        self._outputs = [_Reduction(search.processes[each.name], each, top, *runs) for each in focus]

    def pick(self, costs: Mapping[int, float]) -> tuple[Tensor, int, bool] | None:
        """As `Improver.pick`. No such run is worth its cost as an improvement."""
        search, pool = self._search, self._pool
        each = pool.new_tensor([costs.get(level, torch.inf) for level in self._levels.tolist()])[:, None]
        gains = torch.stack([output.after(*search.pending) for output in self._outputs]).sum(0).view(len(each), -1)
        allowed = search.safe(pool, (search.taken(pool) < self._levels[:, None]) & each.isfinite())
        level, row = divmod(int((gains * self._success / each).where(allowed, -1).argmax()), len(pool))
        return (pool[row], int(self._levels[level]), False) if allowed.any() else None
