"""The goal `learn`: runs that remove the most variance from the top level, over the whole region, per unit cost."""

from collections.abc import Mapping, Sequence

import torch
from torch import Tensor

from mfgp_embed.next_runs.planned_runs import Pick, Plan, Planned, remaining
from mfgp_embed.next_runs.search import Search

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 512


class _Reduction:
    """The fall in one output's mean variance over the reference points that a run would bring."""

    def __init__(self, planned: Planned, reference: Tensor, candidates: Tensor, levels: Tensor) -> None:
        self._planned, process = planned, planned.process
        self._reference = process.at(reference, len(process.noise) - 1)
        self._candidates = process.at(candidates, levels)
        self._variance = process.variance(self._candidates)
        self._covariance = process.covariance(self._candidates, self._reference)

    def of_candidates(self, weights: Tensor) -> Tensor:
        """With the reference points' `weights`, which sum to 1."""
        revealed, noise = self._planned.revealed(self._candidates), self._candidates.noise
        covariance = self._covariance - revealed @ self._planned.revealed(self._reference).mT
        return covariance.square() @ weights / (remaining(self._variance, revealed) + noise)


class Learner:
    """Picks one run after another. Several outputs count alike, each in units of its own spread.

    Picks are among points spread like the runs. A free search would end in the corners of the box, whose promise rests
    on the model's extrapolation, and whose extreme values then distort the next fit.

    A reference point counts in proportion to its chance of running and, if learning is the goal, of being feasible.
    """

    def __init__(self, search: Search, plan: Plan, levels: Sequence[int]) -> None:
        self._search, self._plan, self._levels = search, plan, levels
        sizes = _REFERENCE_POINTS, _CANDIDATES + 2 * plan.count
        if search.table is None:
            reference, self._pool = (search.box.like_runs(size, search.rng) for size in sizes)
        else:
            table = search.table[search.rng.permutation(len(search.table))]
            open_first = (~plan.is_open(table, max(levels))).long().argsort(stable=True)
            reference, self._pool = table[: sizes[0]], table[open_first[: sizes[1]]]
        weights = search.log_success(reference, search.top)
        if search.limits and not search.aims:
            weights = weights + search.log_feasible(search.moments(reference))
        self._weights = weights.softmax(0)
        self._success = torch.stack([search.log_success(self._pool, level).exp() for level in levels])
        x = self._pool.repeat(len(levels), 1)
        index = torch.tensor(self._levels, device=x.device).repeat_interleave(len(self._pool))
        self._outputs = [_Reduction(planned, reference, x, index) for planned in plan.planned.values()]

    def pick(self, costs: Mapping[int, float]) -> Pick | None:
        """The best next run at any of the levels that `costs` has, if a new one is left."""
        scores = torch.stack([output.of_candidates(self._weights) for output in self._outputs]).sum(0)
        each = scores.new_tensor([costs.get(level, torch.inf) for level in self._levels])
        scores = scores.view(len(each), -1) * self._success / each[:, None]
        allowed = torch.stack([self._plan.is_open(self._pool, level) & (level in costs) for level in self._levels])
        level, row = divmod(int(scores.where(self._search.safe(self._pool, allowed), -1).argmax()), len(self._pool))
        return (self._pool[row], self._levels[level]) if allowed.any() else None
