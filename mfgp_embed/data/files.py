"""Runs as the tables of one or more files."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from typing import Any

import numpy as np

from mfgp_embed.data.blanks import Rules
from mfgp_embed.data.categories import is_blank_label
from mfgp_embed.data.gradient_columns import Template, read_gradients
from mfgp_embed.data.joining import join_tables, spell_alike, stack
from mfgp_embed.data.levels import Label, order_levels, read_levels, warn_of_order
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import cell_text, listed
from mfgp_embed.data.notation import is_missing
from mfgp_embed.data.results import read_results
from mfgp_embed.data.roles import Roles
from mfgp_embed.data.runs import CheckedRuns, FailedRun, check_runs
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.suspicions import find_doubts, warn_of_counters, warn_of_summary, warn_of_unnamed_levels
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn


def check_files(
    read: list[Table], roles: Roles, template: Template | None, order: Any, rules: Rules | None, within_limits: bool
) -> CheckedRuns:
    """Join the tables, give their columns roles, leave out the failed runs and empty columns, and check the rest."""
    gradients = [template.name("*", "*")] if template else []
    others = [*roles.unused, roles.fidelity or "fidelity", *roles.errors.values(), *gradients]
    joined = join_tables(read, [*roles.scalars, *roles.curves], others)
    files = dict(zip(joined, spell_alike(list(joined.values()), list(roles.curves)), strict=True))
    roles.assign(table := stack(list(files.values())), list(files.values()), template)
    for earlier, later in combinations(files.values(), 2):
        later.check_units(sorted({*earlier.names} - {*dict(roles.dropped)}), earlier.units, earlier.source)
    file_of = np.repeat(list(files), list(map(len, files.values())))
    for file in files.values():
        warn_of_summary(file)
    doubts = find_doubts(roles.inputs, roles.scalars, list(roles.curves))
    outputs, failed = read_results(table, {name: [name] for name in roles.scalars} | roles.curves, roles.states)
    for name in failed.columns[failed.all()]:
        raise DataError(f"The output {name!r} has no value in any row of {table.source}.")
    kept = table.take(usable := ~failed.all(axis=1).to_numpy())
    empty = [name for name in roles.inputs if all(is_blank_label(cell_text(cell)) for cell in kept.column(name))]
    if empty := [*empty, *outputs.columns[outputs.isna().all()]]:
        warn(f"{table.source}: the column {listed(empty)} is empty, and is left out.")
        roles.leave_out(dict.fromkeys(empty), "empty")
    if not roles.inputs:
        raise DataError(f"{table.source} has no column left to be an input.")
    levels, index = _levels(table, np.unique(file_of, return_inverse=True)[1], usable, roles.fidelity, order)
    if within_limits:
        check_size(len(kept), len(roles.inputs), len(levels))

    outputs, labelled = outputs.dropna(axis=1, how="all"), dict.fromkeys(roles.categorical, ())
    schema = Schema(roles.inputs, list(outputs), levels, labelled, curves=roles.curves, errors=roles.errors)
    runs = check_runs(kept, schema, outputs, index, rules)
    warn_of_order(index, levels, order is not None)
    for name, mask in failed.loc[:, failed.any()].items():
        count, where = f"{mask.sum():,} of {len(mask):,} runs", table.describe(mask.to_numpy())
        warn(f"The output {name!r} has no value in {count}, which are left out for that output ({where}).")
    warn_of_counters(runs.inputs, index)
    if roles.fidelity is None and len(files) == 1:
        warn_of_unnamed_levels(runs.inputs.drop(columns=roles.categorical, errors="ignore"))
    failures, scalars = failed[failed.any(axis=1)].iterrows(), outputs[roles.scalars]
    return replace(
        runs,
        y_se=schema.read_errors(kept, outputs.notna()),
        gradients=read_gradients(kept, roles.gradients, runs.inputs, scalars) if roles.gradients else None,
        fidelity=roles.fidelity,
        places=kept.cells.index.tolist(),
        failed=[FailedRun(int(file_of[k]), int(table.rows[k]), list(failed.columns[own])) for k, own in failures],
        lost=[file.take(~usable[file_of == k]) for k, file in files.items()],
        dropped=list(dict.fromkeys(roles.dropped)),
        doubts=doubts,
        notes=[joined.get(k, each).note for k, each in enumerate(read)],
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
        levels, index = order_levels(range(file_of[-1] + 1) if order is None else order, order), file_of[usable]
    else:
        raise DataError(
            f"The order names {len(order)} levels, but there is no column of levels and {file_of[-1] + 1} file(s). "
            "Name the column with --fidelity, or give one file per level."
        )
    # To go on without a level would renumber the others, and might pass a cheap one off as the top.
    for level in np.flatnonzero(np.bincount(index, minlength=len(levels)) == 0):
        raise DataError(f"No run at level {levels[level]!r} has an output. Fill them in, or remove that level's rows.")
    return levels, index
