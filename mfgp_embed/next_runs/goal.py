"""What the runs are for: objectives, limits on outputs, and outputs to learn."""

import math
from collections.abc import Mapping, Sequence
from contextlib import suppress
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, SettingsError, did_you_mean
from mfgp_embed.next_runs.improvement import Aim, log_between, non_dominated
from mfgp_embed.next_runs.ranges import by_name, known_name, read_limits
from mfgp_embed.settings import as_list

OPEN = 1e30
"""Stands for an infinite limit where that would give NaN gradients."""

# The cells that a front's hypervolume is cut into grow as its size to half the number of objectives.
_MOST_OBJECTIVES = 5


class SearchWarning(MfgpWarning):
    """The next runs or the recommended design are not quite what was asked for."""


class Goal(NamedTuple):
    """By output name, which may be that of a curve's column. Without `aims`, the goal is accuracy.

    Its methods take values, means and standard deviations whose last axis has the K outputs that are `judged`.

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

    def merits(self, values: Tensor) -> Tensor:
        """`(..., objectives)`. Higher is better."""
        return torch.stack([aim.merit(values[..., k]) for k, aim in enumerate(self.aims.values())], -1)

    def violation(self, values: Tensor) -> Tensor:
        """How far values lie outside the limits, in all. It is NaN where one is missing."""
        return (values - values.clamp(*self._ends(values))).abs().sum(-1)

    def log_within(self, mean: Tensor, sd: Tensor) -> Tensor:
        """`(..., K)` the log probability that each output keeps to its limits."""
        return log_between(mean, sd, *self._ends(mean))

    def leaders(self, values: Tensor, eligible: Tensor) -> Tensor:
        """The rows of `(n, K)` values that are `eligible`, and that no other such row dominates, the best first."""
        rows, merits = eligible.nonzero()[:, 0], self.merits(values)
        rows = rows[non_dominated(merits[rows])]
        return rows[merits[rows, 0].argsort(descending=True, stable=True)]

    def _ends(self, like: Tensor) -> tuple[Tensor, ...]:
        ends = like.new_tensor([self.limits.get(name, (-OPEN, OPEN)) for name in self.judged])
        return ends.view(-1, 2).nan_to_num(posinf=OPEN, neginf=-OPEN).unbind(1)


def read_goal(goal: Any, output: Any, constraints: Any, columns: Sequence[str], curves: Mapping[str, Any]) -> Goal:
    """The goal from the arguments of `suggest`, for a model with these output `columns`, and each curve's of them."""
    names, of_curves = [*columns, *curves], {column for own in curves.values() for column in own}
    if isinstance(goal, Mapping):
        if as_list(output) or not goal:
            raise SettingsError("Goals by output must name at least one, and cannot be combined with output=.")
        aims = {name: _aim(word) for name, word in by_name(goal, "goal", names, "output").items()}
    else:
        about = [known_name(key, names, "output") for key in as_list(output)]
        aims = dict.fromkeys(about or [name for name in names if name not in of_curves], _aim(goal))
        if goal != "learn" and len(aims) > 1:
            raise SettingsError(
                f"This goal is about one output. Choose one of {listed(list(aims))} with output "
                "(--output at the command line), or give each output a goal of its own."
            )
    objectives = {name: aim for name, aim in aims.items() if aim}
    if len(objectives) > _MOST_OBJECTIVES:
        raise SettingsError(
            f"There may be {_MOST_OBJECTIVES} objectives, not {len(objectives)}. Make some constraints."
        )
    given = by_name(constraints, "constraints", names, "output")
    limits = {name: read_limits(repr(name), ends) for name, ends in given.items()}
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
    with suppress(ValueError):
        if start.strip() == "target" and math.isfinite(float(value)):
            return Aim(target=float(value))
    raise SettingsError(
        f"Unknown goal {word!r}. Use learn, minimize, maximize, or a finite number to aim at, such as target=0.5."
        + did_you_mean(start, aims)
    )
