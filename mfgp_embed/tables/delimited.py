"""Splitting text into rows and cells, at commas, semicolons, tabs, bars or runs of spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator
from contextlib import suppress
from itertools import chain, islice

from mfgp_embed.errors import DataError
from mfgp_embed.tables.layout import HEAD_ROWS, Record
from mfgp_embed.tables.notation import is_missing, is_number

MAX_LINES = 20_000_000
MAX_LINE_LENGTH = 1_000_000
SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

_DECLARATION = re.compile(rb'"?sep=([\t;,|])"?[\t;,|]*(?=[\r\n])', re.IGNORECASE)
# A quoted cell, or a word. A bracketed unit one space after a name, as in `span [m]`, belongs to that name.
_WORD = re.compile(r'"((?:[^"]|"")*)"(?!\S)|([^\W\d]\S* [\[(][^\s\])]*[\])](?!\S)|[^ \t\r\n]+)')
_SNIFFED_CELLS = 50  # of each row: enough to tell separators apart, and quick on wide tables


def split_text(text: str, source: str) -> tuple[Iterator[Record], str]:
    """Return the rows of `text` that are not empty, and its separator."""
    if max(text.count("\n"), text.count("\r")) > MAX_LINES:
        raise DataError(f"{source} has more than the limit of {MAX_LINES:,} lines.")
    content = text.encode()
    if declared := _DECLARATION.match(content):  # Excel's way to name the separator
        content, separator = content[declared.end() :], declared[1].decode()
    else:
        separator = max(SEPARATORS, key=lambda candidate: _merit(content, candidate, source))
    return _records(content, separator, source), separator


def _merit(content: bytes, separator: str, source: str) -> tuple[bool, bool, int, int]:
    """How well `separator` explains the first rows. It should give a row of names as wide as the rows of numbers,
    and then leave as much of the text as possible in numbers: `1,5;2,5` has more with `;` than with `,`."""
    head: list[Record] = []
    with suppress(DataError):  # It is raised again if this separator wins.
        for record in islice(_records(content, separator, source), HEAD_ROWS):
            head.append(record)
    digits_by_width: Counter[int] = Counter()
    name_widths = set()
    for record in head:
        cells = record.cells[:_SNIFFED_CELLS]
        digits = 0 if record.comment else sum(len(cell.strip()) for cell in cells if is_number(cell))
        if len(record.cells) == 1 and separator != " ":
            continue
        digits_by_width[len(record.cells)] += digits
        if not digits or record is head[0]:
            name_widths.add(len(record.cells))
    width, digits = digits_by_width.most_common(1)[0] if digits_by_width else (0, 0)
    agrees = digits > 0 and any(abs(width - other) <= 1 for other in name_widths)  # a trailing separator, or an index
    # Spaces also occur inside cells, so they win only where nothing else fits.
    return agrees, (agrees or not digits) and width > 0 and separator != " ", digits, width


def _lines(content: bytes, source: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    while line := stream.readline(MAX_LINE_LENGTH + 1):
        if len(line) > MAX_LINE_LENGTH:
            raise DataError(f"{source} has a line longer than the limit of {MAX_LINE_LENGTH:,} characters.")
        yield line


def _records(content: bytes, separator: str, source: str) -> Iterator[Record]:
    lines = _lines(content, source)
    number = 0
    for line in lines:
        number += 1
        row = number
        start = line.lstrip(" ")
        if start.startswith("```"):
            continue
        comment = start.startswith("#") and not is_missing(re.split(r"[\s,;|]", start, maxsplit=1)[0])
        if comment:
            line = start.lstrip("#")
        if separator == " ":
            cells = [quoted.replace('""', '"') or word for quoted, word in _WORD.findall(line)]
        elif '"' not in line:
            cells = line.rstrip("\r\n").split(separator)
        else:
            cells, length = _quoted(line, iter(()) if comment else lines, separator, f"{source}, row {row}")
            number += length - 1
        if any(map(str.strip, cells)):
            yield Record(row, cells, comment)


def _quoted(line: str, rest: Iterator[str], separator: str, place: str) -> tuple[list[str], int]:
    """The cells of a row that has quotes, and the number of lines that it takes up."""
    used = [line]

    def following() -> Iterator[str]:
        for more in rest:
            used.append(more)
            yield more

    try:
        cells = next(csv.reader(chain([line], following()), delimiter=separator, skipinitialspace=True))
        if len(used) > 1:  # A lenient reader lets a stray quote swallow the rows below it.
            next(csv.reader(used, delimiter=separator, skipinitialspace=True, strict=True))
    except csv.Error:
        raise DataError(
            f"{place}: a quotation mark is not closed, or a cell is longer than {csv.field_size_limit():,} characters."
        ) from None
    return cells, len(used)
