"""What the runs are for: objectives, limits on outputs, and outputs to learn. All is in raw units."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, SettingsError, did_you_mean
from mfgp_embed.next_runs.improvement import Aim
from mfgp_embed.next_runs.ranges import as_mapping, known_name, read_limits
from mfgp_embed.settings import as_list

# The cells that a front's hypervolume is cut into grow as its size to half the number of objectives.
_MOST_OBJECTIVES = 5


class SearchWarning(MfgpWarning):
    """The next runs or the recommended design are not quite what was asked for."""


class Goal(NamedTuple):
    """By output name, which may be that of a curve's column. Without `aims`, the goal is accuracy.

    :param curves: the patterns of the curves to learn as a whole.
    :param scatters: whether the goal is about the scatter of the outputs. Without `aims`, it is then to estimate the
        probability of breaking the limits.
    :param risk: the probability with which a design that scatters may break each constraint.
    :param quantiles: for each objective that is a quantile of its scatter and not the mean, which one.
    """

    aims: dict[str, Aim]
    limits: dict[str, tuple[float, float]]
    learned: list[str]
    curves: tuple[str, ...] = ()
    scatters: bool = False
    risk: float = 0.0
    quantiles: Mapping[str, float] = {}

    @property
    def estimates(self) -> bool:
        """Whether the goal is the probability of breaking the limits."""
        return self.scatters and not self.aims

    @property
    def judged(self) -> list[str]:
        """The outputs that decide how good a design is, the objectives first."""
        return list(self.aims | self.limits)

    @property
    def outputs(self) -> list[str]:
        """Every output that matters, apart from whole curves."""
        return list(dict.fromkeys([*self.aims, *self.learned, *self.limits]))

    def merits(self, values: pd.DataFrame) -> np.ndarray:
        """`(n, objectives)` of a table of outputs. Higher is better."""
        return np.column_stack([aim.merit(values[name].to_numpy(float)) for name, aim in self.aims.items()])

    def feasible(self, values: pd.DataFrame) -> np.ndarray:
        """`(n,)` whether rows have every output that is judged, and keep to the limits."""
        within = [values[name].between(*self.limits.get(name, (-math.inf, math.inf))) for name in self.judged]
        return np.all([np.ones(len(values), bool), *within], axis=0)


def read_goal(
    goal: Any, output: Any, constraints: Any, names: Sequence[str], curves: Mapping[str, Sequence[str]] | None = None
) -> Goal:
    """The goal from the arguments of `suggest`, for a model with the output columns `names` and these `curves`."""
    curves = curves or {}
    of_curves = {column for columns in curves.values() for column in columns}
    whole = [*(name for name in names if name not in of_curves), *curves]
    names = [*names, *curves]
    chosen = as_list(output)
    if isinstance(goal, Mapping):
        if chosen or not goal:
            raise SettingsError("Goals by output must name at least one, and cannot be combined with output=.")
        aims = {_output(key, names): _aim(word) for key, word in goal.items()}
    else:
        aim = _aim(goal)
        aims = dict.fromkeys([_output(key, names) for key in chosen] or whole, aim)
        if aim is not None and len(aims) > 1:
            raise SettingsError(
                f"This goal is about one output. Choose one of {listed(list(aims))} with output "
                "(--output at the command line), or give each output a goal of its own."
            )
    objectives = {name: aim for name, aim in aims.items() if aim is not None}
    if len(objectives) > _MOST_OBJECTIVES:
        raise SettingsError(
            f"There are {len(objectives)} objectives, and the limit is {_MOST_OBJECTIVES}. Make some constraints."
        )
    constraints = as_mapping(constraints, "constraints", "outputs' names to limits, such as (None, 1)")
    limits = {_output(key, names): read_limits(repr(key), ends) for key, ends in constraints.items()}
    for name in curves.keys() & (objectives | limits).keys():
        raise SettingsError(
            f"The curve {name!r} has many values, so it can only be learned. For an objective or a constraint, name "
            f"one of its columns, such as {curves[name][0]!r}, or fit its peak or integral as an output of its own."
        )
    for name, (lower, upper) in limits.items():
        if lower == upper:
            raise SettingsError(f"No run will give exactly {lower:g} for {name!r}. Give it a band around that value.")
    learned = [name for name in aims if name not in objectives and name not in curves]
    return Goal(objectives, limits, learned, tuple(name for name in aims if name in curves))


def _aim(word: Any) -> Aim | None:
    """None stands for 'learn'."""
    aims = {"learn": None, "minimize": Aim(-1.0), "maximize": Aim(1.0)}
    start, _, value = str(word).partition("=")
    if str(word) in aims:
        return aims[word]
    if start.strip() != "target":
        hint = did_you_mean(start, [*aims, "target"])
        raise SettingsError(f"Unknown goal {word!r}. Use learn, minimize, maximize or target=VALUE.{hint}")
    with suppress(ValueError):
        if math.isfinite(float(value)):
            return Aim(target=float(value))
    raise SettingsError(f"The goal {word!r} needs a finite number to aim at, such as target=0.5.")


def _output(key: Any, names: Sequence[str]) -> str:
    """An output's name, from its name or its position."""
    is_position = isinstance(key, int | np.integer) and 0 <= key < len(names)
    return names[key] if is_position else known_name(key, names, "output")
