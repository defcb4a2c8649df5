"""The goals that seek a design: where to run by expected improvement, and at what level."""

import math
from collections.abc import Mapping

import torch
from scipy.stats import norm, qmc
from torch import Tensor

from mfgp_embed.next_runs.front import Front, Moments, non_dominated
from mfgp_embed.next_runs.planned_runs import Pick, Plan, Planned, remaining
from mfgp_embed.next_runs.search import SMALLEST_VARIANCE, Process, Search, blurred
from mfgp_embed.surrogate.averaged import Points

# These set the time of a call: points that climb, evaluations for a climb, and the rows kept of a long table.
_STARTS, _EVALUATIONS, _MOST_LISTED = 4, 25, 1024
# The ways that the earlier picks of a batch might turn out, by the number of objectives. Each has a front of its own,
# whose cells multiply with that number.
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
# A new design can only come next to the best cheap run. It counts as good as that within this many standard deviations.
_AS_GOOD = 0.01


class Improver:
    """Picks one run after another, each for what it adds to the expected best feasible result of the batch.

    :ivar feasible: whether some top-level run within the bounds is feasible.
    """

    def __init__(self, search: Search, plan: Plan) -> None:
        self._search, self._plan, runs, count = search, plan, search.runs, plan.count
        # For the place of a run, earlier picks count as known at the top level, or a cheap one would be picked twice.
        self._known = {name: Planned(search.processes[name], noisy=False) for name in search.goal.judged}
        scenarios = _SCENARIOS[len(search.aims)]
        self._surprises = {
            name: runs.new_tensor(norm.ppf(qmc.LatinHypercube(count, rng=search.rng).random(scenarios)).T)
            for name in self._known
        }
        fitted = search.known(runs)
        merits, at_top = search.merits(fitted), search.levels[search.succeeded] == search.top
        allowed = search.box.holds_runs(runs) & (search.violation(fitted) == 0)
        best, hoped = (merits[rows][non_dominated(merits[rows])] for rows in (allowed & at_top, allowed))
        self.feasible = bool(len(best))
        # Cheap runs may show a part of the front that no top-level run has reached, and that part must count too.
        reference = self._reference(torch.cat([best, hoped]) if self.feasible else best, merits)
        # The second front has the top-level values that are fitted to cheap runs too. It decides a run's level.
        self._front, self._hoped = (Front(search.aims, each, reference) for each in (best, hoped - _AS_GOOD))

        self._pool = search.pool(fitted, count) if search.table is None else search.table
        if len(self._pool) > (most := _MOST_LISTED + count):
            scores = torch.cat([self._score(rows) for rows in self._pool.split(_MOST_LISTED)])
            scores[~plan.is_open(self._pool, search.top)] = -torch.inf
            self._pool = self._pool[scores.argsort(descending=True)[:most]]
        self._pool_points = self._at(self._pool)

    def pick(self, costs: Mapping[int, float]) -> tuple[Pick, bool] | None:
        """The best next run at any level that `costs` has, and whether it is worth running; None if none is new."""
        search, level = self._search, max(costs)
        x, scores = self._ranked(self._pool, self._score(self._pool, self._pool_points), level)
        if len(x) and search.table is None:
            x = search.maximize(self._score, x[:_STARTS], _EVALUATIONS)
            x, scores = self._ranked(x, self._score(x), level)
        if not len(x):
            return None
        width = _FRONT_STEP ** (len(search.aims) - 1)
        least = _LEAST_GAIN * width if self.feasible else 0.0
        if self._plan.has_near(x[0], _NEAR):
            noise = math.prod(float(search.processes[name].noise[-1].sqrt()) for name in search.aims)
            least = max(_LEAST_NEAR_GAIN * width, _NOISE_SHARE * noise)
        costs = {level: cost for level, cost in costs.items() if self._plan.is_open(x[:1], level)}
        return (x[0], self._level(x[:1], costs)), float(scores[0].exp()) >= least

    def add(self, x: Tensor) -> None:
        """Allow for a run of the design `(D,)` x."""
        search = self._search
        for known in self._known.values():
            known.add(x, search.top)
        if search.box.holds_runs(x[None]):
            outlook = self._outlook(self._at(x[None]))
            for front in (self._front, self._hoped):
                front.add(search.merits(outlook)[0], search.violation(outlook)[0] == 0)

    def _reference(self, best: Tensor, merits: Tensor) -> Tensor:
        """`(M,)` the merits that a run must pass to count. A limit on an objective raises its entry."""
        reference = merits.amin(0) - _BELOW_WORST
        if len(best):
            reference = best.amin(0) - (_FRONT_SHARE * (best.amax(0) - best.amin(0))).clamp_min(_LEAST_MARGIN)
        for k, (name, aim) in enumerate(self._search.aims.items()):
            if name in self._search.limits:
                reference[k] = reference[k].maximum(aim.merit(merits.new_tensor(self._search.limits[name])).min())
        return reference

    def _ranked(self, x: Tensor, scores: Tensor, level: int) -> tuple[Tensor, Tensor]:
        """The new designs and their scores, the best first. Unsafe ones are left out if any other is left."""
        allowed, scores = self._search.safe(x, self._plan.is_open(x, level)), scores.nan_to_num(-torch.inf)
        order = scores[allowed].argsort(descending=True, stable=True)
        return x[allowed][order], scores[allowed][order]

    def _at(self, x: Tensor) -> dict[str, Points]:
        return {name: known.process.at(x, self._search.top) for name, known in self._known.items()}

    def _outlook(self, points: Mapping[str, Points]) -> Moments:
        """`(m, scenarios)` means and `(m, 1)` standard deviations, once the earlier picks are known."""
        found = {}
        for name, known in self._known.items():
            revealed = known.revealed(points[name])
            mean = points[name].mean[:, None]
            if revealed.shape[1]:  # until then, one scenario stands for all
                mean = mean + revealed @ self._surprises[name][: revealed.shape[1]]
            # What the process leaves out can make a run break a limit, but is no gain to seek.
            left_out = 0.0 if name in self._search.aims else self._search.processes[name].left_out
            found[name] = mean, remaining(known.process.variance(points[name]) + left_out, revealed).sqrt()[:, None]
        return found

    def _score(self, x: Tensor, points: Mapping[str, Points] | None = None, blur: float = 0.0) -> Tensor:
        """The log expected gain, which is nothing if the run fails or breaks a limit."""
        search, outlook = self._search, blurred(self._outlook(points or self._at(x)), blur)
        each = self._front.log_gain(outlook) + search.log_feasible(outlook)
        return each.logsumexp(1) - math.log(each.shape[1]) + search.log_success(x, search.top)

    def _level(self, x: Tensor, costs: Mapping[int, float]) -> int:
        """Of the cheaper levels that pay, the one that tells most per unit cost at the `(1, D)` design; else the top.

        Only a top-level run secures an improvement. A cheaper one pays by sparing that run where it would have
        brought none. So it must cost less than that run times the chance of none, times the share of the top level's
        variance that it would explain. Each output counts by its chance of being the reason.

        That improvement is on the best that any run has shown. While the best top-level run is weak, almost every
        design would improve on it, although a later run will make that gain worthless.
        """
        search, top, outlook = self._search, self._search.top, self._outlook(self._at(x))
        gain = self._hoped.chance(outlook)
        chance = float((gain * search.log_feasible(outlook).exp()).mean())
        doubts = [(name, (1 - gain.mean()) / len(search.aims)) for name in search.aims]
        doubts += [(name, 1 - within.exp().mean()) for name, within in search.log_within(outlook).items()]
        weights = torch.stack([doubt for _, doubt in doubts]).clamp_min(SMALLEST_VARIANCE)
        explained = torch.stack([self._explained(search.processes[name], x) for name, _ in doubts])
        success = torch.cat([search.log_success(x, level) for level in range(top + 1)]).exp()
        information = -success * (weights @ torch.log1p(-explained.clamp_max(1 - SMALLEST_VARIANCE)))
        if top in costs:
            share = weights @ explained / weights.sum()
            spared = (1 - chance) * share * (share > _LEAST_EXPLAINED) * costs[top]
            costs = {level: cost for level, cost in costs.items() if level < top and cost < spared[level]} or {top: 1.0}
        return max(reversed(list(costs)), key=lambda level: float(information[level]) / costs[level])

    def _explained(self, process: Process, x: Tensor) -> Tensor:
        """`(L,)` the share of the top level's variance at this design that a run at each level would explain."""
        planned, top = self._plan.planned[process], self._search.top
        points = process.at(x.expand(top + 1, -1), torch.arange(top + 1, device=x.device))
        revealed = planned.revealed(points)
        covariance = process.covariance(points, points) - revealed @ revealed.mT
        variance = covariance.diagonal().clamp_min(SMALLEST_VARIANCE)
        return covariance[top].square() / (variance[top] * (variance + points.noise))
