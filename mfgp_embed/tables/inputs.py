"""The inputs in a table: which of them are labelled, and their values beside those of other columns."""

import re
from collections.abc import Collection, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import distinct_labels, holds_labels, is_blank_label, label_text, looks_like_names
from mfgp_embed.data.notation import is_missing, is_number, readings
from mfgp_embed.errors import DataError
from mfgp_embed.tables.columns import is_summary_word
from mfgp_embed.tables.table import Table

_SAMPLED_CELLS = 50  # If this many cells from all over a column are numbers, it does not hold labels.


def find_empty(tables: Sequence[Table], names: Sequence[str]) -> list[str]:
    """Those of `names` that have no value in any table."""

    def is_empty(table: Table, name: str) -> bool:
        if not table.has(name) or not len(table):
            return True
        cells = table.cells(name)
        return is_blank_label(cells[0]) and all(map(is_blank_label, set(cells.tolist())))

    return [name for name in names if all(is_empty(table, name) for table in tables)]


def find_labelled(tables: Sequence[Table], inputs: Sequence[str], declared: Collection[str]) -> list[str]:
    """The inputs that are `declared` to be labelled, or that hold text.

    Raises:
        DataError: A column holds numbers and a few words, or run names or remarks.
    """
    return [
        name for name in inputs if name in declared or _is_labelled([each for each in tables if each.has(name)], name)
    ]


def read_columns(
    table: Table, names: Sequence[str], labelled: Collection[str] = (), optional: Collection[str] = ()
) -> pd.DataFrame:
    """The columns `names`, as float64 or, if they are `labelled`, as text.

    An `optional` column may be absent or have blank cells, which become NaN. Elsewhere both are errors.
    """
    optional, wanted = set(optional), set(names)

    def is_present(name: str) -> bool:
        own = table.find(name)
        return own == name or (own is not None and own not in wanted)  # T is absent, although t is there

    present = [name for name in names if name not in optional or is_present(name)]
    table.require(present)
    frame = table.numbers([name for name in present if name not in labelled], optional).reindex(columns=list(names))
    for name in filter(set(labelled).__contains__, names):
        cells = [_label(cell) for cell in table.text(name)] if name in present else [np.nan] * len(table)
        if name not in optional and np.nan in cells:
            raise DataError(f"{table.place(cells.index(np.nan), name)}: the label is missing. Fill it in.")
        frame[name] = pd.Series(cells, dtype=object)
    return frame


def _label(cell: str) -> str | float:
    """NaN for a blank. A number with a decimal comma is the same label as with a point, and 7.0 is 7."""
    if is_blank_label(cell):
        return np.nan
    if whole := re.fullmatch(r"(\d+)\.0", cell):
        return whole[1]
    values = readings(cell) if "," in cell else {}
    return label_text(values[","] if list(values) == [","] else cell)


def _is_labelled(tables: Sequence[Table], name: str) -> bool:
    samples = (table.cells(name)[:: len(table) // _SAMPLED_CELLS + 1].tolist() for table in tables)
    sample = [cell for own in samples for cell in own if not is_blank_label(cell)]
    if sample and all(map(is_number, sample)):
        return False
    filled = [
        (table, row, cell) for table in tables for row, cell in enumerate(table.text(name)) if not is_blank_label(cell)
    ]
    cells = [cell for *_, cell in filled]
    if not holds_labels(cells):
        for table, row, cell in filled:
            if not is_number(cell) and not is_missing(cell):
                raise DataError(
                    f"{table.place(row, name)}: {cell!r:.40} is not a number. Correct it, or leave the column out with "
                    "--ignore. If the column holds labels, say so with --categorical."
                )
        return False
    if looks_like_names(cells, name):
        table, row, cell = filled[0]
        raise DataError(
            f"{table.place(row, name)}: {cell!r:.40} is not a number, and the column seems to be run names or remarks "
            f"({len(distinct_labels(cells)):,} distinct in {len(cells):,} runs). Leave it out with --ignore or, "
            "if these are labels of an input, say so with --categorical."
        )
    table, row, cell = filled[-1]
    if is_summary_word(cell) and cells.count(cell) == 1:
        raise DataError(
            f"{table.place(row, name)}: {cell!r} seems to mark a summary and not a run. Remove the row or, if this is "
            "a label, name the column with --categorical."
        )
    return True
