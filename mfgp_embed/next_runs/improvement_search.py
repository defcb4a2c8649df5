"""The goals that seek a design: where to run by expected improvement, and at what level."""

import math
from collections.abc import Mapping

import torch
from scipy.stats import norm, qmc
from torch import Tensor

from mfgp_embed.next_runs.improvement import Aim, Front
from mfgp_embed.next_runs.processes import SMALLEST_VARIANCE, Planned, Process
from mfgp_embed.next_runs.search import Search

# These set the time of a call: points that climb, evaluations for a climb, and the rows kept of a long table.
_STARTS, _EVALUATIONS, _MOST_LISTED = 4, 25, 1024
# The ways that the pending runs might turn out, by the number of objectives. Each has a front of its own, whose cells
# multiply with that number.
_SCENARIOS = {1: 64, 2: 16, 3: 16, 4: 8, 5: 4}
# The next three are in standard deviations of the outputs. Until a run is feasible, gains count from this far below
# the worst run, so that the chance of being feasible decides.
_BELOW_WORST = 3.0
# The reference point lies below the front by a share of its extent, and by no less than this.
_FRONT_SHARE, _LEAST_MARGIN = 0.1, 0.3
# A run is not worth its cost if it promises less than the first gain. Within `_NEAR` of the ranges from another run it
# must promise the second, and a share of the noise.
_LEAST_GAIN, _LEAST_NEAR_GAIN, _NOISE_SHARE, _NEAR = 5e-4, 2e-3, 0.25, 0.01
# A gain in volume is a gain in one objective times a width in each other, which is about this along a filled front.
_FRONT_STEP = 0.05
# A cheap run that explains less than this share of the top level's variance changes no decision, whatever it costs.
_LEAST_EXPLAINED = 0.005


class Improver:
    """Picks up to `count` runs in turn, each for what it adds to the expected best feasible result of those pending.

    :ivar feasible: whether some top-level run within the bounds is feasible.
    """

    def __init__(self, search: Search, count: int) -> None:
        self._search, self._goal, self._kept = search, search.goal, _MOST_LISTED + count
        goal, values = search.goal, search.known(search.runs)[0]
        merits, allowed = goal.merits(values), search.box.holds_runs(search.runs) & (goal.violation(values) == 0)
        at_top = search.levels[search.succeeded] == search.top
        # What is hoped for has the top-level values that are fitted to cheap runs too. It decides a run's level.
        self._best, self._hoped = (merits[goal.leaders(values, rows)] for rows in (allowed & at_top, allowed))
        self.feasible, self._reference = bool(len(self._best)), merits.amin(0) - _BELOW_WORST
        if self.feasible:  # Cheap runs may show a part of the front that no top-level run has reached.
            least, most = torch.cat([self._best, self._hoped]).aminmax(dim=0)
            self._reference = least - (_FRONT_SHARE * (most - least)).clamp_min(_LEAST_MARGIN)
        for k, (name, aim) in enumerate(goal.aims.items()):
            if name in goal.limits:
                self._reference[k].clamp_(min=min(map(aim.merit, goal.limits[name])))
        self._pool = search.pool(values, count) if search.table is None else search.table

    def pick(self, costs: Mapping[int, float]) -> tuple[Tensor, int, bool] | None:
        """The best new design if there is one, its level among those of `costs`, and whether it is worth running."""
        search, aims, pending = self._search, self._goal.aims, self._search.pending[0]
        # For the place of a run, pending ones count as known at the top level, or a cheap one would be picked twice.
        self._known = [Planned(search.processes[name], pending, search.top, False) for name in self._goal.judged]
        scenarios = _SCENARIOS[len(aims)] if len(pending) else 1
        shares = qmc.LatinHypercube(len(self._known) * len(pending), rng=search.rng).random(scenarios)
        self._surprises = pending.new_tensor(norm.ppf(shares)).T.view(len(self._known), len(pending), scenarios)
        self._front = self._with_pending(self._best)
        x, scores = self._ranked(self._pool, max(costs))
        if search.table is not None and len(x) > self._kept:
            self._pool = x[: self._kept]
        elif search.table is None and len(x):
            x, scores = self._ranked(search.maximize(self._score, x[:_STARTS], _EVALUATIONS), max(costs))
        if not len(x):
            return None
        width = _FRONT_STEP ** (len(aims) - 1)
        least = _LEAST_GAIN * width if self.feasible else 0.0
        if search.taken(x[:1], _NEAR) >= 0:
            noise = math.prod(search.processes[name].noise_sd for name in aims)
            least = max(_LEAST_NEAR_GAIN * width, _NOISE_SHARE * noise)
        taken = search.taken(x[:1])
        level = self._level(x[:1], {level: cost for level, cost in costs.items() if level > taken})
        return x[0], level, float(scores[0].exp()) >= least

    def _with_pending(self, merits: Tensor) -> Front:
        """The front of `(n, M)` merits, with the pending runs in the scenarios in which they are feasible."""
        x, merits = self._search.pending[0], merits.expand(self._surprises.shape[-1], -1, -1)
        if len(x := x[self._search.box.holds_runs(x)]):
            values = self._outlook(x)[0].transpose(0, 1)
            feasible = self._goal.violation(values)[..., None] == 0
            merits = torch.cat([merits, self._goal.merits(values).where(feasible, self._reference)], 1)
        return Front(self._goal.aims.values(), merits, self._reference)

    def _outlook(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """`(m, scenarios, K)` means and `(m, 1, K)` standard deviations, once the pending runs are known."""
        means, variances = [], []
        for name, known, surprises in zip(self._goal.judged, self._known, self._surprises, strict=True):
            points = known.process.at(x, self._search.top)
            moves, variance = known.revealed(points)
            means.append(points.mean[:, None] + moves @ surprises)
            # What the process leaves out can make a run break a limit, but is no gain to seek.
            variances.append(variance + known.process.left_out * (name not in self._goal.aims))
        return torch.stack(means, -1), torch.stack(variances, -1).sqrt().unsqueeze(1)

    def _score(self, x: Tensor, blur: float = 0.0) -> Tensor:
        """The log expected gain, which is nothing if the run fails or breaks a limit."""
        search, (mean, sd) = self._search, self._outlook(x)
        sd = sd.hypot(sd.new_tensor(blur))
        each = self._front.log_sum(Aim.log_improvement, mean, sd) + search.log_feasible(mean, sd)
        return each.logsumexp(1) - math.log(each.shape[1]) + search.log_success(x, search.top)

    def _ranked(self, x: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """The designs that are new at a level and their scores, the best first. Unsafe ones are a last resort."""
        allowed = self._search.safe(x, self._search.taken(x) < level)
        scores = torch.cat([self._score(rows) for rows in x.split(_MOST_LISTED)]).nan_to_num(-torch.inf)
        scores, order = scores[allowed].sort(descending=True, stable=True)
        return x[allowed][order], scores

    def _level(self, x: Tensor, costs: Mapping[int, float]) -> int:
        """Of the cheaper levels that pay, the one that tells most per unit cost at the `(1, D)` design; else the top.

        Only a top-level run secures an improvement. A cheaper one pays by sparing that run where it would have
        brought none. So it must cost less than that run times the chance of none, times the share of the top level's
        variance that it would explain. Each output counts by its chance of being the reason.

        That improvement is on the best that any run has shown. While the best top-level run is weak, almost every
        design would improve on it, although a later run will make that gain worthless.
        """
        if len(costs) == 1:
            return max(costs)
        search, top, objectives, outlook = self._search, self._search.top, len(self._goal.aims), self._outlook(x)
        gain = self._with_pending(self._hoped).log_sum(Aim.log_chance, *outlook)[0].exp()
        within = self._goal.log_within(*outlook)[0].exp()
        doubts = (1 - within.mean(0)).clamp_min(SMALLEST_VARIANCE)
        doubts[:objectives] += (1 - gain.mean()).clamp_min(0) / objectives
        explained = torch.stack([self._explained(known.process, x) for known in self._known])
        success = torch.cat([search.log_success(x, level) for level in range(top + 1)]).exp()
        information = -success * (doubts @ torch.log1p(-explained.clamp_max(1 - SMALLEST_VARIANCE)))
        if top in costs:
            share = doubts @ explained / doubts.sum()
            spared = (1 - (gain * within.prod(-1)).mean()) * share * (share > _LEAST_EXPLAINED) * costs[top]
            costs = {level: cost for level, cost in costs.items() if level < top and cost < spared[level]} or {top: 1.0}
        return max(reversed(list(costs)), key=lambda level: float(information[level]) / costs[level])

    def _explained(self, process: Process, x: Tensor) -> Tensor:
        """`(L,)` the share of the top level's variance at this design that a run at each level would explain."""
        levels = torch.arange(self._search.top + 1, device=x.device)
        points = process.at(x.expand(len(levels), -1), levels)
        moves, variance = Planned(process, *self._search.pending).revealed(points)
        with_top = process.covariance(points, points)[-1] - moves @ moves[-1]
        return with_top.square() / (variance[-1] * (variance + points.noise))
