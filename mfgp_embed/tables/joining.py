"""Inputs and outputs that come in two files, with a row for each run in both."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np

from mfgp_embed.data.notation import readings
from mfgp_embed.errors import DataError
from mfgp_embed.tables.table import Table


def join_tables(tables: Sequence[Table], outputs: Sequence[str], not_inputs: Sequence[str]) -> dict[int, Table]:
    """Put each table that has no output beside the next one, and beside any after that with no input of its own.

    Returns the tables that have outputs, by their position in `tables`. Two tables may come in either order.
    """
    order = list(enumerate(tables))
    bare = [not any(map(table.find_matching, outputs)) for table in tables]
    if bare == [False, True]:
        order.reverse()
    joined, inputs, used = {}, None, True
    for file, table in order:
        if bare[file] and used:
            inputs, used = table, False
        elif bare[file]:
            break
        elif inputs is not None and not (used and _has_inputs(table, [*outputs, *not_inputs])):
            joined[file], used = _join(inputs, table, outputs), True
        else:
            joined[file] = table
    if inputs is not None and not used:
        inputs.require(outputs)
    return joined


def _has_inputs(table: Table, others: Sequence[str]) -> bool:
    return not set(table.names) <= {"", *(own for name in others for own in table.find_matching(name))}


def _join(inputs: Table, results: Table, outputs: Sequence[str]) -> Table:
    shared = {i: own for i, name in enumerate(results.names) if name and (own := inputs.find(name))}
    if len(shared) > 1 or (shared and len(inputs) != len(results)):
        inputs.require(outputs)  # These are two levels, and one lacks the output.
    if len(inputs) != len(results):
        raise DataError(
            f"{inputs.source} has no column {outputs[0]!r}, and cannot be joined to {results.source}, since it has "
            f"{len(inputs):,} rows against {len(results):,}. Each run needs a row in both; write NaN for a failed one."
        )
    if inputs.names[0] == results.names[0] == "":
        shared[0] = ""
    for position, name in shared.items():
        pairs = zip(inputs.columns[inputs.names.index(name)].tolist(), results.columns[position].tolist(), strict=True)
        for row, (left, right) in enumerate(pairs):
            if left.strip() != right.strip() and not set(readings(left).values()) & set(readings(right).values()):
                raise DataError(
                    f"{inputs.source} has no column {outputs[0]!r}, and cannot be joined to {results.source}: their "
                    f"{repr(name) if name else 'index'} differs in row {inputs.rows[row]} ({left.strip()!r:.40} "
                    f"against {right.strip()!r:.40}). Put the runs of both in the same order."
                )
    kept = [(inputs, i) for i in range(len(inputs.names))]
    kept += [(results, i) for i in range(len(results.names)) if i not in shared]
    blank = np.full(len(inputs), np.nan)
    stored = tuple(table.stored[i] if table.stored else blank for table, i in kept)
    return replace(
        results,
        names=tuple(table.names[i] for table, i in kept),
        columns=tuple(table.columns[i] for table, i in kept),
        stored=stored if inputs.stored or results.stored else None,
        notes=(*results.notes, f"Its rows are put beside those of {inputs.source}."),
        aliases={**inputs.aliases, **results.aliases},
        points=inputs.points | results.points,
        joined=inputs,
    )
