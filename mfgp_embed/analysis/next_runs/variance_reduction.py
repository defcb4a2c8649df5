"""The goal `learn`: runs that remove the most variance from the top level, over the whole region, per unit cost."""

from collections.abc import Mapping, Sequence

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.analysis.next_runs.planned_runs import Pick, Planned, Taken, remaining
from mfgp_embed.analysis.next_runs.search_box import SearchBox
from mfgp_embed.surrogate.averaged import AveragedProcess

# These set the time of a call: points that the variance is averaged over, and points tried at each level.
_REFERENCE_POINTS, _CANDIDATES = 400, 512


class _Reduction:
    """The fall in one output's mean variance over the reference points that a run would bring."""

    def __init__(self, process: AveragedProcess, reference: Tensor, candidates: Tensor, levels: Tensor) -> None:
        self._process, self._planned = process, Planned(process)
        self._reference = process.at(reference, len(process.noise) - 1)
        self._revealed = self._planned.revealed(self._reference)
        self._candidates = process.at(candidates, levels)
        self._variance = process.variance(self._candidates)
        self._covariance = process.covariance(self._candidates, self._reference)

    def of_candidates(self) -> Tensor:
        revealed, noise = self._planned.revealed(self._candidates), self._process.noise[self._candidates.levels]
        covariance = self._covariance - revealed @ self._revealed.mT
        return covariance.square().mean(1) / (remaining(self._variance, revealed) + noise)

    def add(self, x: Tensor, level: int) -> None:
        self._planned.add(self._process.at(x, level))
        self._revealed = self._planned.revealed(self._reference)


class Learner:
    """Picks one run after another. Several outputs count alike, each in units of its own spread.

    Picks are among points spread like the runs. A free search would end in the corners of the box, whose promise rests
    on the model's extrapolation, and whose extreme values then distort the next fit.
    """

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
        self._pool = box.like_runs(_CANDIDATES + 2 * count, rng)
        self._levels = list(levels)
        x = box.to_raw(self._pool).repeat(len(levels), 1)
        index = torch.tensor(levels, device=x.device).repeat_interleave(len(self._pool))
        self._outputs = [_Reduction(process, reference, x, index) for process in processes]

    def pick(self, costs: Mapping[int, float]) -> Pick:
        """Plan the best next run at any of the levels that `costs` has."""
        scores = torch.stack([output.of_candidates() for output in self._outputs]).sum(0).view(len(self._levels), -1)
        scores[:, ~self._taken.is_new(self._pool)] = -1
        level = max(costs, key=lambda level: float(scores[self._levels.index(level)].max()) / costs[level])
        unit = self._pool[scores[self._levels.index(level)].argmax()]
        for output in self._outputs:
            output.add(self._box.to_raw(unit[None]), level)
        return Pick(unit, level)
