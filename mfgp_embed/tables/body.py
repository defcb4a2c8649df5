"""From a file's rows to a table: which of those under the header are data, and whether each has all its cells."""

import math
from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from mfgp_embed.data.limits import MAX_ROWS, check_size
from mfgp_embed.data.names import clean, listed
from mfgp_embed.data.notation import is_missing, is_number, readings
from mfgp_embed.data.patterns import expected
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.content import check_limit
from mfgp_embed.tables.header import read_header
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import MARK, Record, field_ends, first_rows, separate


def table_of_records(
    source: str,
    expect: Sequence[str],
    columns: Sequence[str] | None,
    codes: Sequence[float] | None,
    records: Iterator[Record],
    separator: str | None = None,
) -> Table:
    """The table in the rows of a text or a sheet. `read_table` describes the arguments.

    :param codes: if given, stop as soon as more rows than a fit takes have a value of `expect` that is none of them.
    """
    if not (head := list(first_rows(records))):
        raise DataError(f"{source} is empty.")
    check_limit(source, max(len(record.cells) for record in head), "columns")
    names, notes, start, units, headed = read_header(head, separator, source, expect, columns)
    wanted = set() if codes is None else expected(names, expect)
    counted, runs, rows = [i for i, name in enumerate(names) if name in wanted], 0, {}
    for row, cells, *_ in _data_rows(records, names, head, start, separator, source):
        rows[row] = cells
        check_limit(source, len(rows) * len(names), "cells")
        if (runs := runs + any(_is_result(cells[i], codes or ()) for i in counted)) > MAX_ROWS:
            check_size(runs, subject=f"{source} has at least")
    grid = np.array(list(rows.values()), dtype=object).reshape(len(rows), len(names))
    frame = pd.DataFrame(grid, list(rows), names, dtype=object, copy=False)
    used = [bool(name) or any(map(str.strip, grid[:, i])) for i, name in enumerate(names)]
    return Table(frame.loc[:, used], source, tuple(notes), units, headed=headed)


def _is_result(cell: str, codes: Sequence[float]) -> bool:
    """Whether a cell is neither blank nor, with either decimal mark and in single precision, a failure code."""
    is_code = (math.isclose(value, code, rel_tol=1e-6) for code in codes for value in readings(cell).values())
    return not (is_missing(cell) or any(is_code))


def _data_rows(
    records: Iterable[Record], names: list[str], head: Sequence[Record], start: int, separator: str | None, source: str
) -> Iterator[Record]:
    """The rows of data among `head` from `start` on, and then among `records`, each as wide as the header.

    A restarted solver writes the header and the rows around it again, and these are passed over.
    """
    above, ends, width = head[:start], field_ends(head), len(names)
    preamble = {tuple(map(clean, record.cells)) for record in above if not all(map(is_number, record.cells))}
    starts = {record.cells[0].strip() for record in above} | set(names)
    commented = []
    for record in chain(head[start:], records):
        row, cells, comment, line = record
        if comment or cells[0].strip() in starts:
            if tuple(map(clean, cells)) in preamble:
                continue
            again = [clean(cell) for cell in fit_names(record, separator, [width])]
            if again == names and not all(map(is_number, names)):
                continue
            if sorted(again) == sorted(names) and not all(map(is_number, names)):
                raise DataError(f"{source}, row {row} repeats the header with its columns in another order. Split it.")
        if comment:
            commented += [row] if len(cells) == width and any(map(is_number, cells)) else []
        elif len(cells) == width:
            yield record
        elif not any(map(str.strip, [*cells[width:], *names[len(cells) :]])):  # Either may end in more separators.
            yield Record(row, cells[:width] + [""] * (width - len(cells)))
        elif line and len(parted := separate(record, ends)) == width:
            yield Record(row, parted)
        elif MARK.match(line):
            commented.append(row)
        else:
            raise _wrong_width(record, width, separator, source)
    if commented:
        warn(f"{source}: rows that start with #, %, ! or // are skipped as comments ({listed(commented)}).")


def _wrong_width(record: Record, width: int, separator: str | None, source: str) -> DataError:
    count = len(record.cells)
    if separator != " ":
        hint = "Is a value missing?" if count < width else "Does a cell hold the separator, without quotes?"
    elif count < width:
        hint = "Is a value missing, do two numbers touch, or does a name hold a space, without quotes?"
    else:
        hint = "Does a cell hold a space, without quotes? If the table has no header, name its columns with --columns."
    return DataError(f"{source}, row {record.row} has {count} cells, but the header has {width}. {hint}")
