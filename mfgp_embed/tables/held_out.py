"""Tables of runs to test a model on."""

import os
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.levels import Label, index_levels, order_levels
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import DecimalMark
from mfgp_embed.data.places import places_of
from mfgp_embed.errors import DataError
from mfgp_embed.tables.columns import read_labels, warn_of_far_runs
from mfgp_embed.tables.failures import find_failures, list_failures
from mfgp_embed.tables.inputs import read_columns
from mfgp_embed.tables.reading import read_table
from mfgp_embed.tables.standard_errors import read_errors
from mfgp_embed.tables.table import Table


@dataclass(frozen=True)
class Schema:
    """The columns of a model, by which later tables are read.

    Attributes:
        outputs: Every column of outputs, those of curves included.
        labelled: The inputs that hold labels.
        lacking: For a level's index, the inputs that it lacks.
        curves: The columns of each pattern.
        errors: For a column of outputs, that of its standard errors.
    """

    inputs: Sequence[str]
    outputs: Sequence[str]
    levels: Sequence[Label]
    labelled: Collection[str] = ()
    lacking: Mapping[int, Sequence[str]] = field(default_factory=dict)
    curves: Mapping[str, Sequence[str]] = field(default_factory=dict)
    errors: Mapping[str, str] = field(default_factory=dict)

    @property
    def scalars(self) -> list[str]:
        """The outputs that are not part of a curve."""
        points = {name for columns in self.curves.values() for name in columns}
        return [name for name in self.outputs if name not in points]

    def needed(self, level: int) -> list[str]:
        """The inputs that a level has."""
        return [name for name in self.inputs if name not in self.lacking.get(level, ())]

    def read(self, table: Table, level: int, others: Sequence[str] = ()) -> pd.DataFrame:
        """The inputs of runs at a level, and `others`, which may be blank or absent."""
        names = list(dict.fromkeys([*self.inputs, *others]))
        return read_columns(table, names, self.labelled, [*self.lacking.get(level, ()), *others])


class HeldOut(NamedTuple):
    """Top-level runs. `y_se` is shaped like `outputs`, and is None if the table has no standard errors."""

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    y_se: pd.DataFrame | None = None


def read_held_out(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    levels: Sequence[Label],
    *,
    categorical: Collection[str] = (),
    fidelity: str | None = None,
    failed_value: float | Sequence[float] = (),
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the inputs and outputs of the top-level runs in a table, to test a model that has these names and levels.

    A table with no column of levels is all at the top level. Other columns are passed over. `categorical` names the
    labelled inputs, as the keys of the model's `categories_` do.
    """
    table_format = {"encoding": encoding, "decimal": decimal, "sheet": sheet, "columns": columns}
    found = read_test_runs(path, Schema(inputs, outputs, levels, categorical), fidelity, failed_value, **table_format)
    return found.inputs, found.outputs


def read_test_runs(
    path: str | os.PathLike[str],
    schema: Schema,
    fidelity: str | None = None,
    failed_value: float | Sequence[float] = (),
    **table_format: Any,
) -> HeldOut:
    """`read_held_out` for a model of any kind. The table may lack some columns of a curve, and the standard errors."""
    top, scalars = len(schema.levels) - 1, schema.scalars
    needed = [*schema.needed(top), *scalars]
    points = [name for columns in schema.curves.values() for name in columns]
    table = read_table(path, [*needed, *points], **table_format)
    used = table.require(needed)
    table = table.with_coordinates(schema.curves)
    for pattern, columns in schema.curves.items():
        if not any(map(table.find, columns)):
            raise DataError(f"{table.source} has none of the columns of {pattern!r}, such as {listed(columns, 3)}.")
    errors = {name: column for name, column in schema.errors.items() if table.find(column)}
    results = list(dict.fromkeys([*schema.outputs, *errors.values()]))
    if codes := np.ravel(failed_value).astype(float).tolist():
        table = table.blank(list(filter(table.find, results)), codes, beside=schema.needed(top))
    column = table.find(fidelity or "fidelity")
    if column is not None and column not in used and len(table):
        labels = read_labels(table, column)
        levels = schema.levels if fidelity or top else order_levels(labels)
        places = [table.place(row, column) for row in range(len(table))]
        table = table.take(index_levels(labels, levels, places) == len(levels) - 1)
    failed, names = find_failures(table, scalars, schema.curves), [*scalars, *schema.curves]
    kept = table.take(np.logical_not(failed.all(axis=1)))
    values = schema.read(kept, top, results)
    for position in np.flatnonzero(failed.all(axis=0)):
        raise DataError(f"{table.source} has no top-level run with a value of {names[position]!r} to test against.")
    list_failures(0, table, failed, names)
    outputs = values[list(schema.outputs)]
    warn_of_far_runs(outputs, schema.curves, np.zeros(len(kept), dtype=int), places_of([kept]))
    y_se = read_errors(kept, values, errors, schema.outputs) if errors else None
    return HeldOut(values[list(schema.inputs)], outputs, y_se)
