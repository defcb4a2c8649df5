"""A batch of next runs, chosen one by one, each allowing for those before it."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.next_runs.improvement_search import Improver
from mfgp_embed.next_runs.planned_runs import Pick, Taken
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.variance_reduction import Learner


class GreedyBatch:
    """Up to `count` designs at any of `levels`, beside the `pending` runs' inputs and levels.

    :ivar explored: how many designs were chosen to learn, since the best one for the goal promised too little.
    """

    @torch.no_grad()
    def __init__(
        self,
        search: Search,
        pending: tuple[Tensor, Tensor],
        levels: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._search, self._levels, self._rng, self.explored = search, levels, rng, 0
        self._count = count + len(pending[0])
        listed = search.table is not None or not search.box.continuous.any()
        self._taken = Taken(search.box, len(search.x) + self._count, listed, search.lacks)
        # A design that failed is not tried again at any level.
        self._taken.add(search.x, search.levels.where(search.succeeded, search.top))
        self._improver = Improver(search, self._taken, self._count, rng) if search.aims else None
        self._learner: Learner | None = None
        self._planned: list[tuple[Tensor, list[int]]] = []
        for x, level in zip(pending[0], pending[1].tolist(), strict=True):
            self._add(x, [level])

    @property
    def seeks_feasibility(self) -> bool:
        """Whether the goal has limits that no top-level run has met."""
        return self._improver is not None and bool(self._search.limits) and not self._improver.feasible

    @torch.no_grad()
    def extend(self, costs: Mapping[int, float], nested: bool = False) -> list[Pick]:
        """Plan one more design at one of the levels in `costs`, and return its runs: none if no design is left.

        :param nested: run it at the levels below too.
        """
        # Each pick promises less than the one before, so after one that explores the rest do too.
        pick, worthwhile = self._learn(costs) if self.explored else None, False
        if pick is None:
            pick, worthwhile = (self._improver and self._improver.pick(costs)) or (None, False)
            if not worthwhile:
                pick = self._learn(costs) or pick
        if pick is None:
            return []
        self.explored += self._improver is not None and not worthwhile
        done = self._taken.levels_at(pick.x)
        levels = [level for level in range(pick.level) if nested and level not in done] + [pick.level]
        self._add(pick.x, levels)
        return [Pick(pick.x, level) for level in levels]

    def _learn(self, costs: Mapping[int, float]) -> Pick | None:
        if self._learner is None:
            self._learner = Learner(self._search, self._taken, self._levels, self._count, self._rng)
            for planned in self._planned:
                self._learner.add(*planned)
        return self._learner.pick(costs)

    def _add(self, x: Tensor, levels: list[int]) -> None:
        self._planned.append((x, levels))
        self._taken.add(x.expand(len(levels), -1), torch.tensor(levels, device=x.device))
        for chooser in (self._improver, self._learner):
            if chooser is not None:
                chooser.add(x, levels)
