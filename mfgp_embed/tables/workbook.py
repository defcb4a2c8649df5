"""The sheets of an xlsx workbook, opened only once it is known that they fit in memory."""

import io
import re
import zipfile
import zlib
from functools import lru_cache
from typing import NamedTuple

import numpy as np
from python_calamine import CalamineError, CalamineWorkbook, SheetTypeEnum, SheetVisibleEnum

from mfgp_embed.data.names import find, listed
from mfgp_embed.errors import DataError, did_you_mean
from mfgp_embed.tables.records import Record

MAX_UNPACKED_BYTES = 512 << 20
MAX_PARTS = 10_000
MAX_SHEET_CELLS = 20_000_000

_ZIP, _OLD_EXCEL = b"PK\x03\x04", b"\xd0\xcf\x11\xe0"
_ROW_OR_CELL = re.compile(rb"""<(?:[\w.-]+:)?(row|c)(?=[\s/>])((?:[^<>"']++|"[^"<]*+"|'[^'<]*+')*+)>""")
_REFERENCE = re.compile(rb"""\sr\s*=\s*["']([A-Za-z]{0,9})(\d{1,12})["']""")
_SHARED_TEXT = re.compile(rb"""\st\s*=\s*["']s["']""")


class Sheet(NamedTuple):
    """A sheet's name, its rows as text, and its stored numbers by row and column of the sheet, NaN elsewhere."""

    name: str
    records: list[Record]
    stored: np.ndarray


def is_workbook(content: bytes) -> bool:
    """Whether `content` is a spreadsheet program's own format, whatever the file is called."""
    return content.startswith((_ZIP, _OLD_EXCEL))


def read_sheets(content: bytes, source: str, sheet: str | None = None) -> list[Sheet]:
    """Return the sheet called `sheet`, or else every visible one."""
    if content.startswith(_OLD_EXCEL):
        raise DataError(f"{source} is an old or password-protected Excel file. Save it as plain xlsx or as CSV.")
    try:
        book = CalamineWorkbook.from_filelike(_unpack(content, source))
        sheets = [entry for entry in book.sheets_metadata if entry.typ == SheetTypeEnum.WorkSheet]
        names = [entry.name for entry in sheets]
        if sheet is None:
            names = [entry.name for entry in sheets if entry.visible == SheetVisibleEnum.Visible]
        elif found := find(sheet, names, source):
            names = [found]
        else:
            hint = did_you_mean(sheet, names) or f" Its sheets are {listed(names)}."
            raise DataError(f"{source} has no sheet {sheet!r}.{hint}")
        return [_read_sheet(book, name) for name in names]
    except (CalamineError, zipfile.BadZipFile, zlib.error, EOFError, RuntimeError) as error:
        raise DataError(f"{source} is damaged, or is not an xlsx workbook ({error}).") from None


def _read_sheet(book: CalamineWorkbook, name: str) -> Sheet:
    grid = book.get_sheet_by_name(name).to_python(skip_empty_area=False)
    stored = np.array([[value if type(value) in (int, float) else np.nan for value in row] for row in grid], float)
    rows = ([repr(v).removesuffix(".0") if isinstance(v, float) else str(v) for v in row] for row in grid)
    return Sheet(name, [Record(i, cells) for i, cells in enumerate(rows, 1) if any(map(str.strip, cells))], stored)


def _unpack(content: bytes, source: str) -> io.BytesIO:
    """An uncompressed copy of the archive, so that the parser sees only bytes that have been measured."""
    copy = io.BytesIO()
    with zipfile.ZipFile(io.BytesIO(content)) as archive, zipfile.ZipFile(copy, "w") as unpacked:
        parts = {part.filename: part for part in archive.infolist()}
        if "xl/workbook.xml" not in parts:
            raise DataError(f"{source} is an archive, but not an xlsx workbook. Save the table as xlsx or as CSV.")
        if len(parts) > MAX_PARTS or sum(part.file_size for part in parts.values()) > MAX_UNPACKED_BYTES:
            raise DataError(
                f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB or {MAX_PARTS:,} parts. "
                "Save the table as CSV."
            )
        cells = longest_text = shared_texts = 0
        for name, part in parts.items():
            with archive.open(part) as stream:
                xml = stream.read(part.file_size)
            cells += _extent(xml)
            shared_texts += sum(1 for _ in _SHARED_TEXT.finditer(xml))
            if "sharedstrings" in name.lower():
                longest_text = max(map(len, xml.split(b"si>")))
            unpacked.writestr(name, xml)
    if cells > MAX_SHEET_CELLS:
        raise DataError(
            f"{source} spans more than the limit of {MAX_SHEET_CELLS:,} cells. Look for a stray cell far from the "
            "table, or save it as CSV."
        )
    if longest_text * shared_texts > 4 * MAX_UNPACKED_BYTES:  # Text is stored once, but copied to every cell.
        raise DataError(f"{source} repeats more text than the limit of {MAX_UNPACKED_BYTES >> 18:,} MB.")
    copy.seek(0)
    return copy


def _extent(xml: bytes) -> int:
    """The cells from A1 to the farthest filled row and column. The parser allocates them all, filled or not."""
    height = width = row = column = 0
    for tag in _ROW_OR_CELL.finditer(xml):
        reference = _REFERENCE.search(tag[2])  # Without one, a row or a cell follows the one before it.
        if tag[1] == b"row":
            row, column = int(reference[2]) if reference else row + 1, 0
            continue
        column = _column_number(reference[1]) if reference else column + 1
        if not tag[2].endswith(b"/"):
            height, width = max(height, int(reference[2]) if reference else row or 1), max(width, column)
    return height * width


@lru_cache(maxsize=1 << 14)
def _column_number(letters: bytes) -> int:
    return sum((letter - 64) * 26**i for i, letter in enumerate(reversed(letters.upper())))
