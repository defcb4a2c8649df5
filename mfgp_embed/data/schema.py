"""The columns of a model, and later tables read by them: points to predict at, and their standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import encode, read_columns
from mfgp_embed.data.error_columns import ErrorColumns, error_columns, pair_errors, read_errors
from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Table
from mfgp_embed.data.units import check_units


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
