"""A study file, or the same as a mapping, read and checked."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Annotated, Any

import numpy as np
import pandas as pd
import torch
from pydantic import BeforeValidator, Field

from mfgp_embed.data.levels import index_levels, order_levels
from mfgp_embed.data.names import find, fold
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.goal import Goal, read_goal
from mfgp_embed.next_runs.ranges import read_range
from mfgp_embed.next_runs.space import Space
from mfgp_embed.next_runs.suggestion import level_costs
from mfgp_embed.settings import Checked, Count, ModelSettings, Number, Whole
from mfgp_embed.tables import read_table, read_yaml

LEVEL = "fidelity"
"""The name of the level in tables and in `inputs.json`."""

Source = str | os.PathLike[str] | Mapping[str, Any]


def _text(value: object) -> object:
    """YAML reads a name such as 2024 as a number."""
    return str(value) if type(value) in (int, float) else os.fspath(value) if isinstance(value, os.PathLike) else value


def _words(value: object) -> object:
    if isinstance(value, str):
        raise ValueError("it should be a list of words such as [python, solve.py], since no shell is used")
    return [str(word).lower() if isinstance(word, bool) else word for word in value] if type(value) is list else value


def _listed(value: object) -> object:
    return value.tolist() if hasattr(value, "tolist") else [value] if type(value) is int else value


Word = Annotated[str, Field(pattern=r"^[^\x00]*$"), BeforeValidator(_text)]
Text = Annotated[str, Field(min_length=1, pattern=r"^[^\x00]*$"), BeforeValidator(_text)]
Positive = Annotated[Number, Field(gt=0)]


class StudySettings(Checked):
    """The keys of a study file. docs/studies.md gives their meanings."""

    inputs: dict[Text, Any] = Field(min_length=1)
    levels: dict[Any, Any] = Field(default={0: 1}, min_length=1)
    simulator: Annotated[list[Word], Field(min_length=1), BeforeValidator(_words)] | None = None
    objectives: dict[Text, str] | None = None
    constraints: dict[Text, Any] | None = None
    budget: Positive | None = None
    out: Text | None = None
    sizes: Annotated[list[Annotated[Whole, Field(ge=0)]], BeforeValidator(_listed)] | None = None
    runs: Any = None
    input_constraints: Any = None
    timeout: Positive | None = None
    workers: Count | None = None
    scheduler: Text | None = None
    seed: Annotated[Whole, Field(ge=0)] = 0
    model: dict[str, Any] | None = None


class Specification:
    """What a study is to do. Paths are relative to its file, or for a mapping to the working folder.

    :param overrides: keys that replace the file's.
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
        ranges = {name: read_range(name, each) for name, each in settings.inputs.items()}
        self.space = Space(ranges, settings.input_constraints)
        self.space.sample(8, np.random.default_rng(0))  # refuses constraints that no design meets
        self.labels = [label.item() if isinstance(label, np.generic) else label for label in settings.levels]
        if not all(type(label) in (str, int, float) for label in self.labels):
            raise SettingsError("The levels' labels must be words or numbers, as in levels: {coarse: 1, fine: 10}.")
        order_levels(self.labels, self.labels)
        self.costs = level_costs(list(settings.levels.values()), self.labels)
        self.outputs = list({**(settings.objectives or {}), **(settings.constraints or {})})
        self.goal = Goal({}, {}, [])
        if self.outputs:
            self.goal = read_goal(settings.objectives or "learn", None, settings.constraints, self.outputs)
        seen = {fold(LEVEL): LEVEL}
        for name in [*ranges, *self.outputs]:
            if fold(name) in seen or not fold(name):
                raise SettingsError(
                    f"The name {name!r} cannot be told from {seen.get(fold(name), '')!r} in a table. Inputs, outputs "
                    f"and the column {LEVEL!r} need names that differ by more than letter case."
                )
            seen[fold(name)] = name
        if settings.workers and settings.scheduler:
            raise SettingsError("Give 'workers' or 'scheduler', not both. A cluster runs one run per worker thread.")
        runs = [] if settings.runs is None else settings.runs
        self._tables = runs if isinstance(runs, list | tuple) else [runs]
        if not all(isinstance(table, str | os.PathLike | pd.DataFrame) for table in self._tables):
            raise SettingsError(f"Bad value {runs!r:.60} for 'runs': it should be a table's path, or a list of them.")
        try:
            self.model = ModelSettings.check({"seed": settings.seed} | (settings.model or {}))
        except SettingsError as error:
            raise SettingsError(f"Under 'model': {error}") from None
        if self.model.dim != "auto" and self.model.dim > len(self.space.columns):
            raise SettingsError(f"Under 'model': dim is {self.model.dim}, which is more than there are inputs.")
        self.out = None if settings.out is None else self._path(settings.out)

    def require(self, *keys: str) -> None:
        """Refuse a study that lacks one of these keys."""
        for key in keys:
            if not getattr(self.settings, key):
                raise self.fault(f"The setting {key!r} is required.")

    def fault(self, message: str) -> SettingsError:
        """An error that names the study file."""
        return SettingsError(f"{self._prefix}{message}")

    @property
    def command(self) -> list[str]:
        """The simulator's words, with the full path of each that names a file beside the study file."""
        words = self.settings.simulator or []
        return [str(self._base / word) if os.path.isfile(self._base / word) else word for word in words]

    def table(self, x: torch.Tensor, levels: list[int], values: np.ndarray | None = None) -> pd.DataFrame:
        """Runs as users see them: the inputs, the level's label, and `(n, outputs)` values or else empty cells."""
        frame = self.space.to_frame(x)
        values = np.full((len(x), len(self.outputs)), np.nan) if values is None else values
        others = {LEVEL: [self.labels[level] for level in levels]} | dict(zip(self.outputs, values.T, strict=True))
        return pd.concat([frame, pd.DataFrame(others, frame.index)], axis=1)

    def read(self, table: pd.DataFrame, source: str) -> tuple[torch.Tensor, list[int], np.ndarray]:
        """Undo `table`. An output that is missing or infinite is NaN."""
        x, names = self.space.from_frame(table, source), list(map(str, table.columns))

        def column(name: str) -> pd.Series:
            if (own := find(name, names, source)) is None:
                raise DataError(f"{source} lacks the column {name!r}.")
            return table.iloc[:, names.index(own)]

        levels = [0] * len(x)
        if len(self.labels) > 1:
            levels = self._levels(column(LEVEL), [f"{source}, row {row} (counting from 0)" for row in range(len(x))])
        try:
            values = np.column_stack([column(name).to_numpy(float, na_value=np.nan) for name in self.outputs])
        except DataError:
            raise
        except (TypeError, ValueError) as error:
            raise DataError(f"{source} has an output that is neither a number nor empty: {error}.") from None
        return x, levels, np.where(np.isfinite(values), values, np.nan)

    def earlier_runs(self) -> tuple[torch.Tensor, list[int], np.ndarray]:
        """The runs to start from, as `read` gives them."""
        none = self.table(self.space.lower.new_zeros(0, len(self.space.columns)), [])
        x, levels, values = zip(*map(self._read_earlier, self._tables or [none]), strict=True)
        return torch.cat(x), [level for each in levels for level in each], np.concatenate(values)

    def _read_earlier(self, runs: pd.DataFrame | str | os.PathLike[str]) -> tuple[torch.Tensor, list[int], np.ndarray]:
        if isinstance(runs, pd.DataFrame):
            return self.read(runs, "The table of earlier runs")
        path = self._path(runs)
        if self.out and path.resolve() == (self.out / "runs.csv").resolve():
            raise self.fault(f"'runs' names {path}, which the study itself writes. Choose another 'out'.")
        table = read_table(path, self.outputs)
        numeric = [name for name in self.space.ranges if name not in self.space.labels]
        frame = table.numbers([*numeric, *self.outputs], optional=self.outputs)
        for name in self.space.labels:
            frame[name] = table.text(name)
        if len(self.labels) > 1:
            levels = self._levels(table.text(LEVEL), [table.place(row, LEVEL) for row in range(len(table))])
            frame[LEVEL] = [self.labels[level] for level in levels]
        return self.read(frame, str(path))

    def _levels(self, cells: Any, places: list[str]) -> list[int]:
        return index_levels(cells, order_levels(self.labels, self.labels), places).tolist()

    def _path(self, path: str | os.PathLike[str]) -> Path:
        return self._base / os.path.expanduser(path)
