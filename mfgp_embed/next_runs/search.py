"""A fitted model, a goal and a space, checked and made ready for a search."""

import math
from collections.abc import Callable, Sequence
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.special import log_ndtr

from mfgp_embed.data.categories import with_codes
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.crashes import CrashModel
from mfgp_embed.next_runs.front import Moments
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.next_runs.interpolant import Interpolant, has_output
from mfgp_embed.next_runs.maximization import TRUST_RADIUS, Neighbourhood
from mfgp_embed.next_runs.plateau import off_plateau
from mfgp_embed.next_runs.processes import whole_curve
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.next_runs.tables import as_table, merge_labels, read_designs
from mfgp_embed.surrogate.averaged import AveragedProcess
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

# Standardised variances below this are rounding.
SMALLEST_VARIANCE = 1e-10
# Time is in proportion to the draws. The search holds a few thousand rows of draws x runs, so a large table gets fewer.
_FEWEST_DRAWS, _DRAWS_TIMES_RUNS = 4, 24_000
# Points that a search starts from, and that are predicted at a time.
_POOL = 256
# With many inputs no fresh point comes near the best runs, so half of the pool starts this near to this many of them.
_NEARBY_SD, _BEST_RUNS = 0.1, 8
# A discrete space of at most this many designs is searched in full.
_MOST_ENUMERATED = 1024
# A design is avoided if its chance of running is below this share of the chance at the safest run.
_LEAST_SUCCESS = 0.5
# Where the model is sure of a constrained output, its limit is a cliff that a climb cannot follow. So climbs first
# pretend that no standard deviation is below each of these in turn.
_BLURS = (0.1, 0.02, 0.003)
# In standardised units: what stands for an open limit, and for the standard deviation of an exact run. A limit is
# widened by the third, so that a run that lies exactly on it is surely feasible.
_OPEN, _EXACT_SD, _ROUNDING = 1e30, 1e-14, 1e-12

Process = AveragedProcess | Interpolant


class Search:
    """What `suggest` and `recommend` share. Designs are raw, and `aims` and `limits` are standardised.

    :ivar fit: the one given, but for an output that is cut off at its limit.
    :ivar table: `(m, D)` the designs to choose from, or None if they are too many to list.
    :ivar x: `(n, D)` every run, at `levels`, with those that did not fail marked in `succeeded`.
    :ivar runs: those of them that did not fail.
    :ivar pending: the inputs and levels of the runs under way.
    :ivar lacks: `(L, D)` the inputs that each level lacks.
    :ivar radius: how far from the nearest run a design may lie, in the unit cube.
    :ivar processes: by name, of the goal's outputs.
    :ivar to_learn: those, and the processes of the goal's curves.
    """

    most_draws, interpolates = 24, True

    @torch.no_grad()
    def __init__(
        self,
        fit: Fit,
        goal: Goal,
        bounds: Any = None,
        input_constraints: Any = None,
        candidates: Any = None,
        failed: Any = None,
        fidelity: str = "fidelity",
        random_state: Any = 0,
        pending: Any = None,
    ) -> None:
        data, self.goal, self.top, self.radius = fit.data, goal, fit.top, TRUST_RADIUS
        try:
            self.rng = np.random.default_rng(random_state)
        except (TypeError, ValueError):
            raise SettingsError(f"Bad seed {random_state!r}: give a whole number, 0 or more.") from None
        self.lacks = data.x.new_zeros(self.top + 1, data.x.shape[1]).bool() if data.lacks is None else data.lacks
        given = {"candidates": (candidates, ""), "failed runs": (failed, fidelity), "pending runs": (pending, fidelity)}
        labels, [(listed, _), (failed_x, failed_levels), self.pending] = _read_tables(data, given)
        runs = _filled(data, data.x.masked_fill(self.lacks[data.levels], torch.nan))
        self.x, self.levels = torch.cat([runs, failed_x]), torch.cat([data.levels, failed_levels])
        known = torch.cat([runs, listed])
        self.box = box = SearchBox(data.input_names, known, bounds, input_constraints, labels, data.conditions)
        self.table = box.every_design(_MOST_ENUMERATED) if candidates is None else listed[box.holds_runs(listed)]
        if self.table is not None and not len(self.table):
            kind = "design" if candidates is None else "candidate"
            raise SettingsError(f"No {kind} is within the bounds and meets the input constraints.")

        limits = {}
        for name, ends in goal.limits.items():
            fit, *limits[name] = off_plateau(fit, name, *ends)
        self.fit, draws = fit, min(max(_DRAWS_TIMES_RUNS // len(data.x), _FEWEST_DRAWS), self.most_draws)
        self.processes = {name: Interpolant(fit, name, draws, self.box, self.interpolates) for name in goal.outputs}
        curves = [curve for curve in fit.curves if curve.name in goal.curves]
        self.to_learn: list[Process] = [*self.processes.values()]
        self.to_learn += [group for curve in curves for group in whole_curve(curve, draws)]
        self.aims = {
            name: aim if aim.target is None else aim._replace(target=self._standardised(name, aim.target))
            for name, aim in goal.aims.items()
        }
        self.limits = {
            name: (self._standardised(name, lower) - _ROUNDING, self._standardised(name, upper) + _ROUNDING)
            for name, (lower, upper) in limits.items()
        }

        needed = goal.judged if goal.aims else [*goal.outputs, *goal.curves]
        present = torch.stack([has_output(fit, name) for name in needed], 1)
        # An output that no run of a level has is not computed at that level, so its absence is no crash.
        expected = torch.stack([present[data.levels == level].any(0) for level in range(self.top + 1)])[data.levels]
        succeeded = (present | ~expected).all(1) & data.y.isfinite().any(1)
        succeeded = succeeded if succeeded.any() else present.any(1)
        self.succeeded = torch.cat([succeeded, succeeded.new_zeros(len(failed_x))])
        self.crashes = None if self.succeeded.all() else CrashModel(self.box, self.x, self.levels, ~self.succeeded)
        self.runs = self.x[self.succeeded]

    def to_frame(self, x: Tensor, levels: list[int]) -> pd.DataFrame:
        """Runs at these levels as users see them, with no value for an input that the level lacks."""
        frame = self.box.to_frame(x)
        for name, lacking in zip(frame.columns, self.lacks[levels].T.cpu().numpy(), strict=True):
            frame[name] = frame[name].mask(lacking)
        return frame

    def _standardised(self, name: str, value: float) -> float:
        if math.isinf(value):
            return math.copysign(_OPEN, value)
        standard = self.processes[name].standardised(self.x.new_tensor(value))
        return float(standard.nan_to_num(-_OPEN).clamp(-_OPEN, _OPEN))

    def moments(self, x: Tensor, names: Sequence[str] = ()) -> Moments:
        """`(m,)` at the top level, by default of the outputs that are judged."""
        found = {}
        for name in names or self.goal.judged:
            process = self.processes[name]
            chunks = (process.at(rows, self.top) for rows in x.split(_POOL))
            mean, variance = torch.cat([torch.stack([each.mean, process.variance(each)]) for each in chunks], 1)
            found[name] = mean, (variance + process.left_out).clamp_min(SMALLEST_VARIANCE).sqrt()
        return found

    def known(self, x: Tensor) -> Moments:
        """As `moments`, but a design with an exact run has that run's values, and no uncertainty."""
        found = {}
        for name, (mean, sd) in self.moments(x).items():
            own = self.processes[name].exact(x)
            found[name] = mean.where(own.isnan(), own), sd.where(own.isnan(), _EXACT_SD)
        return found

    def blurs(self, x: Tensor) -> list[float]:
        """The least standard deviations for the stages of a climb from x, of which the last is 0."""
        moments = self.moments(x) if self.limits else {}
        sharpest = min((float(moments[name][1].min()) for name in self.limits), default=math.inf)
        return [blur for blur in _BLURS if blur > 2 * sharpest] + [0.0]

    def maximize(self, score: Callable[..., Tensor], starts: Tensor, evaluations: int) -> Tensor:
        """Designs from climbs of `score(x, blur=...)` within the trust region, with the starts among them."""
        stages = [partial(score, blur=blur) for blur in self.blurs(starts)]
        return Neighbourhood(self.box, starts, self.runs, self.radius).maximize(stages, evaluations)

    def merits(self, moments: Moments) -> Tensor:
        """`(..., objectives)` of the means. Higher is better."""
        return torch.stack([aim.merit(moments[name][0]) for name, aim in self.aims.items()], -1)

    def violation(self, moments: Moments) -> Tensor:
        """How far the means lie outside the limits, in all."""
        total = torch.zeros_like(next(iter(moments.values()))[0])
        for name, ends in self.limits.items():
            total = total + (moments[name][0] - moments[name][0].clamp(*ends)).abs()
        return total

    def log_within(self, moments: Moments) -> dict[str, Tensor]:
        """The log probability that each constrained output keeps to its limits."""
        return {name: _log_between(*moments[name], *ends) for name, ends in self.limits.items()}

    def log_feasible(self, moments: Moments) -> Tensor:
        """The log probability that all of them do."""
        return sum(self.log_within(moments).values(), torch.zeros_like(next(iter(moments.values()))[0]))

    def log_success(self, x: Tensor, level: int) -> Tensor:
        """`(m,)` the log probability that the simulator does not fail."""
        return x.new_zeros(len(x)) if self.crashes is None else self.crashes.log_success(x, level)

    def safe(self, x: Tensor, allowed: Tensor, exempt: Tensor | bool = False) -> Tensor:
        """The `(..., m)` mask `allowed`, less designs near where the simulator fails, unless it has no others."""
        if self.crashes is None:
            return allowed
        chance = self.log_success(x, self.top) - self.log_success(self.runs, self.top).max()
        safe = allowed & (((chance >= math.log(_LEAST_SUCCESS)) & self.crashes.clear(x)) | exempt)
        return safe if safe.any() else allowed

    def pool(self, moments: Moments, extra: int = 0) -> Tensor:
        """Designs to start searches from: like the runs, uniform to reach any gaps, and near the best runs.

        :param moments: at the runs that succeeded.
        """
        box, runs, rng = self.box, self.runs, self.rng
        # Runs rank by their best rank in any objective, and those that break a limit come after the others.
        rank = self.merits(moments).argsort(0, descending=True).argsort(0).amin(1)
        order = rank.argsort(stable=True)
        order = order[self.violation(moments)[order].argsort(stable=True)]
        leaders = box.to_unit(runs[order[: _BEST_RUNS * len(self.aims)]]).clamp(0, 1)
        nearby = leaders[torch.arange(_POOL // 2) % len(leaders)]
        steps = runs.new_tensor(rng.normal(0, _NEARBY_SD, nearby.shape))
        nearby = (nearby + steps * ~box.labelled[box.free]).clamp(0, 1)
        count = _POOL // 4 + extra
        fresh = torch.cat([box.like_runs(count, rng), box.sample(count, rng)])
        x = torch.cat([fresh, box.to_raw(nearby)])
        x = box.settle(Neighbourhood(box, x, runs, self.radius).to_raw(box.to_unit(x)))
        allowed = box.holds(x)
        return torch.cat([x[allowed], fresh[~allowed[: len(fresh)]]])


def blurred(moments: Moments, blur: float) -> Moments:
    """With `blur` added to each standard deviation, in quadrature."""
    return {name: (mean, (sd.square() + blur**2).sqrt()) for name, (mean, sd) in moments.items()}


def _read_tables(data: TrainingData, given: dict[str, tuple[Any, str]]) -> tuple[dict, list[tuple[Tensor, Tensor]]]:
    """The model's labels with any new ones, and the inputs and levels of each table and column of levels."""
    tables = [
        read_designs(as_table(table, f"The table of {kind}", data.input_names), data.schema, column)
        for kind, (table, column) in given.items()
    ]
    inputs = pd.concat([frame for frame, _ in tables])
    labels = {name: merge_labels(own, inputs[name].dropna(), own) for name, own in data.categories.items()}
    coded = [(with_codes(frame, labels).to_numpy(float, copy=True), levels) for frame, levels in tables]
    return labels, [(_filled(data, data.x.new_tensor(x)), data.levels.new_tensor(levels)) for x, levels in coded]


def _filled(data: TrainingData, x: Tensor) -> Tensor:
    """Put some of an input's known values in place of NaN. The runs then show how every input is spread."""
    for column, known in enumerate(data.known_values()):
        blank = x[:, column].isnan()
        x[blank, column] = known[torch.linspace(0, len(known) - 1, int(blank.sum())).round().long()]
    return data.with_fillers(x)


def _log_between(mean: Tensor, sd: Tensor, lower: float, upper: float) -> Tensor:
    """log P(lower < N(mean, sd^2) < upper), from the tail in which it does not cancel."""
    if lower == -_OPEN or upper == _OPEN:
        return log_ndtr((upper - mean if lower == -_OPEN else mean - lower) / sd)
    offset, half = (mean - (lower + upper) / 2).abs(), (upper - lower) / 2
    near, far = log_ndtr((half - offset) / sd), log_ndtr((-half - offset) / sd)
    return near + (-(far - near).clamp_max(-torch.finfo(sd.dtype).eps).expm1()).log()
