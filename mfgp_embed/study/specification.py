"""A study file, or the same as a mapping, read and checked."""

import os
from collections.abc import Mapping, Sequence
from dataclasses import replace
from itertools import compress, product
from pathlib import Path
from typing import Annotated, Any, Literal, TypeAlias

import numpy as np
import pandas as pd
import torch
from pydantic import BeforeValidator, Field

from mfgp_embed.data.error_columns import error_columns, pair_errors
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.levels import index_levels, order_levels
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import fold
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.execution.simulator import INPUTS, LOG, OUTPUTS
from mfgp_embed.next_runs.goal import Goal, read_goal
from mfgp_embed.next_runs.ranges import plain, read_conditions, read_range
from mfgp_embed.next_runs.space import Space
from mfgp_embed.next_runs.suggestion import level_costs
from mfgp_embed.next_runs.tables import as_table, read_designs
from mfgp_embed.settings import Checked, Count, ModelSettings, Names, Number, Whole, as_list, as_name
from mfgp_embed.study.runs import Run
from mfgp_embed.study.uncertainty import limits_to_estimate, read_scatter, with_scatter
from mfgp_embed.tables import read_table, read_yaml

LEVEL = "fidelity"
"""The name of the level in tables and in `inputs.json`."""

Source = str | os.PathLike[str] | Mapping[str, Any]
TableSource: TypeAlias = str | os.PathLike | pd.DataFrame


def _words(value: object) -> object:
    if isinstance(value, str):
        raise ValueError("it should be a list of words such as [python, solve.py], since no shell is used")
    return [str(word).lower() if isinstance(word, bool) else word for word in value] if type(value) is list else value


_AS_TEXT = BeforeValidator(lambda value: os.fspath(value) if isinstance(value, os.PathLike) else as_name(value))
Word = Annotated[str, Field(pattern=r"^[^\x00]*$"), _AS_TEXT]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$"), _AS_TEXT]
Positive = Annotated[Number, Field(gt=0)]
Natural = Annotated[Whole, Field(ge=0)]
Probability = Annotated[Number, Field(gt=0, lt=1)]
Sides = Annotated[dict[Literal["below", "above"], Number], Field(min_length=1)]


class StudySettings(Checked):
    """The keys of a study file. docs/studies.md gives their meanings."""

    inputs: dict[Text, Any] = Field(min_length=1)
    levels: dict[Any, Any] = Field(default={0: 1}, min_length=1)
    simulator: Annotated[list[Word], Field(min_length=1), BeforeValidator(_words)] | None = None
    objectives: dict[Text, str] | None = None
    constraints: dict[Text, Any] | None = None
    correlations: Any = None
    scatter: dict[Text, Positive] | None = None
    estimate: dict[Text, Sides] | None = None
    tolerance: Probability | None = None
    reliability: Probability | None = None
    quantile: dict[Text, Probability] | None = None
    budget: Positive | None = None
    out: Text | None = None
    sizes: Annotated[list[Natural], BeforeValidator(as_list), BeforeValidator(plain)] | None = None
    runs: Annotated[list[Any], BeforeValidator(as_list)] = Field(default=[])
    input_constraints: Any = None
    conditions: dict[Text, dict[Text, Any]] | None = None
    se: dict[Text, Text] | Names | None = None
    gradient: str | None = None
    curve: Names | None = None
    failed_value: Annotated[list[Number], BeforeValidator(as_list)] | None = None
    timeout: Positive | None = None
    workers: Count | None = None
    scheduler: Text | None = None
    seed: Natural = 0
    model: dict[str, Any] | None = None


class Specification:
    """What a study is to do. Paths are relative to its file, or for a mapping to the working folder.

    :param overrides: keys that replace the file's.
    :ivar bounds: of every input, as `suggest` takes them. `scatter` says how the inputs scatter, if any does.
    :ivar outputs: the columns that the goal names. `scalars` are those of them that belong to none of the `curves`.
    :ivar errors: the column of standard errors, by output or curve.
    :ivar gradients: the column of each derivative, by output and input.
    """

    def __init__(self, source: Source, **overrides: Any) -> None:
        if not isinstance(source, str | os.PathLike | Mapping):
            raise SettingsError(f"A study is the path of a YAML file or a mapping of its keys, not {source!r:.60}.")
        self._prefix = "" if isinstance(source, Mapping) else f"{os.fspath(source)}: "
        self._base = Path.cwd() if isinstance(source, Mapping) else Path(source).absolute().parent
        given = dict(source) if isinstance(source, Mapping) else read_yaml(source)
        try:
            self._read(given | {key: value for key, value in overrides.items() if value is not None})
        except (SettingsError, DataError) as error:
            raise SettingsError(f"{self._prefix}{error}") from None

    def _read(self, given: dict[str, Any]) -> None:
        self.settings = settings = StudySettings.check(given)
        self.bounds, self.scatter = read_scatter(settings)
        ranges = {name: read_range(name, each) for name, each in self.bounds.items()}
        self.space = Space(ranges, settings.input_constraints, conditions=read_conditions(settings.conditions, ranges))
        self.space.sample(8, np.random.default_rng(0))  # refuses constraints that no design meets
        self.labels = list(map(plain, settings.levels))
        if not all(type(label) in (str, int, float) for label in self.labels):
            raise SettingsError("The levels' labels must be words or numbers, as in levels: {coarse: 1, fine: 10}.")
        self._schema = replace(self.space.schema, levels=order_levels(self.labels, self.labels))
        check_size(0, len(ranges), len(self.labels))
        self.costs = level_costs(list(settings.levels.values()), self.labels)
        self.goal: Goal = with_scatter(self._read_outputs(settings), settings, self.scatter, self.space)
        seen = {fold(LEVEL): LEVEL}
        for name in [*ranges, *self.columns([])]:
            if fold(name) in seen or not fold(name):
                raise SettingsError(
                    f"The name {name!r} cannot be told from {seen.get(fold(name), '')!r} in a table. Inputs, outputs "
                    f"and the column {LEVEL!r} need names that differ by more than letter case."
                )
            seen[fold(name)] = name
        if settings.workers and settings.scheduler:
            raise SettingsError("Give 'workers' or 'scheduler', not both. A cluster runs one run per worker thread.")
        if not all(isinstance(table, TableSource) for table in settings.runs):
            raise SettingsError("Bad value for 'runs': it should be a table's path, or a list of them.")
        try:
            self.model = ModelSettings.check({"seed": settings.seed} | (settings.model or {}))
        except SettingsError as error:
            raise SettingsError(f"Under 'model': {error}") from None
        self.out = None if settings.out is None else self._path(settings.out)

    def _read_outputs(self, settings: StudySettings) -> Goal:
        limits = settings.constraints or limits_to_estimate(settings.estimate or {})
        self.curves, named = settings.curve or [], {**(settings.objectives or {}), **limits}
        self.outputs = [name for name in named if name not in self.curves]
        self.scalars = [name for name in self.outputs if not any(matching(own, [name]) for own in self.curves)]
        goal = Goal({}, {}, [])
        if named:
            examples = {own: [own.replace("*", "0")] for own in self.curves}
            goal = read_goal(settings.objectives or "learn", None, limits, self.outputs, examples)
        self.errors = pair_errors(settings.se or [], [*self.scalars, *self.curves]) if named else {}
        self.gradients: dict[tuple[str, str], str] = {}
        if settings.gradient and self.scalars:
            template = Template(settings.gradient, self.scalars)
            numeric = [name for name in self.space.columns if name not in self.space.labels]
            self.gradients = {pair: template.name(*pair) for pair in product(self.scalars, numeric)}
        return goal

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
        return f" at level {self.labels[level]}" * (len(self.labels) > 1)

    @property
    def folder(self) -> Path:
        """`out`, where that is required."""
        self.require("out")
        assert self.out is not None
        return self.out

    @property
    def command(self) -> list[str]:
        """The simulator's words, with the full path of each that names a file beside the study file and not a run's."""
        return [
            str(self._base / word)
            if os.path.isfile(self._base / word) and os.path.normpath(word) not in (INPUTS, OUTPUTS, LOG)
            else word
            for word in self.settings.simulator or []
        ]

    def outputs_among(self, reported: Sequence[str]) -> dict[str, None]:
        """The outputs, and the curves' columns among those `reported`. Without a goal, all of those are outputs."""
        names = [name for name in dict.fromkeys(reported) if name not in self.space.ranges and name != LEVEL]
        points = [name for own in self.curves for name in matching(own, names)]
        return dict.fromkeys([*self.scalars, *points, *self.outputs] if self.outputs or self.goal.curves else names)

    def error_columns(self, reported: Sequence[str]) -> dict[str, str]:
        """The column of standard errors of each of those outputs that has one."""
        return error_columns(self.errors, {own: matching(own, dict.fromkeys(reported)) for own in self.curves})

    def columns(self, reported: Sequence[str]) -> list[str]:
        """Those outputs, their standard errors and their gradients."""
        others = [*self.error_columns(reported).values(), *self.gradients.values()]
        return list(self.outputs_among(reported) | dict.fromkeys(others))

    def missing(self, runs: Sequence[Run], level: int) -> list[str]:
        """The outputs and curves that none of the runs at a level has."""
        known = {name for run in runs if run.level == level for name in run.usable}
        curves = [own for own in self.curves if not matching(own, known)[1:]]
        return [name for name in self.outputs if name not in known] + curves

    def inputs(self, runs: Sequence[Run]) -> torch.Tensor:
        """`(n, D)` the runs' raw inputs."""
        return torch.tensor([run.x for run in runs], dtype=torch.float64).view(-1, len(self.space.columns))

    def table(self, runs: Sequence[Run], reported: Sequence[str] = ()) -> pd.DataFrame:
        """Runs as users see them: the inputs, the level's label, and their usable values or else empty cells."""
        levels = pd.DataFrame({LEVEL: [self.labels[run.level] for run in runs]})
        values = pd.DataFrame([run.usable for run in runs], levels.index, self.columns(reported), dtype=float)
        return pd.concat([self.space.to_frame(self.inputs(runs)), levels, values], axis=1)

    def results(self, table: Table) -> list[Run]:
        """Undo `table`, as earlier runs. An output that is infinite in a DataFrame is missing."""
        table.require([*self.outputs, *[LEVEL] * (len(self.labels) > 1)])
        columns, runs = self.columns(table.names), self._designs(table, self._schema)
        for run, row in zip(runs, table.numbers(columns, optional=columns).to_dict("records"), strict=True):
            run.origin, run.values = "earlier", {name: value for name, value in row.items() if value == value}
        return runs

    def earlier_runs(self) -> list[Run]:
        """The runs to start from."""
        tables = [each if isinstance(each, pd.DataFrame) else self._path(each) for each in self.settings.runs]
        return [run for each in tables for run in self.results(self._open(each, "The table of earlier runs"))]

    def designs(self, table: TableSource, level: Any = None) -> list[Run]:
        """The rows of a table as runs to do, at their own levels unless one is given. It may lack held inputs."""
        if not len(opened := self._open(table, "The table of designs")):
            raise DataError(f"{opened.source} has no rows.")
        held = list(compress(self.space.columns, ~self.space.free))
        schema = replace(self._schema, lacking=dict.fromkeys(range(len(self.labels)), held))
        if level is None:
            return self._designs(opened, schema)
        return self._designs(opened, schema, "", index_levels([level], schema.levels, ["The level"]).item())

    def _designs(self, table: Table, schema: Schema, column: str = LEVEL, level: int = -1) -> list[Run]:
        inputs, levels = read_designs(table, schema, column, level)
        x = self.space.from_frame(inputs, table.source)
        rows = x.where(x == x, self.space.lower).tolist()
        return [Run(row, own, "design") for row, own in zip(rows, levels.tolist(), strict=True)]

    def _open(self, table: TableSource, source: str) -> Table:
        if not isinstance(table, str | os.PathLike):
            return as_table(table, source)
        if self.out and Path(table).resolve() == (self.out / "runs.csv").resolve():
            raise self.fault(f"{source} is {table}, which the study itself writes. Choose another 'out'.")
        return read_table(table, list(compress(self.space.columns, self.space.free)))

    def _path(self, path: str | os.PathLike[str]) -> Path:
        return self._base / os.path.expanduser(path)
