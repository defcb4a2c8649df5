"""The columns of a model, and later tables read by them: points to predict at, and runs to test on."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import encode, read_columns
from mfgp_embed.data.curves import with_coordinates
from mfgp_embed.data.error_columns import ErrorColumns, error_columns, pair_errors, read_errors
from mfgp_embed.data.failed_runs import find_states, read_results, warn_of_failures
from mfgp_embed.data.far_values import warn_of_far_values
from mfgp_embed.data.levels import Label, index_levels, read_levels
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Table
from mfgp_embed.data.units import check_units
from mfgp_embed.errors import DataError


class HeldOut(NamedTuple):
    """Top-level runs. `y_se` is shaped like `outputs`, and is None if the table has no standard errors."""

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    y_se: pd.DataFrame | None = None


@dataclass(frozen=True)
class Schema:
    """The columns of a model.

    :param outputs: every column of outputs, those of curves included.
    :param categories: each labelled input's labels.
    :param lacking: for a level's index, the inputs that it lacks.
    :param curves: the columns of each pattern.
    :param conditions: when each conditional input is absent.
    :param units: those that the fit's tables stated beside the names.
    :param errors: for a column of outputs, that of its standard errors.
    """

    inputs: Sequence[str]
    outputs: Sequence[str]
    levels: Sequence[Label]
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)
    lacking: Mapping[int, Sequence[str]] = field(default_factory=dict)
    curves: Mapping[str, Sequence[str]] = field(default_factory=dict)
    conditions: Mapping[str, Condition] = field(default_factory=dict)
    units: Mapping[str, str] = field(default_factory=dict)
    errors: Mapping[str, str] = field(default_factory=dict)

    @property
    def scalars(self) -> list[str]:
        """The outputs that are not part of a curve."""
        points = {name for columns in self.curves.values() for name in columns}
        return [name for name in self.outputs if name not in points]

    @property
    def groups(self) -> dict[str, list[str]]:
        """The columns of each scalar output, and then of each curve."""
        return {name: [name] for name in self.scalars} | {name: list(own) for name, own in self.curves.items()}

    def with_errors(self, se: ErrorColumns) -> Self:
        """The schema with standard errors in the columns that these words of `--se` name."""
        return replace(self, errors=error_columns(pair_errors(se, list(self.groups)), self.curves))

    def lacked(self, level: int | None) -> list[str]:
        """The inputs that a level lacks, or with no level, that any does."""
        return [name for own, names in self.lacking.items() if level in (own, None) for name in names]

    def needed(self, level: int) -> list[str]:
        """The inputs that a level has."""
        return [name for name in self.inputs if name not in self.lacked(level)]

    def absent(self, x: Any) -> dict[int, Any]:
        """For each conditional input's column, the mask of the points that do not have it.

        :param x: `(..., D)` array or tensor, with each label as its position.
        """
        masks: dict[int, Any] = {}
        for name, condition in self.conditions.items():
            parent, values = self.inputs.index(condition["parent"]), condition["absent_at"]
            mask = masks.get(parent, False)
            for value in encode(values, own).tolist() if (own := self.categories.get(condition["parent"])) else values:
                mask = mask | (x[..., parent] == value)
            masks[self.inputs.index(name)] = mask
        return masks

    def read(self, table: Table, level: int | None) -> pd.DataFrame:
        """The inputs of points at a level, as numbers and labels. With no level, they may lack what any level does."""
        if table.from_file:
            check_units(table, self.inputs, self.units, "the model")
        lacked = self.lacked(level)
        frame = read_columns(table, self.inputs, self.categories, {*lacked, *self.conditions})
        if self.conditions:
            x = frame.assign(**{name: encode(frame[name], own) for name, own in self.categories.items()}).to_numpy()
            for column, absent in self.absent(x).items():
                name = self.inputs[column]
                for row in np.flatnonzero(frame[name].isna() & ~absent).tolist() if name not in lacked else ():
                    parent, values = self.conditions[name]["parent"], self.conditions[name]["absent_at"]
                    raise table.fault(row, name, f"It may be blank only where {parent!r} is {listed(values)}.")
        return frame

    def read_errors(self, table: Table, known: Any = True) -> pd.DataFrame | None:
        """The standard errors of the outputs, if the table has any of their columns."""
        has_some = any(map(table.find, self.errors.values()))
        return read_errors(table, self.errors, self.outputs, known) if has_some else None

    def read_held_out(self, table: Table, fidelity: str | None) -> HeldOut:
        """A table's top-level runs. Without a column of levels, all are. It may lack some points of a curve."""
        top = len(self.levels) - 1
        check_units(table, [*self.inputs, *self.outputs], self.units, "the model")
        used = table.require([*(name for name in self.needed(top) if name not in self.conditions), *self.scalars])
        table = with_coordinates(table, self.curves)
        for pattern, columns in self.curves.items():
            if not any(map(table.find, columns)):
                raise DataError(f"{table.source} has none of the columns of {pattern!r}, such as {listed(columns, 3)}.")
        if (column := table.find(fidelity or "fidelity")) and column not in used and len(table):
            levels = self.levels if fidelity or top else read_levels(table, column)[0]
            places = [table.place(row, column) for row in range(len(table))]
            table = table.take(index_levels(table.text(column), levels, places) == len(levels) - 1)
        outputs, failed = read_results(table, self.groups, find_states(table, [*used, column or ""]))
        for name in failed.columns[failed.all()]:
            raise DataError(f"{table.source} has no top-level run with a value of {name!r} to test against.")
        warn_of_failures(table, failed)
        usable = ~failed.all(axis=1).to_numpy()
        table, outputs = table.take(usable), outputs.loc[usable, list(self.outputs)].reset_index(drop=True)
        warn_of_far_values(table, outputs, self.groups, np.zeros(len(table), dtype=int))
        return HeldOut(self.read(table, top), outputs, self.read_errors(table, outputs.notna()))
