"""From tables to runs: which columns are inputs, outputs and the level, and which rows are of use."""

import os
import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.columns import Roles, assign_roles, read_labels, warn_of_counters, warn_of_unnamed_levels
from mfgp_embed.tables.far_values import warn_of_far_values
from mfgp_embed.tables.joining import join_tables
from mfgp_embed.tables.levels import Label, index_levels, order_levels, sort_levels, warn_if_order_is_doubtful
from mfgp_embed.tables.limits import check_levels, check_size
from mfgp_embed.tables.names import listed
from mfgp_embed.tables.notation import DecimalMark, is_missing
from mfgp_embed.tables.places import Place, describe_places
from mfgp_embed.tables.reading import read_cells, read_table
from mfgp_embed.tables.table import Table

_SUMMARY_WORDS = {"total", "totals", "sum", "mean", "average"}
_DECLARE_FAILED = "say so with --failed-value {value}"


class FailedRun(NamedTuple):
    """A row that lacks some outputs, with the position of its file among those read."""

    file: int
    row: int
    outputs: list[str]


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs that are ready to fit: `model.fit(runs.inputs, runs.outputs, fidelity=runs.index)`.

    Attributes:
        inputs: (n, D) finite numbers, under the table's names.
        outputs: (n, m), with NaN where a run failed for some outputs but not for all.
        index: (n,) the level of each run, from 0 for the cheapest.
        levels: The user's label for each level.
        fidelity: The column that gave the levels, if one did.
        failed: The rows that lack an output. Those that lack all are not among the n.
        dropped: The columns that are not used, each with the reason.
        notes: How each file was read.
        places: The file and row of each of the n runs.
    """

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    index: np.ndarray
    levels: list[Label]
    fidelity: str | None
    failed: list[FailedRun]
    dropped: list[tuple[str, str]]
    notes: list[tuple[str, ...]]
    places: Sequence[Place] = ()

    @property
    def labels(self) -> list[Label]:
        """The user's label for the level of each run."""
        return [self.levels[level] for level in self.index]

    def count_runs(self) -> list[int]:
        """How many runs each level has, cheapest first."""
        return np.bincount(self.index, minlength=len(self.levels)).tolist()

    def count_shared(self) -> list[int]:
        """For each level but the cheapest, how many of its runs have the inputs of a run one level down."""
        points = self.inputs.to_numpy()
        by_level = [list(map(tuple, points[self.index == level].tolist())) for level in range(len(self.levels))]
        return [sum(map(set(below).__contains__, above)) for below, above in pairwise(by_level)]


def read_runs(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    outputs: str | Sequence[str],
    *,
    fidelity: str | None = None,
    fidelity_order: Sequence[Any] | None = None,
    ignore: str | Sequence[str] = (),
    failed_value: float | Sequence[float] = (),
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
    within_limits: bool = False,
) -> Runs:
    """Read a table with one row per run. Every column that is not an output, the level or ignored is an input.

    Args:
        paths: One file, or several. Several files with no column of levels are one level each, cheapest first.
            A file with no output holds the inputs of the next one, row by row.
        outputs: The names of the outputs.
        fidelity: The column of levels; by default the one called `fidelity`, if there is one.
        fidelity_order: The levels' labels, cheapest first. With one file per level, a label for each file.
        ignore: Columns that are not inputs.
        failed_value: One or more numbers that stand for a failed run in an output, such as -9999.
        encoding, decimal, sheet, columns: As for `read_table`.
        within_limits: Refuse, as early as possible, more runs, inputs or levels than a fit takes.

    Example:
        >>> runs = read_runs("runs.csv", "drag", ignore="lift")  # doctest: +SKIP
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    outputs, ignore = ([names] if isinstance(names, str) else list(names) for names in (outputs, ignore))
    if not paths or not outputs:
        raise DataError("At least one file and one output are needed.")
    codes = np.ravel(failed_value).astype(float).tolist()
    early = within_limits and not codes  # Failed runs do not count, and a code is known only once it is a number.
    files = [read_cells(path, outputs, encoding, decimal, sheet, columns, early).split_vectors() for path in paths]
    for table in files:
        if not len(table):
            raise DataError(f"{table.source} has a header, but no rows of data.")
        _warn_of_summary(table)
    by_file = join_tables(files, outputs, [*ignore, fidelity or "fidelity"])
    tables = list(by_file.values())
    roles = assign_roles(tables, outputs, fidelity, ignore)
    if codes:
        tables = [table.blank(roles.outputs, codes, beside=roles.inputs) for table in tables]

    usable = [_has_output(table, roles.outputs) for table in tables]
    if within_limits:
        check_size(sum(map(np.count_nonzero, usable)), len(roles.inputs))
    kept = [table.take(mask) for table, mask in zip(tables, usable, strict=True)]
    frames = [table.numbers([*roles.inputs, *roles.outputs], optional=roles.outputs) for table in kept]
    values = pd.concat(frames, ignore_index=True)
    for name in roles.outputs:
        if values[name].isna().all():
            raise DataError(f"The output {name!r} has no value in any row of {', '.join(t.source for t in tables)}.")
    levels, index = _levels(tables, usable, roles, fidelity_order)
    if within_limits:
        check_levels(len(levels))
    if fidelity_order is None:
        warn_if_order_is_doubtful(index, levels)
    failed = [
        run for file, table in zip(by_file, tables, strict=True) for run in _failed_runs(file, table, roles.outputs)
    ]
    places = _places(kept)
    _warn_of_far_values(places, values[roles.outputs], index)
    warn_of_counters(values[roles.inputs], index)
    if roles.fidelity is None and len(tables) == 1:
        warn_of_unnamed_levels(values[roles.inputs])
    notes = [by_file.get(file, table).notes for file, table in enumerate(files)]
    return Runs(
        values[roles.inputs], values[roles.outputs], index, levels, roles.fidelity, failed, roles.dropped, notes, places
    )


def read_held_out(
    path: str | os.PathLike[str],
    inputs: Sequence[str],
    outputs: Sequence[str],
    levels: Sequence[Label],
    *,
    fidelity: str | None = None,
    failed_value: float | Sequence[float] = (),
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """Return the inputs and outputs of the top-level runs in a table, to test a model that has these names and levels.

    A table with no column of levels is all at the top level. Other columns are passed over.
    """
    table = read_table(path, [*inputs, *outputs], encoding=encoding, decimal=decimal, sheet=sheet, columns=columns)
    table.require([*inputs, *outputs])
    if codes := np.ravel(failed_value).astype(float).tolist():
        table = table.blank(outputs, codes, beside=inputs)
    column = table.find(fidelity or "fidelity")
    if column is not None and column not in table.require([*inputs, *outputs]) and len(table):
        labels = read_labels(table, column)
        levels = levels if fidelity or len(levels) > 1 else order_levels(labels)
        places = [table.place(row, column) for row in range(len(table))]
        table = table.take(index_levels(labels, levels, places) == len(levels) - 1)
    kept = table.take(_has_output(table, outputs))
    values = kept.numbers([*inputs, *outputs], optional=outputs)
    for name in outputs:
        if values[name].isna().all():
            raise DataError(f"{table.source} has no top-level run with a value of {name!r} to test against.")
    _failed_runs(0, table, outputs)
    _warn_of_far_values(_places([kept]), values[list(outputs)], np.zeros(len(kept), dtype=int))
    return values[list(inputs)], values[list(outputs)]


def _places(tables: Sequence[Table]) -> list[Place]:
    return [(table.source, row) for table in tables for row in table.rows.tolist()]


def _warn_of_far_values(places: Sequence[Place], outputs: pd.DataFrame, index: np.ndarray) -> None:
    def describe(runs: np.ndarray) -> str:
        return describe_places(places[run] for run in runs.tolist())

    warn_of_far_values(outputs.to_numpy(), list(outputs), index, describe, _DECLARE_FAILED)


def _lacking(table: Table, outputs: Sequence[str]) -> np.ndarray:
    """The (n, m) mask of outputs that have no value."""
    return np.array([[is_missing(cell) for cell in table.text(name)] for name in outputs], dtype=bool).T


def _has_output(table: Table, outputs: Sequence[str]) -> np.ndarray:
    return np.logical_not(_lacking(table, outputs).all(axis=1))


def _failed_runs(file: int, table: Table, outputs: Sequence[str]) -> list[FailedRun]:
    """List, and warn of, the rows that lack an output."""
    lacking = _lacking(table, outputs)
    for name, mask in zip(outputs, lacking.T, strict=True):
        if mask.any():
            warnings.warn(
                f"{table.source}: {name!r} has no value in {mask.sum():,} of {len(table):,} runs, which are left out "
                f"for that output (row {listed(table.rows[mask].tolist())}).",
                DataWarning,
                stacklevel=3,
            )
    return [
        FailedRun(file, int(table.rows[row]), [outputs[i] for i in np.flatnonzero(lacking[row]).tolist()])
        for row in np.flatnonzero(lacking.any(axis=1))
    ]


def _levels(
    tables: list[Table], usable: list[np.ndarray], roles: Roles, order: Sequence[Any] | None
) -> tuple[list[Label], np.ndarray]:
    """The levels, and the level of each usable run."""
    labels: list[Any] = []
    wanted: list[np.ndarray] = []
    if roles.fidelity is None and order is not None and len(order) != len(tables):
        raise DataError(
            f"The order names {len(order)} levels, but there is no column of levels and {len(tables)} file(s). "
            "Name the column with --fidelity, or give one file per level."
        )
    for file, (table, mask) in enumerate(zip(tables, usable, strict=True)):
        if roles.fidelity is None:
            labels += [file if order is None else order[file]] * len(table)
            wanted.append(mask)
        else:
            labelled = mask | [not is_missing(cell) for cell in table.text(roles.fidelity)]
            labels += read_labels(table.take(labelled), roles.fidelity, order)
            wanted.append(mask[labelled])
    levels = sort_levels(labels, order)
    if order is not None and len(levels) < len(order):
        present = index_levels(levels, order_levels(order, order))
        absent = [label for position, label in enumerate(order) if position not in present]
        warnings.warn(f"No run has the level {listed(absent)}, so the model will not.", DataWarning, stacklevel=3)
    index = index_levels(labels, levels)[np.concatenate(wanted)]
    # To go on without a level would renumber the others, and might pass a cheap one off as the top.
    for level in np.flatnonzero(np.bincount(index, minlength=len(levels)) == 0):
        raise DataError(f"No run at level {levels[level]!r} has an output. Fill them in, or remove that level's rows.")
    return levels, index


def _warn_of_summary(table: Table) -> None:
    for column in table.columns:
        if (word := column[-1].strip()).casefold().rstrip(":") in _SUMMARY_WORDS and column[0].strip() != word:
            warnings.warn(
                f"{table.source}, row {table.rows[-1]} says {word!r}. If it is a summary and not a run, remove it.",
                DataWarning,
                stacklevel=3,
            )
