"""The columns of a model, and later tables read by them: points to predict at, and their standard errors."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field, replace
from typing import Any, NamedTuple, Self

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import encode, read_inputs
from mfgp_embed.data.error_columns import ErrorColumns, error_columns, pair_errors, read_errors
from mfgp_embed.data.levels import Label, index_column
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError


class HeldOut(NamedTuple):
    """Top-level runs. `y_se` is shaped like `outputs`, and is None if the table has no standard errors."""

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    y_se: pd.DataFrame | None = None


@dataclass(frozen=True)
class Schema:
    """The columns of a model."""

    inputs: Sequence[str]
    outputs: Sequence[str]  # the columns of curves included
    levels: Sequence[Label]
    categories: Mapping[str, Sequence[str]] = field(default_factory=dict)  # each labelled input's labels
    lacking: Mapping[int, Sequence[str]] = field(default_factory=dict)  # for a level's index, the inputs that it lacks
    curves: Mapping[str, Sequence[str]] = field(default_factory=dict)  # the columns of each pattern
    conditions: Mapping[str, Condition] = field(default_factory=dict)  # when each conditional input is absent
    units: Mapping[str, str] = field(default_factory=dict)  # those that the fit's tables stated beside the names
    errors: Mapping[str, str] = field(default_factory=dict)  # for a column of outputs, that of its standard errors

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

    def read(self, table: Table, level: int | np.ndarray | None) -> pd.DataFrame:
        """The inputs of points, as numbers and labels. They may lack what their level does.

        :param level: that of all points, or one for each. With none, they may lack what any level does.
        """
        table.check_units(self.inputs, self.units, "the model")
        needed = np.ones((len(table), len(self.inputs)), bool)
        for own, names in self.lacking.items():
            needed[:, np.isin(self.inputs, names)] &= level is not None and np.reshape(level != own, (-1, 1))
        used = np.array(self.inputs, object)[needed.any(0)]
        table.require([name for name in used if name not in self.conditions])
        frame = read_inputs(table, self.inputs, self.categories)
        if self.conditions:
            x = frame.assign(**{name: encode(frame[name], own) for name, own in self.categories.items()}).to_numpy()
            for column, absent in self.absent(x).items():
                needed[:, column] &= ~absent
        for row, column in np.argwhere(needed & frame.isna().to_numpy())[:1].tolist():
            rule = self.conditions.get(name := self.inputs[column])
            if name in self.categories and not rule:
                raise DataError(f"{table.place(row, name)}: the label is missing. Fill it in.")
            advice = f"It may be blank only where {rule['parent']!r} is {listed(rule['absent_at'])}." if rule else ""
            raise table.fault(row, name, advice)
        return frame

    def read_designs(self, table: Table, fidelity: str = "", level: int = -1) -> tuple[pd.DataFrame, np.ndarray]:
        """The rows' inputs, and their levels' indices: from the column `fidelity` if there is one, or else `level`."""
        index = np.full(len(table), level % len(self.levels))
        if len(self.levels) > 1 and (own := table.find(fidelity)) and own not in self.inputs:
            index = index_column(table, own, self.levels)
        return self.read(table, index), index

    def read_errors(self, table: Table, known: Any = True) -> pd.DataFrame | None:
        """The standard errors of the outputs, if the table has any of their columns."""
        has_some = any(map(table.find, self.errors.values()))
        return read_errors(table, self.errors, self.outputs, known) if has_some else None
