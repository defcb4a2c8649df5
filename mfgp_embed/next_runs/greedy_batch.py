"""A batch of next runs, chosen one by one, each allowing for those before it."""

from collections.abc import Iterator, Mapping, Sequence
from functools import cached_property

import torch
from torch import Tensor

from mfgp_embed.next_runs.improvement_search import Improver
from mfgp_embed.next_runs.planned_runs import Pick, Plan
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.variance_reduction import Focus, Learner


class GreedyBatch:
    """Up to `count` designs at any of `levels`, beside the search's pending runs.

    :param focus: what to learn, in place of the search's own goal.
    """

    @torch.no_grad()
    def __init__(self, search: Search, levels: Sequence[int], count: int, focus: Sequence[Focus] = ()) -> None:
        self.search, self._levels, self._plan, self._focus = search, levels, Plan(search, count), focus
        self._improver = Improver(search, self._plan) if search.aims and not focus else None
        self._chosen = self._explored = 0
        for x, level in zip(*search.pending, strict=True):
            self._add(x, [int(level)])

    def remarks(self) -> Iterator[str]:
        """Sentences on how the designs so far differ from what the goal asks for."""
        if self._improver and self.search.limits and not self._improver.feasible:
            yield "No top-level run meets the constraints yet, so the runs first seek one that does."
        if self._explored:
            which = "each run" if self._explored == self._chosen else f"{self._explored} of the {self._chosen} runs"
            yield f"The model sees little left to gain within these bounds, so it chose {which} to explore instead."

    @torch.no_grad()
    def extend(self, costs: Mapping[int, float], nested: bool = False) -> list[Pick]:
        """Plan one more design at one of the levels in `costs`, and return its runs: none if no design is left.

        :param nested: run it at the levels below too.
        """
        # Each pick promises less than the one before, so after one that explores the rest do too.
        pick, worthwhile = self._learner.pick(costs) if self._explored else None, False
        if pick is None:
            pick, worthwhile = (self._improver and self._improver.pick(costs)) or (None, False)
            if not worthwhile:
                pick = self._learner.pick(costs) or pick
        if pick is None:
            return []
        self._chosen += 1
        self._explored += self._improver is not None and not worthwhile
        (x, level), done = pick, self._plan.levels_at(pick[0])
        return self._add(x, [below for below in range(level) if nested and below not in done] + [level])

    @cached_property
    def _learner(self) -> Learner:
        return Learner(self.search, self._plan, self._levels, self._focus)

    def _add(self, x: Tensor, levels: list[int]) -> list[Pick]:
        for level in levels:
            self._plan.add(x, level)
        if self._improver:
            self._improver.add(x)
        return [(x, level) for level in levels]
