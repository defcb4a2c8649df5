"""A fitted model, a goal and a space, checked and made ready for a search."""

import math
from collections.abc import Callable
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.table import as_table
from mfgp_embed.errors import SettingsError
from mfgp_embed.next_runs.crashes import CrashModel
from mfgp_embed.next_runs.goal import OPEN, Goal
from mfgp_embed.next_runs.maximization import TRUST_RADIUS, Neighbourhood
from mfgp_embed.next_runs.plateau import off_plateaus
from mfgp_embed.next_runs.processes import Process
from mfgp_embed.next_runs.search_box import SearchBox
from mfgp_embed.next_runs.space import merge_labels
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

SAME = 1e-9
"""Designs that differ by less than this share of each range differ by rounding alone."""

# A new design differs from each run by this share of some input's range, or less where so many runs would not fit.
_GAP = 1e-3
# Time is in proportion to the draws. The search holds a few thousand rows of draws x runs, so a large table gets fewer.
_FEWEST_DRAWS, _DRAWS_TIMES_RUNS = 4, 24_000
# With many inputs no fresh point comes near the best runs, so half of the pool starts this near to this many of them.
_POOL, _NEARBY_SD, _BEST_RUNS = 256, 0.1, 8
_MOST_ENUMERATED = 1024  # A discrete space of at most this many designs is searched in full.
# Where the model is sure of a constrained output, its limit is a cliff that a climb cannot follow. So climbs first
# pretend that no standard deviation is below each of these in turn.
_BLURS = (0.1, 0.02, 0.003)
# An exact run has the first standard deviation. Limits are widened by the second, so that a run on one is feasible.
_EXACT_SD, _ROUNDING = 1e-14, 1e-12


class Search:
    """What `suggest` and `recommend` share, from their arguments. Designs are raw, and outputs are standardised.

    :ivar fit: the one given, but for an output that is cut off at its limit. So are the `limits`.
    :ivar goal: the one given, in standardised units.
    :ivar table: `(m, D)` the designs to choose from, or None if they are too many to list.
    :ivar x: `(n, D)` every run, at `levels`, with those that did not fail marked in `succeeded`.
    :ivar runs: those of them that did not fail.
    :ivar pending: the inputs and levels of the runs that are under way or planned.
    :ivar radius: how far from the nearest run a design may lie, in the unit cube.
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
        data, self.top, self.radius = fit.data, fit.top, TRUST_RADIUS
        try:
            self.rng = np.random.default_rng(random_state)
        except (TypeError, ValueError):
            raise SettingsError(f"Bad seed {random_state!r}: give a whole number, 0 or more.") from None
        given = {"candidates": (candidates, ""), "failed runs": (failed, fidelity), "pending runs": (pending, fidelity)}
        labels, [(listed, _), (failed_x, failed_levels), self.pending] = _read_tables(data, given)
        runs = _filled(data, data.x.where(data.has[data.levels], torch.nan))
        self.x, self.levels = torch.cat([runs, failed_x]), torch.cat([data.levels, failed_levels])
        known = torch.cat([runs, listed])
        self.box = box = SearchBox(data.input_names, known, bounds, input_constraints, labels, data.conditions)
        self.table = box.every_design(_MOST_ENUMERATED) if candidates is None else listed[box.holds_runs(listed)]
        if self.table is not None and not len(self.table):
            kind = "design" if candidates is None else "candidate"
            raise SettingsError(f"No {kind} is within the bounds and meets the input constraints.")

        self.fit, self.limits = off_plateaus(fit, goal.limits)
        draws = min(max(_DRAWS_TIMES_RUNS // len(data.x), _FEWEST_DRAWS), self.most_draws)
        exact_in = box if self.interpolates else None
        self.processes = {name: Process(self.fit, name, draws, exact_in) for name in (*goal.outputs, *goal.curves)}
        self.goal = goal._replace(aims=dict(goal.aims), limits={})
        for name, (lower, upper) in self.limits.items():
            self.goal.limits[name] = self._standard(name, lower) - _ROUNDING, self._standard(name, upper) + _ROUNDING
        for name, aim in goal.aims.items():
            if aim.target is not None:
                self.goal.aims[name] = aim._replace(target=self._standard(name, aim.target))

        needed = goal.judged if goal.aims else self.processes
        present = torch.stack([self.processes[name].present for name in needed], 1)
        # An output that no run of a level has is not computed at that level, so its absence is no crash.
        expected = torch.stack([present[data.levels == level].any(0) for level in range(self.top + 1)])[data.levels]
        succeeded = (present | ~expected).all(1) & data.y.isfinite().any(1)
        succeeded = succeeded if succeeded.any() else present.any(1)
        self.succeeded = torch.cat([succeeded, succeeded.new_zeros(len(failed_x))])
        self.crashes = None if self.succeeded.all() else CrashModel(box, self.x, self.levels, ~self.succeeded)
        self.runs = self.x[self.succeeded]

    def _standard(self, name: str, value: float) -> float:
        return float(self.processes[name].standardised(self.x.new_tensor(value)).nan_to_num(-OPEN).clamp(-OPEN, OPEN))

    def plan(self, x: Tensor, level: int) -> None:
        """Add a run of the design `(D,)` x to those that are pending."""
        designs, levels = self.pending
        self.pending = torch.cat([designs, x[None]]), torch.cat([levels, levels.new_tensor([level])])

    def taken(self, x: Tensor, gap: float | None = None) -> Tensor:
        """`(m,)` the highest level at which each design has been run, or -1. It may be run again only above that.

        A failed run counts as at the top level. So does a pending one, unless the designs are discrete or listed.

        :param gap: how near a run must be to count, as a share of the range of each input that its level has.
        """
        box, has, (pending, own) = self.box, self.fit.data.has, self.pending
        runs, levels = torch.cat([self.x, pending]), torch.cat([self.levels, own])
        listed = self.table is not None or not box.continuous.any()
        gap = gap or (SAME if listed else min(_GAP, 0.05 / len(runs)))
        near = ((runs == box.lower) | box.free | ~box.varies | ~has[levels]).all(1).repeat(len(x), 1)  # in held inputs
        for level, counts in enumerate(has[:, box.free]):
            apart = torch.cdist(box.to_unit(x) * counts, box.to_unit(runs[levels == level]) * counts, p=torch.inf)
            near[:, levels == level] &= apart < gap
        repeatable = torch.cat([self.succeeded, self.succeeded.new_full(own.shape, listed)])
        return levels.where(repeatable, self.top).where(near, -1).amax(1)

    def moments(self, x: Tensor) -> tuple[Tensor, ...]:
        """`(m, K)` the top level's means and standard deviations, of the outputs that are judged."""
        return torch.stack([self.processes[name].moments(x) for name in self.goal.judged], -1).unbind()

    def known(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """As `moments`, but a design with an exact run has that run's values, and no uncertainty."""
        (mean, sd), processes = self.moments(x), map(self.processes.__getitem__, self.goal.judged)
        own = torch.stack([process.standardised(process.exact(x)) for process in processes], -1)
        return mean.where(own.isnan(), own), sd.where(own.isnan(), _EXACT_SD)

    def log_feasible(self, mean: Tensor, sd: Tensor) -> Tensor:
        """The log probability of keeping to all limits."""
        return self.goal.log_within(mean, sd).sum(-1)

    def log_success(self, x: Tensor, level: int) -> Tensor:
        """`(m,)` the log probability that the simulator does not fail."""
        return x.new_zeros(len(x)) if self.crashes is None else self.crashes.log_success(x, level)

    def safe(self, x: Tensor, allowed: Tensor, exempt: Tensor | bool = False) -> Tensor:
        """The `(..., m)` mask `allowed`, less designs near where the simulator fails, unless it has no others."""
        safe = allowed if self.crashes is None else allowed & (self.crashes.is_safe(x, self.top) | exempt)
        return safe if safe.any() else allowed

    def blurs(self, x: Tensor) -> list[float]:
        """The least standard deviations for the stages of a climb from x, of which the last is 0."""
        sharpest = min((self.processes[name].moments(x)[1].min() for name in self.goal.limits), default=math.inf)
        return [blur for blur in _BLURS if blur > 2 * sharpest] + [0.0]

    def maximize(self, score: Callable[..., Tensor], starts: Tensor, evaluations: int) -> Tensor:
        """Designs from climbs of `score(x, blur=...)` within the trust region, with the starts among them."""
        stages = [partial(score, blur=blur) for blur in self.blurs(starts)]
        return Neighbourhood(self.box, starts, self.runs, self.radius).maximize(stages, evaluations)

    def pool(self, values: Tensor, extra: int = 0) -> Tensor:
        """Designs to start from: like the runs, uniform to reach any gaps, and near the runs with the best `values`."""
        box, runs, rng = self.box, self.runs, self.rng
        # Runs rank by their best rank in any objective, and those that break a limit come after the others.
        order = self.goal.merits(values).argsort(0, descending=True).argsort(0).amin(1).argsort(stable=True)
        leaders = order[self.goal.violation(values)[order].argsort(stable=True)][: _BEST_RUNS * len(self.goal.aims)]
        nearby = box.jittered(runs[leaders[torch.arange(_POOL // 2) % len(leaders)]], _NEARBY_SD, rng)
        fresh = torch.cat([box.like_runs(_POOL // 4 + extra, rng), box.sample(_POOL // 4 + extra, rng)])
        x = torch.cat([fresh, nearby])
        x = box.settle(Neighbourhood(box, x, runs, self.radius).to_raw(box.to_unit(x)))
        allowed = box.holds(x)
        return torch.cat([x[allowed], fresh[~allowed[: len(fresh)]]])

    def to_frame(self, x: Tensor, levels: Tensor) -> pd.DataFrame:
        """Runs at these levels as users see them, with no value for an input that the level lacks."""
        return self.box.to_frame(x).where(self.fit.data.has[levels].cpu().numpy())


def _read_tables(data: TrainingData, given: dict[str, tuple[Any, str]]) -> tuple[dict, list[tuple[Tensor, Tensor]]]:
    """The model's labels with any new ones, and the inputs and levels of each table and column of levels."""
    tables = []
    for kind, (table, column) in given.items():
        table = as_table([] if table is None else table, f"The table of {kind}", data.input_names)
        tables.append(data.schema.read_designs(table, column))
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
