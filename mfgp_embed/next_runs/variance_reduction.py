"""The goal `learn`: runs that remove the most variance from the top level, over the whole region, per unit cost."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.next_runs.planned_runs import Pick, Planned, Process, Taken, remaining
from mfgp_embed.next_runs.search import Search

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 512


class _Reduction:
    """The fall in one output's mean variance over the reference points that a run would bring."""

    def __init__(self, process: Process, reference: Tensor, candidates: Tensor, levels: Tensor) -> None:
        self._process, self._planned = process, Planned(process)
        self._reference = process.at(reference, len(process.noise) - 1)
        self._revealed = self._planned.revealed(self._reference)
        self._candidates = process.at(candidates, levels)
        self._variance = process.variance(self._candidates)
        self._covariance = process.covariance(self._candidates, self._reference)

    def of_candidates(self, weights: Tensor) -> Tensor:
        """With the reference points' `weights`, which sum to 1."""
        revealed, noise = self._planned.revealed(self._candidates), self._candidates.noise
        covariance = self._covariance - revealed @ self._revealed.mT
        return covariance.square() @ weights / (remaining(self._variance, revealed) + noise)

    def add(self, x: Tensor, level: int) -> None:
        self._planned.add(self._process.at(x, level))
        self._revealed = self._planned.revealed(self._reference)


class Learner:
    """Picks one run after another. Several outputs count alike, each in units of its own spread.

    Picks are among points spread like the runs. A free search would end in the corners of the box, whose promise rests
    on the model's extrapolation, and whose extreme values then distort the next fit.

    A reference point counts in proportion to its chance of running and, if learning is the goal, of being feasible.
    """

    def __init__(
        self, search: Search, taken: Taken, levels: Sequence[int], count: int, rng: np.random.Generator
    ) -> None:
        self._taken, self._levels, table = taken, list(levels), search.table
        if table is None:
            reference = search.box.like_runs(_REFERENCE_POINTS, rng)
            self._pool = search.box.like_runs(_CANDIDATES + 2 * count, rng)
        else:
            table = table[torch.as_tensor(rng.permutation(len(table)), device=table.device)]
            reference = table[:_REFERENCE_POINTS]
            closed = ~taken.is_open(table, max(levels))
            self._pool = table[closed.long().argsort(stable=True)[: _CANDIDATES + 2 * count]]
        weights = search.log_success(reference, search.top)
        if search.limits and not search.aims:
            weights = weights + search.log_feasible(search.moments(reference))
        self._weights, self._safe = weights.softmax(0), search.safe(self._pool)
        self._success = torch.stack([search.log_success(self._pool, level).exp() for level in levels])
        x = self._pool.repeat(len(levels), 1)
        index = torch.tensor(self._levels, device=x.device).repeat_interleave(len(self._pool))
        self._outputs = [_Reduction(process, reference, x, index) for process in search.to_learn]

    def pick(self, costs: Mapping[int, float]) -> Pick | None:
        """The best next run at any of the levels that `costs` has, if a new one is left."""
        scores = torch.stack([output.of_candidates(self._weights) for output in self._outputs]).sum(0)
        scores = scores.view(len(self._levels), -1) * self._success
        allowed = torch.zeros_like(scores, dtype=torch.bool)
        for level, cost in costs.items():
            scores[self._levels.index(level)] /= cost
            allowed[self._levels.index(level)] = self._taken.is_open(self._pool, level)
        if not allowed.any():
            return None
        if (allowed & self._safe).any():
            allowed &= self._safe
        level, row = divmod(int(scores.where(allowed, -1).argmax()), len(self._pool))
        return Pick(self._pool[row], self._levels[level])

    def add(self, x: Tensor, levels: Sequence[int]) -> None:
        """Allow for runs of the design `(D,)` x at these levels."""
        for output in self._outputs:
            for level in levels:
                output.add(x[None], level)
