"""Which design should I build? With several objectives, which designs are on the Pareto front?"""

import math
from collections.abc import Mapping, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.errors import SettingsError, warn
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.next_runs.goal import Goal, SearchWarning, read_goal
from mfgp_embed.next_runs.improvement import non_dominated
from mfgp_embed.next_runs.search import SAME, Search
from mfgp_embed.surrogate.estimator import Interval, MultiFidelityGP

# A design is judged by its mean merit less this many standard deviations, so that a guess must be clearly better
# than a run to displace it.
_CAUTION = 1.0
# A design needs this share of the best chance of being feasible that any has. A climb adds the log chance to the merit
# with this weight, which stops it about two standard deviations inside a limit.
_CHANCE, BARRIER = 0.9, 3.0
# Of the smooth minimum over the objectives, each in units of the front's extent.
_SHARPNESS = 30.0
# A run is preferred to a design that is better by less than this many standard deviations of the output.
_RUN_BONUS = 1e-3
_STARTS, _FRONT_STARTS, _EVALUATIONS = 4, 16, 40
# A design is a trade-off against another only if it leads in some objective by more than this many standard deviations
# of the model's error, or by more than this share of its largest loss.
_ERRORS, _LEAST_TRADE = 2.0, 0.1
_MOST_ROWS, _SAMPLES = 40, 1000


@torch.inference_mode(False)  # the search needs autograd, whatever mode the caller is in
@torch.no_grad()
def recommend(
    model: MultiFidelityGP,
    goal: str | Mapping[str, str],
    *,
    output: str | int | None = None,
    constraints: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    input_constraints: Sequence[Mapping[str, Any]] | None = None,
    candidates: pd.DataFrame | None = None,
    failed: pd.DataFrame | None = None,
    fidelity: str = "fidelity",
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """The design that the model trusts to be best, or with several objectives up to 40 designs of the Pareto front.

    The arguments are those of `suggest`.

    :return: a row per design, the best in the first objective first: the inputs; for each output of the goal its
        top-level `NAME_mean`, `NAME_sd` and 95% interval `NAME_lower` to `NAME_upper`; `chance_feasible`; with several
        objectives `chance_on_front`, that it is feasible and no other row dominates it; and `confirmed`, whether it
        has been run at the top level. Such a design has its run's own values, unless the runs are noisy.

    Example::

        front = recommend(model, {"lift": "maximize", "drag": "minimize"})
    """
    wanted = read_goal(goal, output, constraints, model.output_names_, model.curves_)
    if not wanted.aims:
        raise SettingsError("A recommendation needs an output to minimize, maximize or bring to a target.")
    check_names(model.input_names_, wanted)
    search = Search(model.fit_, wanted, bounds, input_constraints, candidates, failed, fidelity, random_state)
    x, confirmed = _contenders(search)
    mean, sd = search.known(x)
    rows = _best(search, mean, sd, _RUN_BONUS * confirmed[:, None] - _optimism(search, x, mean))
    rows = rows[search.goal.merits(mean)[rows, 0].argsort(descending=True)]
    x, confirmed, mean, sd = (each[rows] for each in (x, confirmed, mean, sd))

    fit, points, added = search.fit, search.to_frame(x, torch.full_like(rows, search.top)), {}
    intervals = fit.mixed(lambda m: torch.column_stack([m.mean, m.sd, m.quantiles(ENDS)]), fit.points(points), fit.top)
    for name in wanted.outputs:
        own = search.processes[name].exact(x).cpu().numpy()
        interval = intervals.reshape(len(x), -1, len(Interval._fields))[:, model.output_names_.index(name)]
        for part, predicted in zip(Interval._fields, interval.T, strict=True):
            added[f"{name}_{part}"] = np.where(np.isnan(own), predicted, 0.0 if part == "sd" else own)
    added["chance_feasible"] = chance = search.log_feasible(mean, sd).exp().cpu().numpy()
    if len(wanted.aims) > 1:
        added["chance_on_front"] = _chance_on_front(search, x, mean, sd)
    if chance.max() < 0.5:
        warn(f"No design is likely to meet the constraints. The best chance is {chance.max():.0%}.", SearchWarning)
    return points.assign(**added, confirmed=confirmed.cpu().numpy())


def check_names(inputs: Sequence[str], goal: Goal) -> None:
    """Refuse an input that has the name of a column that a recommendation adds."""
    further = [f"{word}{end}" for word in ("quantile", "reliability") for end in ("", "_lower", "_upper")]
    parts = [*Interval._fields, *["scatter", *further] * goal.scatters]
    added = {"crash_probability"} if goal.scatters else {"chance_feasible", "chance_on_front", "confirmed"}
    added |= {f"{name}_{part}" for name in goal.outputs for part in parts}
    for name in added.intersection(inputs) if goal.aims else ():
        raise SettingsError(f"The input {name!r} has the name of a column of the recommendation. Rename it.")


def nearness(merits: Tensor, ideal: Tensor, weights: Tensor) -> Tensor:
    """A smooth Chebyshev scalarisation of `(..., M)` merits: their largest weighted shortfall, negated."""
    return -(_SHARPNESS * weights * (ideal - merits)).logsumexp(-1) / _SHARPNESS


def _cautious(search: Search, mean: Tensor, sd: Tensor) -> Tensor:
    return search.goal.merits(mean) - _CAUTION * sd[..., : len(search.goal.aims)]


def _optimism(search: Search, x: Tensor, mean: Tensor) -> Tensor:
    """`(m, objectives)` the merit that an untried design owes to a run beside it, and that `predict` would not show."""
    processes = [search.processes[name] for name in search.goal.judged]
    shifts = torch.stack([each.shift(x, search.top)[0] * each.exact(x).isnan() for each in processes], -1)
    return (search.goal.merits(mean) - search.goal.merits(mean - shifts)).clamp_min(0)


def _contenders(search: Search) -> tuple[Tensor, Tensor]:
    """`(m, D)` designs that might be recommended, and `(m,)` whether each has been run at the top level."""
    box, runs, x = search.box, search.runs, search.table
    if x is None:
        allowed = runs[box.holds(runs, rounded=True)]
        x = torch.cat([allowed, _optimized(search, torch.cat([allowed, search.pool(search.known(runs)[0])]))])
    x, done = x.unique(dim=0), runs[(search.levels[search.succeeded] == search.top) & box.holds_runs(runs)]
    confirmed = (torch.cdist(box.to_unit(x), box.to_unit(done), p=torch.inf) < SAME).any(1)
    safe = search.safe(x, torch.ones_like(confirmed), exempt=confirmed)
    return x[safe], confirmed[safe]


def _best(search: Search, mean: Tensor, sd: Tensor, bonus: Tensor | float = 0.0) -> Tensor:
    """The row of the best design among those that are likely to be feasible, or rows spread along their front."""
    merits, errors = _cautious(search, mean, sd) + bonus, sd[:, : len(search.goal.aims)]
    log_chance = search.log_feasible(mean, sd)
    rows = (log_chance >= log_chance.max() + math.log(_CHANCE)).nonzero()[:, 0]
    rows = rows[non_dominated(merits[rows])]
    rows, kept = rows[merits[rows].sum(1).argsort(descending=True, stable=True)], []
    while len(rows):
        kept.append(int(rows[0]))
        lead = merits[rows] - merits[rows[0]]
        unreal = (_ERRORS * errors[rows].hypot(errors[rows[0]])).minimum(-_LEAST_TRADE * lead.amin(1, keepdim=True))
        rows = rows[(lead > unreal + _RUN_BONUS).any(1)]
    # The best in each merit come first, and then each time the farthest from those chosen.
    scaled = merits[kept] / (merits[kept].amax(0) - merits[kept].amin(0)).clamp_min(1e-12)
    spread = list(dict.fromkeys(scaled.argmax(0).tolist()))
    while len(spread) < _MOST_ROWS and (apart := torch.cdist(scaled, scaled[spread]).amin(1)).max() > 0.5 / _MOST_ROWS:
        spread.append(int(apart.argmax()))
    return rows.new_tensor(kept)[spread]


def _optimized(search: Search, pool: Tensor) -> Tensor:
    """Designs that maximise the cautious merit, or scalarisations of several, starting from `pool`."""

    def value(x: Tensor, ideal: Tensor, weights: Tensor, blur: float) -> Tensor:
        mean, sd = search.moments(x)
        chance = search.log_feasible(mean, sd.hypot(sd.new_tensor(blur))) + search.log_success(x, search.top)
        return nearness(_cautious(search, mean, sd), ideal, weights) + BARRIER * chance

    def climbed(starts: Tensor, ideal: Tensor, weights: Tensor) -> Tensor:
        return search.maximize(partial(value, ideal=ideal, weights=weights), starts, _EVALUATIONS)

    def front(x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        rows = _best(search, *(moments := search.moments(x)))
        merits = _cautious(search, *moments)[rows]
        return x[rows], merits, (merits.amax(0) - merits.amin(0)).clamp_min(0.1)

    count, blur = len(search.goal.aims), search.blurs(pool)[0]
    if count == 1:
        ideal, weights = pool.new_zeros(1), pool.new_ones(1)
        starts = pool[value(pool, ideal, weights, blur).argsort(descending=True)[:_STARTS]]
        return torch.cat([pool, climbed(starts, ideal, weights)])
    _, merits, extent = front(pool)
    shares = np.vstack([np.eye(count) + 0.01, search.rng.dirichlet(np.ones(count), _FRONT_STARTS)])
    ideal, weights = merits.amax(0) + extent / 2, pool.new_tensor(shares) / extent
    starts = pool[value(pool, ideal, weights[:, None], blur).argmax(1)]
    # Points of the pool fill the gaps between those climbs. Each then climbs in all its merits at once.
    x, merits, extent = front(torch.cat([pool, climbed(starts, ideal, weights)]))
    return climbed(x, merits, 1 / extent)


def _chance_on_front(search: Search, x: Tensor, mean: Tensor, sd: Tensor) -> np.ndarray:
    """`(m,)` the share of joint samples in which a design is feasible and no other feasible one dominates it."""
    errors = []
    for process in map(search.processes.__getitem__, search.goal.judged):
        points = process.at(x, search.top)
        variances, axes = torch.linalg.eigh(process.covariance(points, points))
        normal = x.new_tensor(search.rng.standard_normal((_SAMPLES, len(x))))
        errors.append(normal * variances.clamp_min(1e-30).sqrt() @ axes.T)
    samples = mean + sd * torch.stack([each / each.std(0) for each in errors], -1)
    feasible = search.goal.violation(samples) == 0
    on_front = non_dominated(search.goal.merits(samples).where(feasible[..., None], -torch.inf)) & feasible
    return on_front.mean(0, dtype=x.dtype).cpu().numpy()
