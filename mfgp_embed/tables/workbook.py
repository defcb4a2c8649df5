"""The sheet of an xlsx workbook that holds the table."""

import io
import math
import re
from collections.abc import Iterator, Sequence
from itertools import tee

from python_calamine import CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mfgp_embed.data.limits import check_limit
from mfgp_embed.data.names import clean, find, listed
from mfgp_embed.data.notation import StoredNumber, is_number
from mfgp_embed.data.patterns import expected
from mfgp_embed.errors import DataError, did_you_mean
from mfgp_embed.tables.content import open_archive
from mfgp_embed.tables.records import Record, first_rows

_FILLED_CELL = re.compile(rb"""<(?:\w+:)?c\s(?:[^<>]*?\s)?r=["']([A-Z]{1,9})(\d{1,12})["'][^<>]*(?<!/)>""")


def read_sheet(content: bytes, source: str, sheet: str | None, expect: Sequence[str]) -> tuple[str, Iterator[Record]]:
    """The name and the rows of `sheet`, or else of the visible sheet that has most of the names in `expect`."""
    if not content.startswith(b"PK"):
        raise DataError(f"{source} is an old or password-protected Excel file. Save it as plain xlsx or as CSV.")
    archive = open_archive(content, source)
    if "xl/workbook.xml" not in archive.namelist():
        raise DataError(f"{source} is an archive, but not an xlsx workbook. Save the table as xlsx or as CSV.")
    extent = sum(_extent(archive.read(part)) for part in archive.namelist())
    check_limit(source, extent, "stored values")
    book = CalamineWorkbook.from_filelike(io.BytesIO(content))
    shown = {
        each.name: each.visible == SheetVisibleEnum.Visible
        for each in book.sheets_metadata
        if each.typ == SheetTypeEnum.WorkSheet
    }
    names = list(filter(shown.get, shown)) if sheet is None else list(filter(None, [find(sheet, shown, source)]))
    if sheet is not None and not names:
        hint = did_you_mean(sheet, shown) or f" Its sheets are {listed(list(shown))}."
        raise DataError(f"{source} has no sheet {sheet!r}.{hint}")
    sheets, merits = {}, {}
    for name in names:
        grid = book.get_sheet_by_name(name)
        check_limit(source, math.prod(grid.end or ()), "stored values")  # where cells have no addresses
        rows = (list(map(_text, row)) for row in grid.to_python(skip_empty_area=False))
        sheets[name], ahead = tee(Record(i, cells) for i, cells in enumerate(rows, 1) if any(map(str.strip, cells)))
        if cells := {clean(cell) for record in first_rows(ahead) for cell in record.cells}:
            merits[name] = len(set(map(str.casefold, expected(cells, expect)))), any(map(is_number, cells))
    best = [name for name, merit in merits.items() if merit == max(merits.values())]
    if not best:
        raise DataError(f"{source} has no visible sheet with a table in it.")
    if len(best) > 1:
        raise DataError(f"{source} has the sheets {listed(best)}. Choose one with --sheet.")
    return best[0], sheets[best[0]]


def _text(value: object) -> str:
    return StoredNumber(repr(value).removesuffix(".0")) if type(value) in (int, float) else str(value)


def _extent(xml: bytes) -> int:
    """The cells from A1 to the farthest filled row and column. The library allocates them all, filled or not."""
    cells = _FILLED_CELL.findall(xml)
    letters = max({column for column, _ in cells}, key=lambda column: (len(column), column), default=b"")
    width = sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters)))
    return width * max((int(row) for _, row in cells), default=0)
