"""The goals `minimize`, `maximize` and `target`: where to run by expected improvement, and at what level."""

import math
from collections.abc import Mapping

import numpy as np
import torch
from scipy.stats import norm, qmc
from torch import Tensor

from mfgp_embed.analysis.next_runs.improvement import Aim
from mfgp_embed.analysis.next_runs.planned_runs import SMALLEST_VARIANCE, Pick, Planned, Taken, remaining
from mfgp_embed.analysis.next_runs.search_box import SearchBox, climb
from mfgp_embed.surrogate.averaged import AveragedProcess, Points

# These set the time of a call: points scored, the best of them that climb, and evaluations for a climb.
_CANDIDATES, _STARTS, _EVALUATIONS = 256, 4, 25
# With many inputs no fresh point comes near the best runs, so as many again start this near to this many of them.
_NEARBY_SD, _BEST_RUNS = 0.1, 8
# The ways that the earlier picks of a batch might turn out.
_SCENARIOS = 64
# A pick stays this near to some run, in the unit cube. That hardly binds below 10 inputs. With many, a trend would
# lead to a corner, where slight curvatures that no run could show add up: on the wing, to six predictive sd.
_REACH = 1.0


class Improver:
    """Picks one run after another, each for what it adds to the expected best of the batch at the top level.

    :param aim: in the top level's standardised units.
    :param x: `(n, D)` raw inputs of the runs that have this output, at `levels`.
    """

    def __init__(
        self,
        process: AveragedProcess,
        aim: Aim,
        box: SearchBox,
        taken: Taken,
        x: Tensor,
        levels: Tensor,
        count: int,
        rng: np.random.Generator,
    ) -> None:
        self._process, self._aim, self._box, self._taken = process, aim, box, taken
        self._top = len(process.noise) - 1
        # For the place of a run, earlier picks count as known at the top level, or a cheap one would be picked twice.
        self._known, self._planned = Planned(process, noisy=False), Planned(process)
        self._surprises = x.new_tensor(norm.ppf(qmc.LatinHypercube(count, rng=rng).random(_SCENARIOS)).T)

        merit = aim.merit(torch.cat([process.at(rows, self._top).mean for rows in x.split(_CANDIDATES)]))
        fresh = box.candidates(_CANDIDATES // 2 + 2 * count, rng)
        leaders = box.to_unit(x[merit.argsort(descending=True)[:_BEST_RUNS]]).clamp(0, 1)
        nearby = leaders[torch.arange(_CANDIDATES // 2) % len(leaders)]
        nearby = (nearby + x.new_tensor(rng.normal(0, _NEARBY_SD, nearby.shape))).clamp(0, 1)
        pool, runs = torch.cat([fresh, nearby]), box.to_unit(x).clamp(0, 1)
        self._anchors = runs[torch.cdist(pool, runs).argmin(1)]
        self._pool = _within_reach(pool, self._anchors)
        self._pool_points = self._at(self._pool)

        # Fitted values stand for the runs' own, which may be lucky. With no run to beat, a typical point will do.
        to_beat = merit[(levels == self._top) & box.holds(x)]
        best = to_beat.max() if len(to_beat) else aim.merit(self._pool_points.mean).median()
        self._best = best.expand(_SCENARIOS)

    def pick(self, costs: Mapping[int, float]) -> Pick:
        """Plan the best next run at any of the levels that `costs` has."""
        new = self._taken.is_new(self._pool).nonzero()[:, 0]
        best = new[self._log_improvement(self._pool_points)[new].argsort(descending=True)[:_STARTS]]
        starts, anchors = self._pool[best], self._anchors[best]
        climbed = climb(lambda unit: self._score(_within_reach(unit, anchors)), starts, _EVALUATIONS)
        unit, _ = self._taken.best_new(self._score, _within_reach(climbed, anchors), starts)
        point = self._at(unit[None])
        level = self._level(unit, float(self._aim.chance(*self._outlook(point), self._best).mean()), costs)
        self._planned.add(self._process.at(self._box.to_raw(unit[None]), level))
        self._known.add(point)
        self._best = torch.maximum(self._best, self._aim.merit(self._outlook(point)[0][0]))
        return Pick(unit, level)

    def _at(self, unit: Tensor) -> Points:
        return self._process.at(self._box.to_raw(unit), self._top)

    def _score(self, unit: Tensor) -> Tensor:
        return self._log_improvement(self._at(unit))

    def _outlook(self, points: Points) -> tuple[Tensor, Tensor]:
        """`(m, scenarios)` means and `(m, 1)` standard deviations, once the earlier picks are known."""
        revealed = self._known.revealed(points)
        mean = points.mean[:, None] + revealed @ self._surprises[: revealed.shape[1]]
        return mean, remaining(self._process.variance(points), revealed).sqrt()[:, None]

    def _log_improvement(self, points: Points) -> Tensor:
        return self._aim.log_improvement(*self._outlook(points), self._best).logsumexp(1) - math.log(_SCENARIOS)

    def _level(self, unit: Tensor, chance: float, costs: Mapping[int, float]) -> int:
        """The level whose run tells most, per unit cost, about the top level's value at this point.

        Only a top-level run secures an improvement. A cheaper one pays by sparing that run where it would have
        failed. So it must cost less than that run times the chance of failing, times the share of the top level's
        variance that it would explain.
        """
        top = self._top
        levels = torch.arange(top + 1, device=unit.device)
        points = self._process.at(self._box.to_raw(unit.expand(top + 1, -1)), levels)
        revealed = self._planned.revealed(points)
        covariance = self._process.covariance(points, points) - revealed @ revealed.mT
        variance = covariance.diagonal().clamp_min(SMALLEST_VARIANCE)
        explained = covariance[top].square() / (variance[top] * (variance + self._process.noise))
        information = -torch.log1p(-explained.clamp_max(1 - SMALLEST_VARIANCE)) / 2
        if top in costs:
            spared = (1 - chance) * explained * costs[top]
            costs = {level: cost for level, cost in costs.items() if level == top or cost < spared[level]}
        return max(reversed(list(costs)), key=lambda level: float(information[level]) / costs[level])


def _within_reach(unit: Tensor, anchors: Tensor) -> Tensor:
    """Draw each point back towards its anchor, if it is too far from it."""
    distance = (unit - anchors).square().sum(1, keepdim=True).clamp_min(_REACH**2).sqrt()
    return torch.lerp(anchors, unit, _REACH / distance)
