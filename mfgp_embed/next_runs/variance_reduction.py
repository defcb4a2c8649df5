"""Runs that remove the most variance from the top level per unit cost, over the whole region or where it matters."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.next_runs.planned_runs import Pick, Plan, Planned, remaining
from mfgp_embed.next_runs.search import Search

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 512


class Focus(NamedTuple):
    """`(m, D)` raw inputs at which an output is to be learned, with the `(m,)` weights of its variances there."""

    name: str
    x: Tensor
    weights: Tensor


class _Reduction:
    """The fall in one output's weighted variance over the reference points that a run would bring."""

    def __init__(self, planned: Planned, reference: Tensor, weights: Tensor, pool: Tensor, levels: Tensor) -> None:
        self._planned, self._weights, process = planned, weights, planned.process
        self._reference = process.at(reference, len(process.noise) - 1)
        self._candidates = process.at(pool.repeat(len(levels), 1), levels.repeat_interleave(len(pool)))
        self._variance = process.variance(self._candidates)
        self._covariance = process.covariance(self._candidates, self._reference)

    def of_candidates(self) -> Tensor:
        """For the pool at each level in turn."""
        revealed, noise = self._planned.revealed(self._candidates), self._candidates.noise
        covariance = self._covariance - revealed @ self._planned.revealed(self._reference).mT
        return covariance.square() @ self._weights / (remaining(self._variance, revealed) + noise)


class Learner:
    """Picks one run after another, among the points of `focus` if there is one.

    Otherwise several outputs count alike, each in units of its own spread, and picks are among points spread like the
    runs. A free search would end in the corners of the box, whose promise rests on the model's extrapolation, and whose
    extreme values then distort the next fit. A reference point counts in proportion to its chance of running and, if
    learning is the goal, of being feasible.
    """

    def __init__(self, search: Search, plan: Plan, levels: Sequence[int], focus: Sequence[Focus] = ()) -> None:
        self._search, self._plan, self._levels = search, plan, levels
        size = _CANDIDATES + 2 * plan.count
        if focus:
            pool = torch.cat([each.x for each in focus])
            self._pool = pool[search.rng.permutation(len(pool))[: size - _CANDIDATES // 2]]
            targets = [
                (plan.planned[search.processes[name]], x, weights * search.log_success(x, search.top).exp())
                for name, x, weights in focus
            ]
        else:
            reference, self._pool = self._spread_points(size)
            weights = search.log_success(reference, search.top)
            if search.limits and not search.aims:
                weights = weights + search.log_feasible(search.moments(reference))
            targets = [(planned, reference, weights.softmax(0)) for planned in plan.planned.values()]
        self._success = torch.stack([search.log_success(self._pool, level).exp() for level in levels])
        self._outputs = [_Reduction(*each, self._pool, search.levels.new_tensor(levels)) for each in targets]

    def pick(self, costs: Mapping[int, float]) -> Pick | None:
        """The best next run at any of the levels that `costs` has, if a new one is left."""
        scores = torch.stack([output.of_candidates() for output in self._outputs]).sum(0)
        each = scores.new_tensor([costs.get(level, torch.inf) for level in self._levels])
        scores = scores.view(len(each), -1) * self._success / each[:, None]
        allowed = torch.stack([self._plan.is_open(self._pool, level) & (level in costs) for level in self._levels])
        level, row = divmod(int(scores.where(self._search.safe(self._pool, allowed), -1).argmax()), len(self._pool))
        return (self._pool[row], self._levels[level]) if allowed.any() else None

    def _spread_points(self, size: int) -> tuple[Tensor, Tensor]:
        """The reference points, and a pool of this size."""
        search = self._search
        if search.table is None:
            return search.box.like_runs(_REFERENCE_POINTS, search.rng), search.box.like_runs(size, search.rng)
        table = search.table[search.rng.permutation(len(search.table))]
        open_first = (~self._plan.is_open(table, max(self._levels))).long().argsort(stable=True)
        return table[:_REFERENCE_POINTS], table[open_first[:size]]
