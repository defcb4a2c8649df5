"""A fitted model, a goal and a space, checked and made ready for a search."""

import math
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor
from torch.special import log_ndtr

from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.levels import index_levels
from mfgp_embed.data.names import find
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.crashes import CrashModel
from mfgp_embed.next_runs.curve_processes import ColumnProcess, Process, whole_curve
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.next_runs.maximization import TRUST_RADIUS, Neighbourhood
from mfgp_embed.next_runs.planned_runs import SMALLEST_VARIANCE
from mfgp_embed.next_runs.ranges import Range, read_labels
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.next_runs.space import Space
from mfgp_embed.surrogate.averaged import AveragedProcess
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.training_data import TrainingData

# Time is in proportion to the draws. The search holds a few thousand rows of draws x runs, so a large table gets fewer.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_RUNS = 24, 4, 24_000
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
# Stands for an open limit, in standardised units.
_OPEN = 1e30

Moments = dict[str, tuple[Tensor, Tensor]]
"""Means and standard deviations by output, in the top level's standardised units."""


class Search:
    """What `suggest` and `recommend` share. Designs are raw, and `aims` and `limits` are standardised.

    :ivar table: `(m, D)` the designs to choose from, or None if they are too many to list.
    :ivar x: `(n, D)` every run, at `levels`, with those that did not fail marked in `succeeded`.
    :ivar lacks: `(L, D)` the inputs that each level lacks.
    :ivar radius: how far from the nearest run a design may lie, in the unit cube.
    :ivar processes: by name, of the goal's outputs.
    :ivar to_learn: those, and the processes of the goal's curves.
    """

    def __init__(
        self,
        model: MultiFidelityGP,
        goal: Goal,
        bounds: Any,
        input_constraints: Any,
        candidates: Any,
        failed: Any,
        fidelity: str,
    ) -> None:
        data, self.radius = model.fit_.data, TRUST_RADIUS
        self.goal, self.labels, self.top, self._fidelity = goal, data.labels, len(data.labels) - 1, fidelity
        self.lacks = data.x.new_zeros(self.top + 1, data.x.shape[1]).bool() if data.lacks is None else data.lacks
        self._known, self._seen = data.known_values(), data.categories
        # Tables are read before the bounds are known, since they widen them.
        self._categories = {name: list(labels) for name, labels in data.categories.items()}
        ranges = dict.fromkeys(data.input_names, Range(0.0, 1.0))
        ranges |= {name: read_labels(name, labels) for name, labels in self._categories.items()}
        self._reader = Space(ranges, None, self._categories, data.x.device)
        failed_x, failed_levels = self.read_runs(failed, "The table of failed runs")
        runs = self._filled(data.x.masked_fill(self.lacks[data.levels], torch.nan))
        self.x, self.levels = torch.cat([runs, failed_x]), torch.cat([data.levels, failed_levels])
        present = torch.stack([_present(data, name) for name in (*goal.outputs, *goal.curves)], 1)
        # An output that no run of a level has is not computed at that level, so its absence is no failure.
        expected = torch.stack([present[data.levels == level].any(0) for level in range(self.top + 1)])[data.levels]
        succeeded = (present | ~expected).all(1) & data.y.isfinite().any(1)
        if not succeeded.any():
            succeeded = present.any(1)
        self.succeeded = torch.cat([succeeded, succeeded.new_zeros(len(failed_x))])

        listed = None if candidates is None else self._reader.from_frame(candidates, "The table of candidates")
        known = runs if listed is None else torch.cat([runs, listed])
        self.box = SearchBox(data.input_names, known, bounds, input_constraints, self._categories)
        self.table = self.box.every_design(_MOST_ENUMERATED) if listed is None else listed[self.box.holds_runs(listed)]
        if self.table is not None and not len(self.table):
            kind = "design" if listed is None else "candidate"
            raise SettingsError(f"No {kind} is within the bounds and meets the input constraints.")

        draws = min(max(_DRAWS_TIMES_RUNS // len(data.x), _FEWEST_DRAWS), _MOST_DRAWS)
        self.processes = {name: _process(model, name, draws) for name in goal.outputs}
        self.to_learn = list(self.processes.values())
        for curve in model.fit_.curves:
            self.to_learn += whole_curve(curve, draws) if curve.name in goal.curves else []

        def standardised(name: str, value: float) -> float:
            if math.isinf(value):
                return math.copysign(_OPEN, value)
            process, values = self.processes[name], data.x.new_tensor([value])
            if isinstance(process, ColumnProcess):
                scaled = process.standardised(values)
            else:
                scaled = process.output.scaling(values, data.levels.new_tensor([self.top]))
            return float(scaled.nan_to_num(-_OPEN).clamp(-_OPEN, _OPEN))

        self.aims = {
            name: aim if aim.target is None else aim._replace(target=standardised(name, aim.target))
            for name, aim in goal.aims.items()
        }
        self.limits = {name: [standardised(name, end) for end in ends] for name, ends in goal.limits.items()}
        self._crashes = None if self.succeeded.all() else CrashModel(self.box, self.x, self.levels, ~self.succeeded)
        self._safest = self.log_success(self.x[self.succeeded], self.top).max()

    def read_runs(self, table: Any, source: str) -> tuple[Tensor, Tensor]:
        """The inputs and levels in a user's table, if there is one. Without a column of levels they are the top."""
        table = [] if table is None else table
        levels = np.array(self.top)
        if self.top and isinstance(table, pd.DataFrame) and len(table):
            names = list(map(str, table.columns))
            if (own := find(self._fidelity, names, source)) is not None and own not in self._reader.ranges:
                try:
                    levels = index_levels(table.iloc[:, names.index(own)], self.labels)
                except DataError as error:
                    raise DataError(f"{source}: {error}") from None
        x = self._filled(self._reader.from_frame(table, source, self.lacks.cpu().numpy()[levels]))
        return x, torch.tensor(levels, device=x.device).expand(len(x))

    def to_frame(self, x: Tensor, levels: list[int]) -> pd.DataFrame:
        """Runs at these levels as users see them, with no value for an input that the level lacks."""
        frame = self.box.to_frame(x)
        for name, lacking in zip(frame.columns, self.lacks[levels].T.cpu().numpy(), strict=True):
            frame[name] = frame[name].mask(lacking)
        return frame

    def warn_of_new_labels(self) -> None:
        """Warn of labels in the bounds or the tables that no run of the model has, since they may be misspelt."""
        for name, labels in self._categories.items():
            with_codes(pd.DataFrame({name: labels}), {name: self._seen[name]})

    def _filled(self, x: Tensor) -> Tensor:
        """With some of the input's known values in place of NaN. The runs then show how every input is spread."""
        x = x.clone()
        for column in x.isnan().any(0).nonzero()[:, 0].tolist():
            blank, known = x[:, column].isnan(), self._known[column]
            x[blank, column] = known[torch.linspace(0, len(known) - 1, int(blank.sum())).round().long()]
        return x

    def moments(self, x: Tensor) -> Moments:
        """`(m,)` at the top level, of the outputs that are judged."""
        found = {}
        for name in self.goal.judged:
            process, means, variances = self.processes[name], [x.new_zeros(0)], [x.new_zeros(0)]
            for rows in x.split(_POOL) if len(x) else ():
                points = process.at(rows, self.top)
                means.append(points.mean)
                variances.append(process.variance(points))
            left_out = process.left_out if isinstance(process, ColumnProcess) else 0.0
            found[name] = torch.cat(means), (torch.cat(variances) + left_out).clamp_min(SMALLEST_VARIANCE).sqrt()
        return found

    def blurs(self, x: Tensor) -> list[float]:
        """The least standard deviations for the stages of a climb from x, of which the last is 0."""
        moments = self.moments(x) if self.limits else {}
        sharpest = min((float(moments[name][1].min()) for name in self.limits), default=math.inf)
        return [blur for blur in _BLURS if blur > 2 * sharpest] + [0.0]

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
        return x.new_zeros(len(x)) if self._crashes is None else self._crashes.log_success(x, level)

    def safe(self, x: Tensor) -> Tensor:
        """`(m,)` whether designs keep away from where the simulator fails."""
        likely = self.log_success(x, self.top) >= self._safest + math.log(_LEAST_SUCCESS)
        return likely if self._crashes is None else likely & self._crashes.clear(x)

    def pool(self, moments: Moments, extra: int, rng: np.random.Generator) -> Tensor:
        """Designs to start searches from: like the runs, uniform to reach any gaps, and near the best runs.

        :param moments: at the runs that succeeded.
        """
        box, runs = self.box, self.x[self.succeeded]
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


def generator(random_state: Any) -> np.random.Generator:
    """The random numbers of a user's seed."""
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise SettingsError(f"Bad seed {random_state!r}: give a whole number, 0 or more.") from None


def _process(model: MultiFidelityGP, name: str, draws: int) -> Process:
    for curve in model.fit_.curves:
        if name in curve.columns:
            return ColumnProcess(curve, curve.columns.index(name), draws)
    return AveragedProcess(model.fit_.output(name), draws)


def _present(data: TrainingData, name: str) -> Tensor:
    """`(n,)` whether runs have an output. For a curve, or a column of one, any of its values will do."""
    columns = data.curves.get(name) or [data.output_names.index(name)]
    columns = next((own for own in data.curves.values() if columns[0] in own), columns)
    return data.y[:, columns].isfinite().any(1)


def _log_between(mean: Tensor, sd: Tensor, lower: float, upper: float) -> Tensor:
    """log P(lower < N(mean, sd^2) < upper), from the tail in which it does not cancel."""
    if lower == -_OPEN or upper == _OPEN:
        return log_ndtr((upper - mean if lower == -_OPEN else mean - lower) / sd)
    offset, half = (mean - (lower + upper) / 2).abs(), (upper - lower) / 2
    near, far = log_ndtr((half - offset) / sd), log_ndtr((-half - offset) / sd)
    return near + (-(far - near).clamp_max(-torch.finfo(sd.dtype).eps).expm1()).log()
