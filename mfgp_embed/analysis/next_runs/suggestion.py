"""What do I run next?"""

import math
import numbers
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any

import numpy as np
import pandas as pd
import torch

from mfgp_embed.analysis.next_runs.improvement import Aim
from mfgp_embed.analysis.next_runs.improvement_search import Improver
from mfgp_embed.analysis.next_runs.planned_runs import Taken
from mfgp_embed.analysis.next_runs.search_box import SearchBox, is_finite_number
from mfgp_embed.analysis.next_runs.variance_reduction import Learner
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.surrogate.averaged import AveragedProcess
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.tables.names import listed

# Time is in proportion to the draws. The search holds a few thousand rows of draws x runs, so a large table gets fewer.
_MOST_DRAWS, _FEWEST_DRAWS, _DRAWS_TIMES_RUNS = 24, 4, 24_000
_MOST_RUNS = 500
_DEFAULT_COST_RATIO = 10.0


def suggest(
    model: MultiFidelityGP,
    count: int = 1,
    goal: str = "learn",
    *,
    cost: Sequence[float] | None = None,
    output: str | int | Sequence[str | int] | None = None,
    bounds: Mapping[str, Any] | None = None,
    budget: float | None = None,
    level: int | None = None,
    fidelity: str = "fidelity",
    random_state: int | np.random.Generator | None = 0,
) -> pd.DataFrame:
    """Choose the inputs and level of the next runs, distinct from one another and from the model's own.

    :param goal: 'learn' for accuracy everywhere, or 'minimize', 'maximize' or 'target=VALUE', all at the top level.
    :param cost: of one run at each level, cheapest first. By default each costs ten times the one below.
    :param output: what the goal is about. 'learn' takes several, and all by default.
    :param bounds: `(lower, upper)`, or one value to hold, by input name. Other inputs keep to the runs' range.
    :param budget: stop short of `count` once no further run fits in this total cost.
    :param level: put every run at this level index.
    :param fidelity: the name of the column of levels.
    :return: a row per run, in the order chosen: the inputs, the level's label if the model has several levels, and
        an empty column for each output.

    Example::

        runs = suggest(model, 5, "maximize", cost=[1, 10], bounds={"twist": (-2, 2)})
    """
    data = model._state.data
    if isinstance(count, bool) or not isinstance(count, numbers.Integral) or not 1 <= count <= _MOST_RUNS:
        raise SettingsError(f"count must be a whole number from 1 to {_MOST_RUNS}, not {count!r}.")
    aim = _read_goal(goal)
    outputs = _outputs(model, output, aim is None)
    costs = dict(enumerate(level_costs(cost, data.labels)))
    if level is not None:
        costs = {model._level(level): costs[level]}
    left = _read_budget(budget, min(costs.values()))
    if len(data.labels) > 1 and fidelity in (*data.input_names, *data.output_names):
        raise SettingsError(
            f"The model has a column named {fidelity!r}. Give the levels' column another: fidelity=NAME."
        )
    box, rng = SearchBox(data, bounds), _generator(random_state)

    taken, picks = Taken(box, data.x, count), []
    with torch.no_grad():
        search = _search(model, outputs, aim, box, taken, list(costs), int(count), rng)
        while len(picks) < count and (affordable := {level: cost for level, cost in costs.items() if cost <= left}):
            picks.append(search.pick(affordable))
            taken.add(picks[-1].unit)
            left -= costs[picks[-1].level]

    x = box.to_raw(torch.stack([pick.unit for pick in picks])).clamp(box.lower, box.upper)
    data.input_scaling.warn_if_far(x, data.input_names)
    columns: dict[str, Any] = dict(zip(data.input_names, x.cpu().numpy().T, strict=True))
    if len(data.labels) > 1:
        columns[fidelity] = [data.labels[pick.level] for pick in picks]
    return pd.DataFrame(columns | {name: np.nan for name in data.output_names if name not in columns})


def level_costs(cost: Any, labels: Sequence[Any]) -> list[float]:
    """The checked cost of a run at each level."""
    default = [_DEFAULT_COST_RATIO**level for level in range(len(labels))]
    if cost is None:
        return default
    cost = cost.tolist() if hasattr(cost, "tolist") else cost
    costs = list(cost) if isinstance(cost, list | tuple) else [cost]
    example = ",".join(f"{each:g}" for each in default)
    if not all(is_finite_number(each) and each > 0 for each in costs):
        raise SettingsError(f"Bad cost {cost!r:.60}: give a positive number for each level, such as {example}.")
    if len(costs) != len(labels):
        raise SettingsError(
            f"The number of costs is {len(costs)}, but the number of levels is {len(labels)} ({listed(labels)}). "
            f"Give one cost per level, cheapest first, such as {example}."
        )
    if costs != sorted(costs):
        raise SettingsError(
            f"The costs {listed(costs)} fall. Give them cheapest first, for the levels {listed(labels)}."
        )
    return [float(each) for each in costs]


def _read_goal(goal: Any) -> Aim | None:
    """The aim in raw units, or None for 'learn'."""
    aims = {"learn": None, "minimize": Aim(-1.0), "maximize": Aim(1.0)}
    word, _, value = str(goal).partition("=")
    if str(goal) in aims:
        return aims[goal]
    if word.strip() != "target":
        hint = did_you_mean(word, [*aims, "target"])
        raise SettingsError(f"Unknown goal {goal!r}. Use learn, minimize, maximize or target=VALUE.{hint}")
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return Aim(target=float(value))
    raise SettingsError(f"The goal {goal!r} needs a finite number to aim at, such as target=0.5.")


def _outputs(model: MultiFidelityGP, output: Any, learn: bool) -> list[FittedOutput]:
    names = list(output) if isinstance(output, list | tuple) else [] if output is None else [output]
    outputs = list(dict.fromkeys(map(model._output, names or model.output_names_)))
    if len(outputs) > 1 and not learn:
        raise SettingsError(
            f"This goal is about one output. Choose one of {listed([each.name for each in outputs])} with output "
            "(--output at the command line)."
        )
    return outputs


def _read_budget(budget: Any, cheapest: float) -> float:
    if budget is None:
        return math.inf
    if not is_finite_number(budget) or budget < cheapest:
        raise SettingsError(f"The budget {budget!r} pays for no run. Give a finite number, at least {cheapest:g}.")
    return budget * (1 + 1e-9)  # so that three runs of 0.1 fit in 0.3


def _generator(random_state: Any) -> np.random.Generator:
    try:
        return np.random.default_rng(random_state)
    except (TypeError, ValueError):
        raise SettingsError(f"Bad seed {random_state!r}: give a whole number, 0 or more.") from None


def _search(
    model: MultiFidelityGP,
    outputs: list[FittedOutput],
    aim: Aim | None,
    box: SearchBox,
    taken: Taken,
    levels: list[int],
    count: int,
    rng: np.random.Generator,
) -> Learner | Improver:
    data = model._state.data
    draws = min(max(_DRAWS_TIMES_RUNS // len(data.x), _FEWEST_DRAWS), _MOST_DRAWS)
    processes = [AveragedProcess(output, draws) for output in outputs]
    if aim is None:
        return Learner(processes, box, taken, levels, count, rng)
    [output] = outputs
    if aim.target is not None:
        aim = Aim(target=float((aim.target - output.scaling.centre[-1]) / output.scaling.scale[-1]))
    done = data.y[:, data.output_names.index(output.name)].isfinite()
    return Improver(processes[0], aim, box, taken, data.x[done], data.levels[done], count, rng)
