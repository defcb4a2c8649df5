"""What do I run next?"""

import itertools
import math
from collections.abc import Iterator, Mapping, Sequence
from functools import cache, partial
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.errors import SettingsError, warn
from mfgp_embed.next_runs.goal import SearchWarning, read_goal
from mfgp_embed.next_runs.improvement_search import Improver
from mfgp_embed.next_runs.ranges import plain
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.variance_reduction import Focus, Learner
from mfgp_embed.settings import as_list
from mfgp_embed.surrogate.estimator import MultiFidelityGP

MOST_RUNS = 500


@torch.inference_mode(False)  # the search needs autograd, whatever mode the caller is in
def suggest(
    model: MultiFidelityGP,
    count: int = 1,
    goal: str | Mapping[str, str] = "learn",
    *,
    cost: Sequence[float] | None = None,
    output: str | int | Sequence[str | int] | None = None,
    constraints: Mapping[str, Any] | None = None,
    bounds: Mapping[str, Any] | None = None,
    input_constraints: Sequence[Mapping[str, Any]] | None = None,
    candidates: pd.DataFrame | None = None,
    pending: pd.DataFrame | None = None,
    failed: pd.DataFrame | None = None,
    budget: float | None = None,
    level: int | None = None,
    nested: bool = False,
    fidelity: str = "fidelity",
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Choose the inputs and level of the next runs. None repeats a design, except at a more expensive level.

    :param goal: 'learn' for accuracy everywhere, or 'minimize', 'maximize' or 'target=VALUE', all at the top level.
        A mapping gives each of several outputs its own.
    :param cost: of one run at each level, cheapest first. By default each costs ten times the one below.
    :param output: what the goal is about. 'learn' takes several, and all by default. A curve's pattern can
        only be learned, while one of its columns can be used as any other output.
    :param constraints: `(lower, upper)` by output name, with None for an open end.
    :param bounds: by input name, `(lower, upper)`, one value to hold, `{"log": (lower, upper)}`,
        `{"integer": (lower, upper)}` or `{"choices": [...]}`. A labelled input takes a label or a list of them.
        Other inputs keep to the runs' range or labels.
    :param input_constraints: limits on weighted sums, each as `{"weights": {name: weight}, "range": (lower, upper)}`.
    :param candidates: a table of the only designs that may be chosen.
    :param pending: a table of runs that are under way.
    :param failed: a table of failed runs, beside those that the model was fitted to with NaN for their outputs.
    :param budget: stop short of `count` once no further run fits in this total cost.
    :param level: put every run at this level index.
    :param nested: run each design at the levels below its own too. `count` is then the number of designs.
    :param fidelity: the name of the column of levels.
    :return: a row per run, in the order chosen: the inputs, the level's label if the model has several levels, and
        an empty column for each output. An input that the run's level lacks is empty too.

    Example::

        runs = suggest(model, 5, {"lift": "maximize"}, constraints={"drag": (None, 2)}, cost=[1, 10])
    """
    data = model.fit_.data
    count = whole_number(count, "count", 1, MOST_RUNS)
    wanted = read_goal(goal, output, constraints, model.output_names_, model.curves_)
    each = level_costs(cost, data.labels)
    costs = dict(enumerate(itertools.accumulate(each) if nested else each))
    if level is not None:
        costs = {model.fit_.level(level): costs[level]}
    cheapest = min(costs.values())
    if budget is not None and not (is_finite_number(budget) and affords(budget, cheapest)):
        raise SettingsError(f"The budget {budget!r} pays for no run. Give a finite number, at least {cheapest:g}.")
    if len(data.labels) > 1 and fidelity in (*data.input_names, *data.output_names):
        raise SettingsError(f"The model has a column {fidelity!r}. Give that of the levels another: fidelity=NAME.")
    search = Search(model.fit_, wanted, bounds, input_constraints, candidates, failed, fidelity, random_state, pending)
    for name, labels in search.box.labels.items():  # this warns of labels that no run has, which may be misspelt
        with_codes(pd.DataFrame({name: labels}), {name: data.categories[name]})

    batch, first = GreedyBatch(search, list(costs), count), len(search.pending[0])
    for done in range(count):
        spent = sum(each[own] for own in search.pending[1][first:].tolist())
        if not (affordable := {k: own for k, own in costs.items() if affords(budget or math.inf, spent + own)}):
            break
        if not batch.extend(affordable, nested):
            if not done:
                raise SettingsError("Every design that may be chosen has been run or is pending. Allow more designs.")
            warn(f"Only {done} of the {count} runs could be new.", SearchWarning)
            break
    for remark in batch.remarks():
        warn(remark, SearchWarning)

    x, levels = (own[first:] for own in search.pending)
    model.fit_.region.warn_if_unlike(x.cpu().numpy(), search.top, far_only=True)
    columns: dict[Any, Any] = dict(search.to_frame(x, levels).items())
    if len(data.labels) > 1:
        columns[fidelity] = [data.labels[own] for own in levels.tolist()]
    return pd.DataFrame(columns | {name: np.nan for name in data.output_names if name not in columns})


class GreedyBatch:
    """Adds up to `count` designs at any of `levels` to a search's pending runs, each allowing for those before it.

    :param focus: what to learn, in place of the search's own goal.
    """

    @torch.no_grad()
    def __init__(self, search: Search, levels: Sequence[int], count: int, focus: Sequence[Focus] = ()) -> None:
        self.search, count = search, count + len(search.pending[0])
        self._learner = cache(partial(Learner, search, count, levels, focus))  # which most improving batches never need
        self._improver = Improver(search, count) if search.goal.aims and not focus else None
        self._chosen = self._explored = 0

    @torch.no_grad()
    def extend(self, costs: Mapping[int, float], nested: bool = False) -> tuple[Tensor, int] | None:
        """One more design and its level among those of `costs`, if one is left. `nested` adds the levels below too."""
        # Each pick promises less than the one before, so after one that explores the rest do too.
        pick = self._learner().pick(costs) if self._explored or not self._improver else None
        if pick is None and self._improver:
            pick = self._improver.pick(costs)
            pick = pick if pick and pick[2] else self._learner().pick(costs) or pick
        if pick is None:
            return None
        x, level, improves = pick
        self._chosen += 1
        self._explored += self._improver is not None and not improves
        for each in range(int(self.search.taken(x[None])) + 1 if nested else level, level + 1):
            self.search.plan(x, each)
        return x, level

    def remarks(self) -> Iterator[str]:
        """Sentences on how the designs so far differ from what the goal asks for."""
        if self._improver and self.search.goal.limits and not self._improver.feasible:
            yield "No top-level run meets the constraints yet, so the runs first seek one that does."
        if self._explored:
            which = "each run" if self._explored == self._chosen else f"{self._explored} of the {self._chosen} runs"
            yield f"The model sees little left to gain within these bounds, so it chose {which} to explore instead."


def affords(budget: float, cost: float) -> bool:
    """Whether the cost is within the budget, such that three runs of 0.1 fit in 0.3."""
    return cost <= budget * (1 + 1e-9)


def level_costs(cost: Any, labels: Sequence[Any]) -> list[float]:
    """The checked cost of a run at each level. By default each costs ten times the one below."""
    costs = [10**level for level in range(len(labels))] if cost is None else list(as_list(plain(cost)))
    are_positive = all(is_finite_number(each) and each > 0 for each in costs)
    if len(costs) != len(labels) or not are_positive or costs != sorted(costs):
        raise SettingsError(
            f"Bad costs {costs!r:.60}: give a positive number for each of the levels {listed(labels)}, cheapest first."
        )
    return [float(each) for each in costs]
