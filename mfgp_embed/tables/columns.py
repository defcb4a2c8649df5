"""The role of each column in a table of runs."""

import re
import warnings
from collections.abc import Sequence
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.levels import Label, index_levels, sort_levels
from mfgp_embed.tables.notation import is_missing, is_number
from mfgp_embed.tables.table import Table

_FEWEST_COUNTED = 5  # Fewer whole numbers in a row are too easily a real input.
_MOST_LEVELS = 5  # A column with more values than this is unlikely to hold levels, whatever it is called.
_ROUNDING = 1e-13  # Values that differ by a smaller share are one value, computed in different orders.
_NAME_OF_LEVELS = re.compile(r".*fidelity.*|fid|((mesh|grid)[ _]?)?level", re.IGNORECASE)


class Roles(NamedTuple):
    """Names as the first table spells them. `dropped` pairs each unused column with the reason."""

    inputs: list[str]
    outputs: list[str]
    fidelity: str | None
    dropped: list[tuple[str, str]]


def assign_roles(tables: Sequence[Table], outputs: Sequence[str], fidelity: str | None, ignore: Sequence[str]) -> Roles:
    """Sort the columns of `tables`, which must agree on their inputs, outputs and column of levels."""
    first = tables[0]
    for name in ignore:
        if not any(table.find_all(name) for table in tables):
            first.require([name])
    if fidelity is None and any(_has_default_level(table, [*outputs, *ignore]) for table in tables):
        fidelity = "fidelity"
    roles = [_roles(table, outputs, fidelity, ignore) for table in tables]
    for table, own in zip(tables[1:], roles[1:], strict=True):
        shared = table.require(roles[0].inputs)
        for name in own.inputs:
            if name not in shared:
                raise DataError(f"{table.source} has the input {name!r}, but {first.source} has not. Try --ignore.")
    return roles[0]._replace(dropped=list(dict.fromkeys(entry for own in roles for entry in own.dropped)))


def read_labels(table: Table, name: str, order: Sequence[Any] | None = None) -> list[Any]:
    """Return a column of levels, as numbers if it holds numbers and otherwise as words."""
    labels: list[Any] = table.text(name)
    numbers = sum(map(is_number, labels))
    if numbers == len(labels) or (order is None and 2 * numbers > len(labels)):
        labels = table.numbers([name])[name].tolist()
    for row, label in enumerate(labels):
        if isinstance(label, str) and is_missing(label) and not (label and order):
            raise DataError(f"{table.place(row, name)}: the level is missing.")
    if order is not None:
        index_levels(labels, sort_levels(order, order), [table.place(row, name) for row in range(len(table))])
    return labels


def warn_of_counters(inputs: pd.DataFrame, index: np.ndarray) -> None:
    """Warn of inputs that only number the runs: through the table or within each level, shuffled or with gaps."""
    for name, column in inputs.items():
        values = column.to_numpy()
        distinct = np.unique(values)
        if len(distinct) < _FEWEST_COUNTED or np.any(distinct % 1) or np.median(np.diff(distinct)) != 1:
            continue
        if len(set(zip(values.tolist(), index.tolist(), strict=True))) == len(values):
            warnings.warn(
                f"The column {name!r} seems only to number the rows. If so, leave it out with --ignore.",
                DataWarning,
                stacklevel=3,
            )


def warn_of_constant_levels(outputs: pd.DataFrame, index: np.ndarray, levels: Sequence[Label]) -> None:
    """Warn of each output that has one value, but for rounding, in all the runs of a level."""
    for name, column in outputs.items():
        for level, values in column.dropna().groupby(index[column.notna()]):
            if len(values) > 1 and np.allclose(values, values.iloc[0], rtol=_ROUNDING, atol=0):
                where = f" of level {levels[level]!r}" if len(levels) > 1 else ""
                warnings.warn(
                    f"The output {name!r} is constant, at {values.iloc[0]:g}, in all {len(values):,} runs{where}, so "
                    "they show nothing of how it depends on the inputs. Check that the right column was saved.",
                    DataWarning,
                    stacklevel=2,
                )


def warn_of_unnamed_levels(inputs: pd.DataFrame) -> None:
    """Warn of an input that looks like the column of levels, in a table that is read as one level."""
    for name, column in inputs.items():
        if _NAME_OF_LEVELS.fullmatch(str(name)) and 1 < column.nunique() <= _MOST_LEVELS:
            warnings.warn(
                f"The column {name!r} is read as an input. If it holds the levels, name it with --fidelity.",
                DataWarning,
                stacklevel=3,
            )


def _has_default_level(table: Table, taken: Sequence[str]) -> bool:
    column = table.find("fidelity")
    return column is not None and column not in map(table.find, taken)


def _roles(table: Table, outputs: Sequence[str], fidelity: str | None, ignore: Sequence[str]) -> Roles:
    used = table.require([*outputs, *([] if fidelity is None else [fidelity])])
    ignored = {own for name in ignore for own in table.find_all(name)}
    inputs, dropped = [], []
    for position, name in enumerate(table.names):
        cells = table.columns[position].tolist()
        if name in used:
            if name in ignored:
                raise DataError(f"The column {name!r} cannot be both ignored and used as an output or the level.")
        elif name in ignored:
            dropped.append((name, "ignored"))
        elif _is_dakotas(table, position):
            dropped.append((name, "Dakota's bookkeeping"))
        elif not name:
            dropped.append((name, _why_unnamed_is_dropped(table, position)))
        elif not any(map(str.strip, cells)):
            warnings.warn(f"{table.source}: the column {name!r} is empty, and is left out.", DataWarning, stacklevel=4)
            dropped.append((name, "empty"))
        elif not any(map(is_number, cells)):
            row = next(row for row, cell in enumerate(cells) if cell.strip())
            raise DataError(
                f"{table.place(row, name)}: {cells[row].strip()!r:.40} is not a number, nor is any cell below it. "
                "Leave the column out with --ignore or, if it holds the levels, name it with --fidelity."
            )
        else:
            inputs += table.require([name])
    if not inputs:
        raise DataError(f"{table.source} has no column left to be an input.")
    return Roles(inputs, used[: len(outputs)], None if fidelity is None else used[-1], dropped)


def _is_dakotas(table: Table, position: int) -> bool:
    """Dakota's annotated tables start with `%eval_id`, `%interface`, or both."""
    start = tuple(name.lstrip("%") for name in table.names[:2])
    if start == ("eval_id", "interface"):
        return position < 2
    return position == 0 and start[0] in ("eval_id", "interface") and table.find(f"%{start[0]}") == table.names[0]


def _why_unnamed_is_dropped(table: Table, position: int) -> str:
    """A column with no name is an index or remarks. One that may be an input that lost its name is an error."""
    numbers = [cell.strip() for cell in table.columns[position].tolist() if is_number(cell)]
    whole = all(number.removesuffix(".0").isdigit() for number in numbers)
    if not any(table.names[:position]) and whole:
        return "unnamed index"
    if not numbers:
        return "unnamed remarks"
    where = f"after {table.names[position - 1]!r}" if position else "at the left"
    raise DataError(f"{table.source}: the column {where} has numbers, such as {numbers[0]}, but no name. Give it one.")
