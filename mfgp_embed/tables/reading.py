"""From a CSV, text or xlsx file to a `Table`."""

import os
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.delimited import SEPARATORS, split_text
from mfgp_embed.tables.layout import HEAD_ROWS, Record, find_layout
from mfgp_embed.tables.names import clean, fold, listed
from mfgp_embed.tables.notation import DecimalMark, is_number
from mfgp_embed.tables.table import Table
from mfgp_embed.tables.text import decode, read_bytes
from mfgp_embed.tables.workbook import Sheet, is_workbook, read_sheets

MAX_BYTES = 2048 << 20
MAX_COLUMNS = 16_384
MAX_CELLS = 250_000_000

_BLOCK_CELLS = 50_000  # Rows become arrays in blocks that fit the cache; as Python strings they take twice the room.
_PANDAS_BLANK = re.compile(r"Unnamed: \d+(\.\d+)?")


def read_table(
    path: str | os.PathLike[str],
    expect: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
) -> Table:
    """Read a table of delimited text, or from an xlsx workbook. The content decides which, not the file's name.

    Args:
        path: The file.
        expect: Names that the table should have. They help to find its header and its sheet.
        encoding: The encoding of text that has no byte-order mark; by default, detected.
        decimal: The decimal mark; by default, whichever the numbers show.
        sheet: The sheet of a workbook; by default, the only one that holds such a table.

    Raises:
        DataError: The file is not a table, is ambiguous, or exceeds a limit.
    """
    source = os.fspath(path)
    content = read_bytes(Path(path), MAX_BYTES)
    if is_workbook(content):
        chosen = _choose_sheet(read_sheets(content, source, sheet), source, expect)
        table = _assemble(iter(chosen.records), source, expect, chosen.stored)
        form = f"Sheet {chosen.name!r} of a workbook."
    else:
        text, encoding = decode(content, source, encoding)
        records, separator = split_text(text, source)
        del content, text
        table = _assemble(records, source, expect)
        form = f"Text in {encoding}, separated by {SEPARATORS[separator]}."
    return replace(table, decimal=decimal, notes=(form, *table.notes))


def _choose_sheet(sheets: list[Sheet], source: str, expect: Sequence[str]) -> Sheet:
    def merit(sheet: Sheet) -> tuple[int, bool]:
        cells = {cell for record in sheet.records[:HEAD_ROWS] for cell in record.cells}
        return len(wanted & {fold(clean(cell)) for cell in cells}), any(map(is_number, cells))

    wanted = {fold(name) for name in expect}
    merits = [merit(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, merits, strict=True) if value == max(merits) and sheet.records]
    if not best:
        raise DataError(f"{source} has no visible sheet with a table in it.")
    if len(best) > 1:
        raise DataError(f"{source} has the sheets {listed([sheet.name for sheet in best])}. Choose one with --sheet.")
    return best[0]


def _assemble(records: Iterator[Record], source: str, expect: Sequence[str], stored: np.ndarray | None = None) -> Table:
    head = list(islice(records, HEAD_ROWS))
    if any(len(record.cells) > MAX_COLUMNS for record in head):
        raise DataError(f"{source} has more than the limit of {MAX_COLUMNS:,} columns.")
    layout = find_layout(head, source, expect)
    header = head[layout.header]
    names = ["" if _PANDAS_BLANK.fullmatch(name) else name for name in map(clean, header.cells)]
    if repeated := [name for name, count in Counter(names).items() if name and count > 1]:
        raise DataError(f"{source}, row {header.row}: more than one column is called {listed(repeated)}.")
    notes = [f"The names are in row {header.row}; what is above them is skipped."] if layout.header else []
    notes += [f"Row {row} holds units, and is skipped." for row in layout.units]
    for row in layout.unknown:
        _warn(f"{source}, row {row} holds no numbers. It is taken for a row of units, and skipped.")
    if _lacks_index_name(names, [record for record in head[layout.start :] if not record.comment]):
        _warn(f"{source} has one name fewer than it has columns. The first is taken for an index, since it counts up.")
        names.insert(0, "")

    rows, columns = _gather(_data(chain(head[layout.start :], records), names, source), len(names), source)
    keep = [i for i, name in enumerate(names) if name or any(map(str.strip, columns[i].tolist()))]
    numbers = None if stored is None else tuple(stored[rows - 1, i] for i in keep)
    kept_names, kept_columns = tuple(names[i] for i in keep), tuple(columns[i] for i in keep)
    return Table(source, kept_names, kept_columns, rows, numbers, notes=tuple(notes))


def _lacks_index_name(names: list[str], data: list[Record]) -> bool:
    """R, and pandas when it prints, leave the index out of the header altogether."""
    if len(data) < 3 or any(len(cells) != len(names) + 1 or not cells[-1].strip() for _, cells, _ in data):
        return False
    return any([record.cells[0].strip() for record in data] == [str(i + n) for i in range(len(data))] for n in (0, 1))


def _data(records: Iterable[Record], names: list[str], source: str) -> Iterator[Record]:
    """The rows of data, each as wide as the header."""
    width, named = len(names), max((i + 1 for i, name in enumerate(names) if name), default=0)
    commented = []
    for record in records:
        row, cells, comment = record
        if comment:
            commented += [row] if len(cells) == width and any(map(is_number, cells)) else []
        elif len(cells) == width:
            yield record
        elif len(cells) >= named and not any(map(str.strip, cells[width:])):
            yield Record(row, cells[:width] + [""] * (width - len(cells)))
        else:
            hint = "Is a value missing?" if len(cells) < width else "Does a cell hold the separator, without quotes?"
            raise DataError(f"{source}, row {row} has {len(cells)} cells, but the header has {width}. {hint}")
    if commented:
        _warn(f"{source}: rows that start with # are skipped as comments ({listed(commented)}).")


def _gather(data: Iterator[Record], width: int, source: str) -> tuple[np.ndarray, list[np.ndarray]]:
    """The rows' numbers, and one array of text per column."""
    rows: list[int] = []
    pieces: list[list[np.ndarray]] = [[np.empty(0, dtype=StringDType())] for _ in range(width)]
    while block := list(islice(data, max(_BLOCK_CELLS // width, 100))):
        rows += [record.row for record in block]
        if len(rows) * width > MAX_CELLS:
            raise DataError(f"{source} has more than the limit of {MAX_CELLS:,} cells.")
        for column, cells in zip(pieces, zip(*(record.cells for record in block), strict=True), strict=True):
            column.append(np.array(cells, dtype=StringDType()))
    return np.array(rows, dtype=np.int64), [np.concatenate(pieces.pop(0)) for _ in range(width)]


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
