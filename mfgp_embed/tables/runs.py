"""The runs in one or more files: read, joined, given their roles, and checked."""

import os
from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Rules
from mfgp_embed.data.categories import is_blank_label
from mfgp_embed.data.error_columns import ErrorColumns, pair_errors, read_errors
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.joining import join_tables, spell_alike, stack
from mfgp_embed.data.levels import Label, index_levels, order_levels, read_levels, warn_of_order
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import as_list, cell_text, listed
from mfgp_embed.data.notation import is_missing
from mfgp_embed.data.results import read_held_out, read_results, warn_of_failures
from mfgp_embed.data.roles import Declared, Roles, assign_roles
from mfgp_embed.data.runs import CheckedRuns, FailedRun, check_runs
from mfgp_embed.data.schema import HeldOut, Schema
from mfgp_embed.data.suspicions import find_doubts, warn_of_counters, warn_of_summary, warn_of_unnamed_levels
from mfgp_embed.data.table import Table
from mfgp_embed.data.units import check_units
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.reading import read_table

Path = str | os.PathLike[str]
Names = str | Sequence[str]


def read_runs(
    paths: Path | Sequence[Path],
    outputs: Names = (),
    *,
    curve: Names = (),
    input: Names = (),
    ignore: Names = (),
    categorical: Names = (),
    se: ErrorColumns = (),
    gradient: str | None = None,
    fidelity: str | None = None,
    fidelity_order: Sequence[Any] | None = None,
    conditions: Rules | None = None,
    failed_value: float | Sequence[float] = (),
    within_limits: bool = False,
    **table_format: Any,
) -> CheckedRuns:
    """Read and check tables with one row per run. The arguments have the meanings of the flags of `mfgp-embed check`.

    :param paths: one file, or several. Several files with no column of levels are one level each, cheapest first.
        A file with no output holds the inputs of the next one, row by row.
    :param input: by default, every column that is given no other role.
    :param conditions: such as `{"rib": {"kind": ["ribbed"]}}`, for inputs that only some runs have.
    :param within_limits: refuse, as early as possible, more runs, inputs or levels than a fit takes.
    :param table_format: `encoding`, `decimal`, `sheet` and `columns`, as for `read_table`.
    """
    outputs, curves = as_list(outputs), as_list(curve)
    if not as_list(paths) or not (wanted := [*outputs, *curves]):
        raise DataError("At least one file and one output or curve are needed.")
    template = None if gradient is None else Template(gradient, outputs or curves)
    errors = pair_errors(se, wanted)
    declared = Declared(
        outputs, curves, as_list(input), as_list(ignore), as_list(categorical), fidelity, errors, template
    )
    options: dict[str, Any] = table_format | {"failed_value": failed_value, "within_limits": within_limits}
    tables = [read_table(path, wanted, open_vectors=True, **options) for path in as_list(paths)]
    return _check_tables(tables, declared, fidelity_order, conditions or {}, within_limits)


def read_test_runs(path: Path, schema: Schema, fidelity: str | None = None, **options: Any) -> HeldOut:
    """Read the top-level runs of a table, to test a model that has these columns. `options` are `read_table`'s."""
    table = read_table(path, [*schema.needed(len(schema.levels) - 1), *schema.outputs], **options)
    return read_held_out(table, schema, fidelity)


def _check_tables(
    tables: Sequence[Table], declared: Declared, order: Sequence[Any] | None, rules: Rules, within_limits: bool
) -> CheckedRuns:
    """Make one table of the files, give each column its role, leave out the failed runs, and check the rest."""
    for table in tables:
        if not len(table):
            raise DataError(f"{table.source} has a header, but no rows of data.")
        warn_of_summary(table)
    others = [*declared.ignore, declared.fidelity or "fidelity", *declared.errors.values()]
    others += [declared.gradient.name("*", "*")] if declared.gradient else []
    joined = join_tables(tables, [*declared.outputs, *declared.curves], others)
    files = spell_alike(list(joined.values()), declared.curves)
    table, file_of = stack(files), np.repeat(range(len(files)), list(map(len, files)))

    roles = assign_roles(table, files, declared)
    groups = {name: [name] for name in roles.scalars} | roles.curves
    results = [*(name for own in groups.values() for name in own), *roles.errors.values(), *roles.gradients.values()]
    for earlier, later in combinations(files, 2):
        check_units(later, filter(earlier.has, [*roles.inputs, *results]), earlier.units, earlier.source)
    doubts = find_doubts(roles.inputs, roles.scalars, list(roles.curves))

    outputs, failed = read_results(table, groups, roles.states)
    for name in failed.columns[failed.all()]:
        raise DataError(f"The output {name!r} has no value in any row of {table.source}.")
    usable = ~failed.all(axis=1).to_numpy()
    kept = table.take(usable)
    roles, outputs = _without_empty_columns(kept, roles, outputs), outputs.dropna(axis=1, how="all")
    levels, index = _levels(table, file_of, usable, roles.fidelity, order)
    if within_limits:
        check_size(len(kept), len(roles.inputs), len(levels))

    runs = check_runs(kept, roles.inputs, roles.categorical, outputs, roles.curves, levels, index, rules)
    warn_of_order(index, levels, order is not None)
    warn_of_failures(table, failed)
    warn_of_counters(runs.inputs, index)
    if roles.fidelity is None and len(files) == 1:
        warn_of_unnamed_levels(runs.inputs.drop(columns=roles.categorical, errors="ignore"))
    return replace(
        runs,
        y_se=read_errors(kept, roles.errors, list(outputs), outputs.notna()) if roles.errors else None,
        gradients=_read_gradients(kept, roles, runs) if roles.gradients else None,
        fidelity=roles.fidelity,
        error_columns=roles.errors,
        places=kept.cells.index.tolist(),
        failed=[
            FailedRun(list(joined)[file_of[row]], int(table.rows[row]), list(failed.columns[missing]))
            for row, missing in failed[failed.any(axis=1)].iterrows()
        ],
        lost=[file.take(~usable[file_of == k]) for k, file in enumerate(files)],
        dropped=roles.dropped,
        doubts=doubts,
        notes=[joined.get(k, each).notes for k, each in enumerate(tables)],
    )


def _without_empty_columns(table: Table, roles: Roles, outputs: pd.DataFrame) -> Roles:
    """The roles, less the inputs and points of curves that have no value."""
    empty = [name for name in roles.inputs if all(is_blank_label(cell_text(cell)) for cell in table.column(name))]
    empty += list(outputs.columns[outputs.isna().all()])
    if empty:
        warn(f"{table.source}: the column {listed(empty)} is empty, and is left out.")
    if (gone := set(empty)).issuperset(roles.inputs):
        raise DataError(f"{table.source} has no column left to be an input.")
    return roles._replace(
        inputs=[name for name in roles.inputs if name not in gone],
        curves={pattern: [name for name in own if name not in gone] for pattern, own in roles.curves.items()},
        errors={name: column for name, column in roles.errors.items() if name not in gone},
        gradients={pair: column for pair, column in roles.gradients.items() if pair[1] not in gone},
        dropped=[*roles.dropped, *((name, "empty") for name in empty)],
    )


def _levels(
    table: Table, file_of: np.ndarray, usable: np.ndarray, column: str | None, order: Sequence[Any] | None
) -> tuple[list[Label], np.ndarray]:
    """The levels, and the level of each usable run. Without a column of levels, each file is one."""
    if column is not None:
        labelled = usable | [not is_missing(cell) for cell in table.text(column)]
        levels, index = read_levels(table.take(labelled), column, order)
        index = index[usable[labelled]]
    elif order is None or len(order) == file_of[-1] + 1:
        levels, index = order_levels(order or range(file_of[-1] + 1), order), file_of[usable]
    else:
        raise DataError(
            f"The order names {len(order)} levels, but there is no column of levels and {file_of[-1] + 1} file(s). "
            "Name the column with --fidelity, or give one file per level."
        )
    if order is not None and len(levels) < len(order):
        present = index_levels(levels, order_levels(order, order))
        absent = [label for position, label in enumerate(order) if position not in present]
        warn(f"No run has the level {listed(absent)}, so the model will not.")
    # To go on without a level would renumber the others, and might pass a cheap one off as the top.
    for level in np.flatnonzero(np.bincount(index, minlength=len(levels)) == 0):
        raise DataError(f"No run at level {levels[level]!r} has an output. Fill them in, or remove that level's rows.")
    return levels, index


def _read_gradients(table: Table, roles: Roles, runs: CheckedRuns) -> np.ndarray:
    """A gradient counts only in a run that has its output and its input."""
    values = table.results(list(roles.gradients.values()))
    gradients = np.full((len(table), len(roles.scalars), len(roles.inputs)), np.nan)
    for (output, by), column in roles.gradients.items():
        if by not in runs.categories:
            known = runs.outputs[output].notna() & runs.inputs[by].notna()
            gradients[:, roles.scalars.index(output), roles.inputs.index(by)] = values[column].where(known)
        elif values[column].fillna(0).any():
            raise DataError(f"The column {column!r} is a gradient by {by!r}, which holds labels. Try --ignore.")
    return gradients
