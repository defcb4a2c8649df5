"""Several files as one table: inputs beside outputs, and levels one under another."""

from collections.abc import Sequence
from dataclasses import replace

import pandas as pd

from mfgp_embed.data.curves import with_coordinates
from mfgp_embed.data.names import cell_text
from mfgp_embed.data.notation import is_number, to_number
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError


def join_tables(tables: Sequence[Table], outputs: Sequence[str], not_inputs: Sequence[str]) -> dict[int, Table]:
    """Put each table that has no output beside the next one, and beside any after that with no input of its own.

    Returns the tables that have outputs, by their position in `tables`. Two tables may come in either order.
    """
    for table in (table for table in tables if not len(table)):
        raise DataError(f"{table.source} has a header, but no rows of data.")
    bare = [len(tables) > 1 and not any(map(table.find_matching, outputs)) for table in tables]
    joined, inputs, used = {}, None, True
    for file, table in list(enumerate(tables))[:: -1 if bare == [False, True] else 1]:
        results = {own for name in [*outputs, *not_inputs] for own in table.find_matching(name)}
        if bare[file] and not used:
            break
        if bare[file]:
            inputs, used = table, False
        elif inputs is not None and (not used or set(table.names) <= {"", *results}):
            joined[file], used = _join(inputs, table, outputs), True
        else:
            joined[file] = table
    if inputs is not None and not used:
        inputs.require(outputs)
    return joined


def spell_alike(tables: Sequence[Table], curves: Sequence[str]) -> list[Table]:
    """Give each column the name that an earlier table has for it, in another letter case or as `Cp@0.50`."""
    known: dict[str, None] = {}
    alike = []
    for table in tables:
        names = {own: name for name in known if not table.has(name) and (own := table.find(name)) and own not in known}
        alike.append(with_coordinates(table.renamed(names), {pattern: matching(pattern, known) for pattern in curves}))
        known |= dict.fromkeys(filter(None, alike[-1].names))
    return alike


def stack(tables: Sequence[Table]) -> Table:
    """The rows of all tables, with each name's first column. A column is blank in a table that does not have it."""

    def rows(frames: list[pd.DataFrame]) -> pd.DataFrame:
        return pd.concat([frame.loc[:, ~frame.columns.duplicated() & (frame.columns != "")] for frame in frames])

    return Table(
        rows([table.cells for table in tables]),
        ", ".join(dict.fromkeys(table.source for table in tables)),
        units={name: unit for table in reversed(tables) for name, unit in table.units.items()},
        vectors={name: own for table in tables for name, own in table.vectors.items()},
        headed=tables[0].headed,
        codes=tables[0].codes,
        joined=rows([table.cells[[]] if table.joined is None else table.joined for table in tables]),
    )


def _join(inputs: Table, results: Table, outputs: Sequence[str]) -> Table:
    shared = {i: own for i, name in enumerate(results.names) if name and (own := inputs.find(name))}
    if len(shared) > 1 or (shared and len(inputs) != len(results)):
        inputs.require(outputs)  # These are two levels, and one lacks the output.
    refusal = f"{inputs.source} has no column {outputs[0]!r}, and cannot be joined to {results.source}"
    if len(inputs) != len(results):
        raise DataError(
            f"{refusal}, since it has {len(inputs):,} rows against {len(results):,}. Each run needs a row in both; "
            "write NaN for a failed one."
        )
    if inputs.names[0] == results.names[0] == "":
        shared[0] = ""
    for position, name in shared.items():
        columns = inputs.cells.iloc[:, inputs.names.index(name)], results.cells.iloc[:, position]
        for row, left, right in zip(inputs.rows, *(map(cell_text, column) for column in columns), strict=True):
            if left != right and not (is_number(left) and to_number(left) == to_number(right)):
                raise DataError(
                    f"{refusal}: their {repr(name) if name else 'index'} differs in row {row} ({left!r:.40} against "
                    f"{right!r:.40}). Put the runs of both in the same order."
                )
    own = results.cells.iloc[:, [i for i in range(len(results.names)) if i not in shared]]
    return replace(
        results,
        cells=pd.concat([inputs.cells.set_axis(own.index), own], axis=1),
        note=f"{results.note} Its rows are put beside those of {inputs.source}.",
        units={**inputs.units, **results.units},
        vectors={**inputs.vectors, **results.vectors},
        joined=inputs.cells,
    )
