"""From a file's rows to a table: which of those under the header are data, and whether each has all its cells."""

import re
from collections.abc import Iterator, Sequence
from itertools import chain

import numpy as np
import pandas as pd

from mfgp_embed.data.limits import check_limit
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import is_number, readings
from mfgp_embed.data.patterns import expected
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.compound_cells import field_ends, separate
from mfgp_embed.tables.header import read_header
from mfgp_embed.tables.records import MARK, Record, first_rows

_TOO_FEW = "Fill in any missing value, put a space between numbers that touch, and quote names that hold a space."
_TOO_MANY = "Quote any cell that holds the separator. If the table has no header, name its columns with --columns."


def table_of_records(
    source: str,
    expect: Sequence[str],
    columns: Sequence[str],
    codes: set[float] | None,
    records: Iterator[Record],
    separator: str | None = None,
) -> Table:
    """The table in the rows of a text or a sheet. `read_table` describes the arguments.

    :param codes: if given, stop as soon as more rows than a fit takes have a value of `expect` that is none of them.
    """
    if not (head := list(first_rows(records))):
        raise DataError(f"{source} is empty.")
    check_limit(source, max(len(record.cells) for record in head), "columns")
    names, note, start, units, headed = read_header(head, separator, source, expect, columns)
    counted, runs, rows = np.flatnonzero(np.isin(names, list(expected(names, expect)))).tolist(), 0, {}
    for row, cells in _data_rows(records, names, head, start, source):
        rows[row] = cells
        check_limit(source, len(rows) * len(names), "cells")
        if codes is not None:
            runs += any(own and codes.isdisjoint(own.values()) for own in (readings(cells[i]) for i in counted))
            check_limit(source, runs, "runs")
    grid = np.array(list(rows.values()), dtype=object).reshape(len(rows), len(names))
    frame = pd.DataFrame(grid, list(rows), names, dtype=object, copy=False)
    used = [bool(name) or any(map(str.strip, grid[:, i])) for i, name in enumerate(names)]
    return Table(frame.loc[:, used], source, note, units, headed=headed)


def _data_rows(
    records: Iterator[Record], names: list[str], head: Sequence[Record], start: int, source: str
) -> Iterator[tuple[int, list[str]]]:
    """The number and cells of each row of data, among `head` from `start` on and then among `records`.

    A restarted solver writes the header and the rows around it again, and these are passed over.
    """
    ends, width, header, commented = field_ends(head), len(names), _words(names), []
    preamble = [header, *(_words(record.cells) for record in head[:start])]
    for record in chain(head[start:], records):
        row, cells, comment, line = record
        if comment or not (is_number(cells[0]) and is_number(cells[-1])):
            if (words := _words(cells)) in preamble and not all(map(is_number, words)):
                continue
            if sorted(words) == sorted(header) and not all(map(is_number, words)):
                raise DataError(f"{source}, row {row} repeats the header with its columns in another order. Split it.")
        if comment:
            commented += [row] if len(cells) == width and any(map(is_number, cells)) else []
        elif not any(map(str.strip, [*cells[width:], *names[len(cells) :]])):  # Either may end in more separators.
            yield row, cells[:width] + [""] * (width - len(cells))
        elif line and len(parted := separate(record, ends)) == width:
            yield row, parted
        elif MARK.match(line):
            commented.append(row)
        else:
            hint = _TOO_FEW if len(cells) < width else _TOO_MANY
            raise DataError(f"{source}, row {row} has {len(cells)} cells, but the header has {width}. {hint}")
    if commented:
        warn(f"{source}: rows that start with #, %, ! or // are skipped as comments ({listed(commented)}).")


def _words(cells: Sequence[str]) -> list[str]:
    """What a row says, however it is spaced, quoted or separated."""
    return re.findall(r"""[^\s,;|"'#]+""", " ".join(cells))
