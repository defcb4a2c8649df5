"""From a file of any supported format to a `Table`."""

import os
from collections.abc import Collection, Iterator, Sequence
from dataclasses import replace
from itertools import chain, islice
from pathlib import Path

import numpy as np
from numpy.dtypes import StringDType

from mfgp_embed.data.limits import check_columns, stop_at_most_runs
from mfgp_embed.data.names import clean, fold, listed
from mfgp_embed.data.notation import DecimalMark, is_number
from mfgp_embed.data.patterns import is_pattern, matching
from mfgp_embed.errors import DataError
from mfgp_embed.tables.binary.arrays import table_of_arrays
from mfgp_embed.tables.binary.matlab import is_matlab, read_matlab
from mfgp_embed.tables.binary.numpy_files import is_numpy, read_numpy
from mfgp_embed.tables.binary.parquet import is_parquet, read_parquet
from mfgp_embed.tables.body import data_rows
from mfgp_embed.tables.delimited import SEPARATORS, split_text
from mfgp_embed.tables.heading import Heading, read_heading, with_aliases
from mfgp_embed.tables.records import Record, first_rows
from mfgp_embed.tables.table import Table
from mfgp_embed.tables.tecplot import is_tecplot, tecplot_records
from mfgp_embed.tables.text import decode, read_bytes
from mfgp_embed.tables.words import field_ends
from mfgp_embed.tables.workbook import Sheet, is_workbook, read_sheets

MAX_BYTES = 2048 << 20
MAX_CELLS = 250_000_000

_BLOCK_CELLS = 50_000  # Rows become arrays in blocks that fit the cache; as Python strings they take twice the room.


def read_table(
    path: str | os.PathLike[str],
    expect: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
) -> Table:
    """Read a table from text, xlsx, NumPy, MATLAB or Parquet. The content decides which, not the file's name.

    Args:
        path: The file.
        expect: Names that the table should have. They help to find its header and its sheet. Vectors in brackets
            become a column for each component, unless all of these names are found without that.
        encoding: The encoding of text that has no byte-order mark; by default, detected.
        decimal: The decimal mark; by default, whichever the numbers show.
        sheet: The sheet of a workbook; by default, the only one that holds such a table.
        columns: The columns' names, in order, if the table has no header.

    Raises:
        DataError: The file is not a table, is ambiguous, or exceeds a limit.
    """
    table = read_cells(path, expect, encoding, decimal, sheet, columns)
    return table if expect and all(map(table.find, expect)) else table.split_vectors()


def read_cells(
    path: str | os.PathLike[str],
    expect: Sequence[str],
    encoding: str | None,
    decimal: DecimalMark | None,
    sheet: str | None,
    columns: Sequence[str] | None,
    limit_runs: bool = False,
) -> Table:
    """`read_table`, with vectors left whole. `limit_runs` stops at more values of `expect` than a fit takes."""
    source, separator = os.fspath(path), None
    content = read_bytes(Path(path), MAX_BYTES)
    if is_numpy(content):
        table, form = table_of_arrays(read_numpy(content, source), source, expect, columns), "NumPy arrays."
    elif is_matlab(content):
        table, form = table_of_arrays(read_matlab(content, source), source, expect, columns), "MATLAB variables."
    elif is_parquet(content):
        table, form = read_parquet(content, source), "Parquet."
    elif is_workbook(content):
        chosen = _choose_sheet(read_sheets(content, source, sheet), source, expect)
        table = _assemble(iter(chosen.records), None, source, expect, columns, limit_runs, chosen.stored)
        form = f"Sheet {chosen.name!r} of a workbook."
    else:
        text, encoding = decode(content, source, encoding)
        tecplot = is_tecplot(text)
        records, separator = split_text(text, source, expect)
        del content, text
        table = _assemble(records, separator, source, expect, columns, limit_runs, tecplot=tecplot)
        form = (
            f"Tecplot text in {encoding}." if tecplot else f"Text in {encoding}, separated by {SEPARATORS[separator]}."
        )
    table = replace(table, decimal=decimal, notes=(form, *table.notes))
    # Results are written with commas and decimal points, and must read back under the flags of the user's own tables.
    return table.with_own_points() if decimal == separator == "," else table


def _expected(names: Collection[str], expect: Sequence[str]) -> set[str]:
    """Those of `names` that `expect` has, in any letter case or as a pattern."""
    wanted = set(map(fold, expect))
    by_pattern = {name for pattern in filter(is_pattern, expect) for name in matching(pattern, names)}
    return by_pattern.union(name for name in names if fold(name) in wanted)


def _choose_sheet(sheets: list[Sheet], source: str, expect: Sequence[str]) -> Sheet:
    def merit(sheet: Sheet) -> tuple[int, bool]:
        cells = {cell for record in first_rows(iter(sheet.records)) for cell in record.cells}
        return len(set(map(fold, _expected(set(map(clean, cells)), expect)))), any(map(is_number, cells))

    merits = [merit(sheet) for sheet in sheets]
    best = [sheet for sheet, value in zip(sheets, merits, strict=True) if value == max(merits) and sheet.records]
    if not best:
        raise DataError(f"{source} has no visible sheet with a table in it.")
    if len(best) > 1:
        raise DataError(f"{source} has the sheets {listed([sheet.name for sheet in best])}. Choose one with --sheet.")
    return best[0]


def _assemble(
    records: Iterator[Record],
    separator: str | None,
    source: str,
    expect: Sequence[str],
    given: Sequence[str] | None,
    limit_runs: bool,
    stored: np.ndarray | None = None,
    tecplot: bool = False,
) -> Table:
    records = tecplot_records(records, source) if tecplot else records
    head = list(first_rows(records))
    check_columns(max((len(record.cells) for record in head), default=0), source)
    if tecplot and head:
        names, aliases = with_aliases(list(map(clean, head[0].cells)), head[0].line, separator, expect)
        heading = Heading(names, 1, aliases, [])
    else:
        heading = read_heading(head, separator, source, expect, given)
    names, start, aliases, notes, headed = heading
    if not names:
        raise DataError(f"{source} names no columns.")
    data = data_rows(chain(head[start:], records), names, head[:start], separator, field_ends(head), source, notes)
    if limit_runs:
        wanted = _expected(names, expect)
        data = stop_at_most_runs(data, [i for i, name in enumerate(names) if name in wanted], source)
    rows, columns = _gather(data, len(names), source)
    keep = [i for i, name in enumerate(names) if name or any(map(str.strip, columns[i].tolist()))]
    numbers = None if stored is None else tuple(stored[rows - 1, i] for i in keep)
    kept_names, kept_columns = tuple(names[i] for i in keep), tuple(columns[i] for i in keep)
    return Table(source, kept_names, kept_columns, rows, numbers, notes=tuple(notes), aliases=aliases, headed=headed)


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
