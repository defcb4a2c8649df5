"""The goal `learn`: runs that remove the most variance from the top level, over the whole region, per unit cost."""

from collections.abc import Mapping, Sequence
from functools import partial

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.analysis.planned_runs import Pick, Planned, Taken, remaining
from mfgp_embed.analysis.search_box import SearchBox, climb
from mfgp_embed.surrogate.averaged import AveragedProcess, Points

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 128
_EVALUATIONS = 10


class _Reduction:
    """The fall in one output's mean variance over the reference points that a run would bring."""

    def __init__(self, process: AveragedProcess, reference: Tensor, candidates: Tensor, levels: Tensor) -> None:
        self._process, self._planned = process, Planned(process)
        self._reference = process.at(reference, len(process.noise) - 1)
        self._revealed = self._planned.revealed(self._reference)
        self._candidates = self._prepare(candidates, levels)

    def of_candidates(self) -> Tensor:
        return self._reduction(*self._candidates)

    def of(self, x: Tensor, levels: Tensor) -> Tensor:
        return self._reduction(*self._prepare(x, levels))

    def add(self, x: Tensor, level: int) -> None:
        self._planned.add(self._process.at(x, level))
        self._revealed = self._planned.revealed(self._reference)

    def _prepare(self, x: Tensor, levels: Tensor) -> tuple[Points, Tensor, Tensor]:
        points = self._process.at(x, levels)
        return points, self._process.variance(points), self._process.covariance(points, self._reference)

    def _reduction(self, points: Points, variance: Tensor, covariance: Tensor) -> Tensor:
        revealed = self._planned.revealed(points)
        covariance = covariance - revealed @ self._revealed.mT
        return covariance.square().mean(1) / (remaining(variance, revealed) + self._process.noise[points.levels])


class Learner:
    """Picks one run after another. Several outputs count alike, each in units of its own spread."""

    def __init__(
        self,
        processes: Sequence[AveragedProcess],
        box: SearchBox,
        taken: Taken,
        levels: Sequence[int],
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._box, self._taken = box, taken
        reference = box.to_raw(box.like_runs(_REFERENCE_POINTS, rng))
        self._pool = box.candidates(_CANDIDATES + 2 * count, rng)
        self._levels = list(levels)
        x = box.to_raw(self._pool).repeat(len(levels), 1)
        index = torch.tensor(levels, device=x.device).repeat_interleave(len(self._pool))
        self._outputs = [_Reduction(process, reference, x, index) for process in processes]

    def pick(self, costs: Mapping[int, float]) -> Pick:
        """Plan the best next run at any of the levels that `costs` has."""
        scores = torch.stack([output.of_candidates() for output in self._outputs]).sum(0).view(len(self._levels), -1)
        scores[:, ~self._taken.is_new(self._pool)] = -1
        starts = self._pool[scores[[self._levels.index(level) for level in costs]].argmax(1)]
        levels = torch.tensor(list(costs), device=starts.device)
        climbed = climb(partial(self._log_reduction, levels=levels), starts, _EVALUATIONS)
        found = {
            level: self._taken.best_new(partial(self._log_reduction, levels=levels[k]), climbed[[k]], starts[[k]])
            for k, level in enumerate(costs)
        }
        level = max(costs, key=lambda level: found[level][1] - np.log(costs[level]))
        unit = found[level][0]
        for output in self._outputs:
            output.add(self._box.to_raw(unit[None]), level)
        return Pick(unit, level)

    def _log_reduction(self, unit: Tensor, levels: Tensor) -> Tensor:
        x = self._box.to_raw(unit)
        total = torch.stack([output.of(x, levels) for output in self._outputs]).sum(0)
        return total.clamp_min(torch.finfo(total.dtype).tiny).log()
