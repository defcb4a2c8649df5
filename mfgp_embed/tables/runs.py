"""From tables to runs: which columns are inputs, outputs and the level, and which rows are of use."""

import os
import warnings
from collections.abc import Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import distinct_labels, encode
from mfgp_embed.data.levels import Label, index_levels, order_levels, sort_levels, warn_if_order_is_doubtful
from mfgp_embed.data.limits import check_levels, check_size
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import DecimalMark, is_missing
from mfgp_embed.data.places import Place, describe_places, places_of
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.columns import (
    read_labels,
    warn_of_counters,
    warn_of_far_runs,
    warn_of_misspelt_labels,
    warn_of_summary,
    warn_of_unnamed_levels,
)
from mfgp_embed.tables.failures import FailedRun, find_failures, list_failures
from mfgp_embed.tables.gradients import Template
from mfgp_embed.tables.grids import check_grids
from mfgp_embed.tables.held_out import Schema
from mfgp_embed.tables.inputs import find_empty, find_labelled, read_columns
from mfgp_embed.tables.joining import join_tables
from mfgp_embed.tables.lacking import find_lacking
from mfgp_embed.tables.reading import read_cells
from mfgp_embed.tables.roles import Declared, Doubt, Roles, assign_roles, find_doubts, spell_alike
from mfgp_embed.tables.standard_errors import ErrorColumns, pair_errors, read_errors
from mfgp_embed.tables.table import Table


@dataclass(frozen=True, eq=False)
class Runs:
    """Runs that are ready to fit: `model.fit(runs.inputs, runs.outputs, fidelity=runs.index, **runs.extras)`.

    Attributes:
        inputs: (n, D) numbers or labels, under the table's names, with NaN for an input that a run's level lacks.
        outputs: (n, m), with NaN where a run failed for some outputs but not for all. The scalar outputs come first,
            and then the columns of each curve.
        index: (n,) the level of each run, from 0 for the cheapest.
        levels: The user's label for each level.
        fidelity: The column that gave the levels, if one did.
        failed: The rows that lack an output. Those that lack all are not among the n.
        dropped: The columns that are not used, each with the reason.
        notes: How each file was read.
        places: The file and row of each of the n runs.
        categories: The labels of each labelled input.
        curves: The columns of each curve's pattern.
        y_se: (n, m) standard errors, with NaN where one is unknown.
        gradients: (n, s, D) for the s scalar outputs, with NaN where one is unknown.
        error_columns: For a column of outputs, that of its standard errors.
        doubts: The inputs that look like standard errors or gradients.
        lost: For each table, the rows that have no output at all.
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
    categories: Mapping[str, list[str]] = field(default_factory=dict)
    curves: Mapping[str, list[str]] = field(default_factory=dict)
    y_se: pd.DataFrame | None = None
    gradients: np.ndarray | None = None
    error_columns: Mapping[str, str] = field(default_factory=dict)
    doubts: Sequence[Doubt] = ()
    lost: Sequence[Table] = ()

    @property
    def extras(self) -> dict[str, Any]:
        """The keyword arguments of `MultiFidelityGP.fit` for the labels, standard errors, gradients and curves."""
        extras = {
            "categorical": list(self.categories) or None,
            "y_se": self.y_se,
            "gradients": self.gradients,
            "curves": list(self.curves) or None,
        }
        return {key: value for key, value in extras.items() if value is not None}

    @property
    def lacking(self) -> dict[int, list[str]]:
        """For the index of each level that lacks some inputs, their names."""
        blank = self.inputs.isna().groupby(self.index).all()
        return {level: list(blank.columns[own]) for level, own in enumerate(blank.to_numpy()) if own.any()}

    @property
    def schema(self) -> Schema:
        """The columns of a model of these runs."""
        names = list(self.inputs), list(self.outputs)
        return Schema(*names, self.levels, self.categories, self.lacking, self.curves, self.error_columns)

    @property
    def labels(self) -> list[Label]:
        """The user's label for the level of each run."""
        return [self.levels[level] for level in self.index]

    def count_runs(self) -> list[int]:
        """How many runs each level has, cheapest first."""
        return np.bincount(self.index, minlength=len(self.levels)).tolist()

    def count_shared(self) -> list[int]:
        """For each level but the cheapest, how many of its runs have the inputs of a run one level down.

        Only the inputs that both levels have are compared.
        """
        counts = []
        for pair in pairwise(self.inputs[self.index == level] for level in range(len(self.levels))):
            both = pair[0].notna().all() & pair[1].notna().all()
            below, above = (map(tuple, own.loc[:, both].to_numpy().tolist()) for own in pair)
            counts.append(sum(map(set(below).__contains__, above)))
        return counts


def read_runs(
    paths: str | os.PathLike[str] | Sequence[str | os.PathLike[str]],
    outputs: str | Sequence[str] = (),
    *,
    curve: str | Sequence[str] = (),
    categorical: str | Sequence[str] = (),
    se: ErrorColumns = (),
    gradient: str | None = None,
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
    """Read a table with one row per run. Every column that is given no other role is an input.

    Args:
        paths: One file, or several. Several files with no column of levels are one level each, cheapest first.
            A file with no output holds the inputs of the next one, row by row.
        outputs: The names of the scalar outputs.
        curve: A pattern, such as `Cp@*`, for the columns of each curve.
        categorical: Inputs that hold labels. A column of text is found without this.
        se: The column of each output's standard errors, as a mapping or as words such as `drag=drag_se`.
        gradient: The template for the columns of gradients, such as `d_{output}_d_{input}`.
        fidelity: The column of levels; by default the one called `fidelity`, if there is one.
        fidelity_order: The levels' labels, cheapest first. With one file per level, a label for each file.
        ignore: Columns that are not inputs, or patterns for them.
        failed_value: One or more numbers that stand for a failed run in an output, such as -9999.
        encoding, decimal, sheet, columns: As for `read_table`.
        within_limits: Refuse, as early as possible, more runs, inputs or levels than a fit takes.

    Example:
        >>> runs = read_runs("runs.csv", "drag", ignore="lift")  # doctest: +SKIP
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    outputs, curves, ignore, categorical = (
        [names] if isinstance(names, str) else list(names) for names in (outputs, curve, ignore, categorical)
    )
    if not paths or not (wanted := [*outputs, *curves]):
        raise DataError("At least one file and one output or curve are needed.")
    template = None if gradient is None else Template(gradient, outputs or curves)
    declared = Declared(outputs, curves, fidelity, ignore, categorical, pair_errors(se, wanted), template)
    codes = np.ravel(failed_value).astype(float).tolist()
    early = within_limits and not codes  # Failed runs do not count, and a code is known only once it is a number.
    files = [read_cells(path, wanted, encoding, decimal, sheet, columns, early).split_vectors() for path in paths]
    for table in files:
        if not len(table):
            raise DataError(f"{table.source} has a header, but no rows of data.")
        warn_of_summary(table)
    results = [*declared.errors.values(), *([template.pattern] if template else [])]
    by_file = join_tables(files, wanted, [*ignore, fidelity or "fidelity", *results]) if files[1:] else {0: files[0]}
    tables = spell_alike(list(by_file.values()), curves)
    roles = assign_roles(tables, declared)
    doubts = find_doubts(roles)
    if codes:
        tables = [_without_codes(table, roles, codes) for table in tables]

    names = [*roles.scalars, *roles.curves]
    failures = [find_failures(table, roles.scalars, roles.curves) for table in tables]
    for position in np.flatnonzero(np.concatenate(failures).all(axis=0)):
        sources = ", ".join(table.source for table in tables)
        raise DataError(f"The output {names[position]!r} has no value in any row of {sources}.")
    usable = [np.logical_not(failed.all(axis=1)) for failed in failures]
    kept = [table.take(mask) for table, mask in zip(tables, usable, strict=True)]
    roles = _without_empty_columns(kept, roles)
    if within_limits:
        check_size(sum(map(len, kept)), len(roles.inputs))
    values, categories, y_se = _read_values(kept, roles)
    levels, index = _levels(tables, usable, roles, fidelity_order)
    if within_limits:
        check_levels(len(levels))
    inputs, found, places = values[roles.inputs], values[roles.outputs], places_of(kept)
    _check_blank_inputs(kept, inputs, index, levels)
    check_grids(found, roles.curves, index, lambda rows: describe_places(places[row] for row in rows))
    gradients = _gather_gradients(values, roles, categories)
    if fidelity_order is None:
        warn_if_order_is_doubtful(index, levels)
    failed = [run for each in zip(by_file, tables, failures, strict=True) for run in list_failures(*each, names)]
    warn_of_far_runs(found, roles.curves, index, places)
    warn_of_counters(inputs, index)
    warn_of_misspelt_labels(inputs[list(categories)], places)
    if roles.fidelity is None and len(tables) == 1:
        warn_of_unnamed_levels(inputs.drop(columns=roles.categorical, errors="ignore"))
    return Runs(
        inputs,
        found,
        index,
        levels,
        roles.fidelity,
        failed,
        roles.dropped,
        notes=[by_file.get(file, table).notes for file, table in enumerate(files)],
        places=places,
        categories=categories,
        curves=roles.curves,
        y_se=y_se,
        gradients=gradients,
        error_columns=roles.errors,
        doubts=doubts,
        lost=[table.take(~mask) for table, mask in zip(tables, usable, strict=True)],
    )


def _without_codes(table: Table, roles: Roles, codes: Sequence[float]) -> Table:
    results, inputs = (list(filter(table.has, names)) for names in (roles.results, roles.inputs))
    return table.blank(results, codes, beside=inputs)


def _without_empty_columns(tables: Sequence[Table], roles: Roles) -> Roles:
    empty = find_empty(tables, [*roles.inputs, *roles.outputs[len(roles.scalars) :]])
    if empty:
        sources = ", ".join(table.source for table in tables if any(map(table.has, empty)))
        warnings.warn(f"{sources}: the column {listed(empty)} is empty, and is left out.", DataWarning, stacklevel=3)
    roles = roles.without(empty)
    if not roles.inputs:
        raise DataError(f"{tables[0].source} has no column left to be an input.")
    return roles


def _read_values(
    tables: Sequence[Table], roles: Roles
) -> tuple[pd.DataFrame, dict[str, list[str]], pd.DataFrame | None]:
    """All columns in use, with one spelling for each label; the labels of each input; and the standard errors."""
    names, labelled = [*roles.inputs, *roles.results], find_labelled(tables, roles.inputs, roles.categorical)
    frames = [read_columns(table, names, labelled, optional=names) for table in tables]
    values, categories = pd.concat(frames, ignore_index=True), {}
    for name in labelled:
        cells = values[name].dropna()
        labels = categories[name] = distinct_labels(cells)
        values[name] = pd.Series([labels[int(code)] for code in encode(cells, labels)], cells.index, dtype=object)
    if not roles.errors:
        return values, categories, None
    errors = [read_errors(*each, roles.errors, roles.outputs) for each in zip(tables, frames, strict=True)]
    return values, categories, pd.concat(errors, ignore_index=True)


def _check_blank_inputs(tables: Sequence[Table], inputs: pd.DataFrame, index: np.ndarray, levels: list[Label]) -> None:
    rows = [(table, row) for table in tables for row in range(len(table))]

    def place(run: int, name: str) -> str:
        return rows[run][0].place(rows[run][1], name)

    def text(run: int, name: str) -> str:
        table, row = rows[run]
        return table.cells(name)[row] if table.has(name) else ""

    find_lacking(inputs.isna().to_numpy(), index, list(inputs), levels, place, text)


def _gather_gradients(values: pd.DataFrame, roles: Roles, labelled: Mapping[str, list[str]]) -> np.ndarray | None:
    """Gradients count only in runs that have the output's value."""
    if not roles.gradients:
        return None
    gradients = np.full((len(values), len(roles.scalars), len(roles.inputs)), np.nan)
    for (output, by), column in roles.gradients.items():
        if by in labelled and values[column].fillna(0).any():
            raise DataError(f"The column {column!r} is a gradient by {by!r}, which holds labels. Try --ignore.")
        if by not in labelled:
            known = values[output].notna() & values[by].notna()
            gradients[:, roles.scalars.index(output), roles.inputs.index(by)] = values[column].where(known)
    return gradients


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
