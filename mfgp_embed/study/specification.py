"""A study file, or the same as a mapping, read and checked, and its runs as tables."""

import math
from collections.abc import Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from itertools import compress, product
from os import PathLike, fspath
from os.path import expanduser
from pathlib import Path
from typing import Any, Literal

import pandas as pd
import torch

from mfgp_embed.data.error_columns import error_columns, pair_errors
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.levels import index_levels, order_levels
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import fold
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.table import Table, as_table
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.goal import Goal, read_goal
from mfgp_embed.next_runs.ranges import by_name, plain
from mfgp_embed.next_runs.suggestion import level_costs
from mfgp_embed.settings import ModelSettings
from mfgp_embed.study.settings import StudySettings, read_space
from mfgp_embed.tables import read_table, read_yaml

LEVEL = "fidelity"
"""The name of the level in tables and in `inputs.json`."""

Source = str | PathLike[str] | Mapping[str, Any]


@dataclass(eq=False)
class Run:
    """A run at the raw inputs x. It is `queued` until it has been handed out, and has `failed` if no output is usable.

    :param number: from 1, in the order planned. Earlier runs, which cost nothing, have 0.
    :param values: all that it gave, by column. Those of the `rejected` columns stand for failure.
    :param fault: why the simulator gave no value, or not all.
    :param finished: how many runs had ended when this one did, with itself.
    :param retry: whether a run that failed in an outage is to be done again, or has been.
    """

    x: list[float]
    level: int
    origin: Literal["earlier", "design", "suggested", "told"]
    number: int = 0
    status: Literal["queued", "pending", "done", "failed"] = "queued"
    values: dict[str, float] = field(default_factory=dict)
    rejected: list[str] = field(default_factory=list)
    fault: str | None = None
    finished: int = 0
    retry: Literal["due", "done"] | None = None

    @property
    def usable(self) -> dict[str, float]:
        """Its values, less the rejected ones."""
        return {name: value for name, value in self.values.items() if name not in self.rejected}

    @property
    def reason(self) -> str | None:
        """Why it lacks outputs."""
        for name in self.rejected:
            return f"its output {name!r} is {self.values[name]:g}, which stands for failure"
        return self.fault or ("it has no output" if self.status == "failed" else None)


class Specification:
    """What a study is to do.

    :param overrides: keys that replace the file's.
    :ivar base: what its paths are relative to: the file's folder, or for a mapping the working one.
    :ivar outputs: the columns that the goal names. `scalars` are those of them that belong to none of the `curves`.
    :ivar errors: the column of standard errors, by output or curve.
    :ivar gradients: the column of each derivative, by output and input.
    """

    def __init__(self, source: Source, **overrides: Any) -> None:
        if not isinstance(source, str | PathLike | Mapping):
            raise SettingsError(f"A study is the path of a YAML file or a mapping of its keys, not {source!r:.60}.")
        self._prefix, self.base = "", Path.cwd()
        if not isinstance(source, Mapping):
            self._prefix, self.base = f"{fspath(source)}: ", Path(source).absolute().parent
            source = read_yaml(source)
        try:
            self._read({**source, **{key: value for key, value in overrides.items() if value is not None}})
        except (SettingsError, DataError) as error:
            raise self.fault(str(error)) from None

    def _read(self, given: dict[str, Any]) -> None:
        self.settings = settings = StudySettings.check(given)
        self.out = None if settings.out is None else self.base / expanduser(settings.out)
        self.space, self.scatter = read_space(settings)
        self._free = list(compress(self.space.columns, self.space.free))
        self.labels, self.top = list(map(plain, settings.levels)), len(settings.levels) - 1
        check_size(0, len(settings.inputs), len(self.labels))
        order_levels(self.labels, self.labels)  # refuses two that a table could not tell apart
        self.costs = level_costs(list(settings.levels.values()), self.labels)
        self._read_outputs(settings)
        seen = {"": "", fold(LEVEL): LEVEL}
        for name in [*settings.inputs, *self.columns([])]:
            if fold(name) in seen:
                raise SettingsError(
                    f"The name {name!r} cannot be told from {seen[fold(name)]!r} in a table. Inputs, outputs and the "
                    f"column {LEVEL!r} need names that differ by more than letter case."
                )
            seen[fold(name)] = name
        try:
            self.model = ModelSettings.check({"seed": settings.seed} | (settings.model or {}))
        except SettingsError as error:
            raise SettingsError(f"Under 'model': {error}") from None
        for key in ("estimate", "reliability", "quantile"):
            if getattr(settings, key) and not self.scatter.dimension:
                raise SettingsError(f"{key!r} needs an input with a distribution, or with a 'scatter'.")
        if self.scatter.dimension and (self.goal.aims or settings.estimate):
            self._read_scatter(settings, self.scatter.inputs.names)

    def _read_outputs(self, settings: StudySettings) -> None:
        limits = {name: [sides.get("below"), sides.get("above")] for name, sides in (settings.estimate or {}).items()}
        self.curves, limits = settings.curve or [], settings.constraints or limits
        named = {**(settings.objectives or {}), **limits}
        self.outputs = [name for name in named if name not in self.curves]
        self.scalars = [name for name in self.outputs if not any(matching(own, [name]) for own in self.curves)]
        self.goal, self.errors, self.gradients = Goal({}, {}, []), {}, {}
        if named:
            examples = {own: [own.replace("*", "0")] for own in self.curves}
            self.goal = read_goal(settings.objectives or "learn", None, limits, self.outputs, examples)
            self.errors = pair_errors(settings.se or [], [*self.scalars, *self.curves])
        if settings.gradient and self.scalars:
            template = Template(settings.gradient, self.scalars)
            numeric = [name for name in self.space.columns if name not in self.space.labels]
            self.gradients = {pair: template.name(*pair) for pair in product(self.scalars, numeric)}

    def _read_scatter(self, settings: StudySettings, uncertain: list[str]) -> None:
        goal, chosen = self.goal, [name for name in self._free if name not in uncertain]
        if settings.estimate and chosen:
            raise SettingsError(f"An estimate is of one design, so give {chosen[0]!r} a distribution or one value.")
        if goal.aims and not chosen:
            raise SettingsError("Every input is uncertain or held, so there is nothing to choose. Give one a range.")
        if goal.aims and goal.limits and not settings.reliability:
            raise SettingsError("The inputs scatter, so give the 'reliability' of the constraints, such as 0.999.")
        quantiles = by_name(settings.quantile, "quantile", list(goal.aims), "objective")
        self.goal = goal._replace(scatters=True, risk=1 - (settings.reliability or 1), quantiles=quantiles)

    def require(self, *keys: str) -> None:
        """Refuse a study that lacks one of these keys. `estimate` stands for `objectives`."""
        for key in keys:
            if not getattr(self.settings, key) and not (key == "objectives" and self.goal.estimates):
                raise self.fault(f"The setting {key!r} is required.")

    def fault(self, message: str) -> SettingsError:
        """An error that names the study file."""
        return SettingsError(f"{self._prefix}{message}")

    def at_level(self, level: int) -> str:
        """Words that name a level, with a leading space, if there are several."""
        return f" at level {self.labels[level]}" if self.top else ""

    def log_inputs(self, given: Mapping[str, Any]) -> list[str]:
        """The inputs whose logarithms a fit takes by default, unless the settings that are `given` want raw inputs."""
        if given.get("input_transform") == "none" or given.get("subspace_guess") or given.get("langevin"):
            return []
        return list(compress(self.space.columns, self.space.logarithmic))

    def outputs_among(self, reported: Iterable[str]) -> list[str]:
        """The outputs, and the curves' columns among those `reported`. Without a goal, all of those are outputs."""
        names = [name for name in dict.fromkeys(reported) if name not in self.space.ranges and name != LEVEL]
        points = [name for own in self.curves for name in matching(own, names)]
        has_goal = self.outputs or self.goal.curves
        return list(dict.fromkeys([*self.scalars, *points, *self.outputs])) if has_goal else names

    def error_columns(self, outputs: Sequence[str]) -> dict[str, str]:
        """The column of standard errors of each of these outputs that has one."""
        return error_columns(self.errors, {own: matching(own, outputs) for own in self.curves})

    def columns(self, reported: Iterable[str]) -> list[str]:
        """The outputs among those `reported`, their standard errors and their gradients."""
        outputs = self.outputs_among(reported)
        return list(dict.fromkeys([*outputs, *self.error_columns(outputs).values(), *self.gradients.values()]))

    def missing(self, runs: Sequence[Run], level: int) -> list[str]:
        """The outputs and curves that none of the runs at a level has."""
        known = {name for run in runs if run.level == level for name in run.usable}
        curves = [own for own in self.curves if not matching(own, known)[1:]]
        return [name for name in self.outputs if name not in known] + curves

    def inputs(self, runs: Sequence[Run]) -> torch.Tensor:
        """`(n, D)` the runs' raw inputs."""
        return torch.tensor([run.x for run in runs], dtype=torch.float64).view(-1, len(self.space.columns))

    def table(self, runs: Sequence[Run], reported: Iterable[str] = ()) -> pd.DataFrame:
        """Runs as users see them: the inputs, the level's label, and their usable values or else empty cells."""
        levels = pd.DataFrame({LEVEL: [self.labels[run.level] for run in runs]})
        values = pd.DataFrame([run.usable for run in runs], levels.index, self.columns(reported), dtype=float)
        return pd.concat([self.space.to_frame(self.inputs(runs)), levels, values], axis=1)

    def results(self, source: Any, what: str) -> list[Run]:
        """Undo `table`, for a path or a DataFrame, as earlier runs. An infinite output in the latter is missing."""
        table = self._open(source, what)
        table.require([*self.outputs, *[LEVEL] * bool(self.top)])
        columns, runs = self.columns(table.names), self._designs(table)
        for run, row in zip(runs, table.numbers(columns, optional=columns).to_dict("records"), strict=True):
            run.origin, run.values = "earlier", {name: value for name, value in row.items() if value == value}
        return runs

    def earlier_runs(self) -> list[Run]:
        """The runs to start from."""
        tables = [self.base / expanduser(own) if isinstance(own, str | PathLike) else own for own in self.settings.runs]
        if not all(isinstance(each, Path | pd.DataFrame) for each in tables):
            raise self.fault("Bad value for 'runs': it should be a table's path, or a list of them.")
        return [run for each in tables for run in self.results(each, "The table of earlier runs")]

    def designs(self, source: Any, level: Any = None) -> list[Run]:
        """The rows of a table as runs to do, at their own levels unless one is given. It may lack held inputs."""
        if not len(table := self._open(source, "The table of designs")):
            raise DataError(f"{table.source} has no rows.")
        if level is not None:
            level = index_levels([level], self.labels, ["The level"]).item()
        return self._designs(table, level, [name for name in self.space.columns if name not in self._free])

    def _designs(self, table: Table, level: int | None = None, optional: Sequence[str] = ()) -> list[Run]:
        schema = replace(self.space.schema, levels=self.labels, lacking=dict.fromkeys(range(self.top + 1), optional))
        inputs, levels = schema.read_designs(table, LEVEL) if level is None else schema.read_designs(table, level=level)
        x = self.space.from_frame(inputs, table.source)
        rows = x.where(x == x, self.space.lower).tolist()
        return [Run(row, own, "design") for row, own in zip(rows, levels.tolist(), strict=True)]

    def _open(self, source: Any, what: str) -> Table:
        if not isinstance(source, str | PathLike):
            return as_table(as_table(source, what).cells.replace([math.inf, -math.inf], math.nan), what)
        if self.out and Path(source).resolve() == (self.out / "runs.csv").resolve():
            raise self.fault(f"{what} is {source}, which the study itself writes. Choose another 'out'.")
        return read_table(source, self._free)
