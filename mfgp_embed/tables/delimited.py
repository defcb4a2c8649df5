"""Splitting text into rows and cells, at commas, semicolons, tabs, bars or runs of spaces."""

import csv
import io
import re
from collections import Counter
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain

from mfgp_embed.data.names import clean, fold
from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.errors import DataError
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.limits import LIMITS, check_limit
from mfgp_embed.tables.records import Record, first_rows
from mfgp_embed.tables.vectors import holds_numbers
from mfgp_embed.tables.words import split_row

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

_DECLARATION = re.compile(rb'"?sep=([\t;,|])"?[\t;,|]*(?=[\r\n])', re.IGNORECASE)
# Other marks than `#` also begin names and labels, so a letter must not follow them. Fluent wraps a plot in brackets.
_COMMENT = re.compile(r"#[#!]*|(%+|!+|//+)(?=[\s\d+.=-]|$)|(?=\(\(xy/key/label )")
_STARTS_AS_DATA = re.compile(r"[\s(\"+.-]*\d")
_SNIFFED_CELLS = 50  # of each row: enough to tell separators apart, and quick on wide tables


def split_text(text: str, source: str, expect: Sequence[str] = ()) -> tuple[Iterator[Record], str]:
    """Return the rows of `text` that are not empty, and its separator. The header should have the names `expect`."""
    check_limit(source, max(text.count("\n"), text.count("\r")), "lines")
    content = text.encode()
    if declared := _DECLARATION.match(content):  # Excel's way to name the separator
        content, separator = content[declared.end() :], declared[1].decode()
    elif _is_one_column_of_words(text, expect):
        separator = ","
    else:
        separator = max(SEPARATORS, key=lambda candidate: _merit(content, candidate, source, expect))
    return _records(content, separator, source), separator


def _is_one_column_of_words(text: str, expect: Sequence[str]) -> bool:
    """Whether the table is a model's only input, with labels whose spaces must not be taken for separators."""
    header, _, below = text[:1000].partition("\n")
    return [fold(clean(header))] == list(map(fold, expect)) and below[:1].isalpha() and "," not in text


def _merit(content: bytes, separator: str, source: str, expect: Sequence[str]) -> tuple[bool, bool, bool, int, int]:
    """How well `separator` explains the first rows. It should give a row of names as wide as the rows of numbers,
    and then leave as much of the text as possible in numbers: `1,5;2,5` has more with `;` than with `,`."""
    head: list[Record] = []
    with suppress(DataError):  # It is raised again if this separator wins.
        for record in first_rows(_records(content, separator, source)):
            head.append(record)
    digits_by_width: Counter[int] = Counter()
    name_widths = set()
    for record in head:
        cells = record.cells[:_SNIFFED_CELLS]
        digits = 0 if record.comment else sum(len(cell.strip()) for cell in cells if holds_numbers(cell))
        if len(record.cells) == 1 and separator != " ":
            continue
        digits_by_width[len(record.cells)] += digits
        if not digits or record is head[0]:
            name_widths.add(len(record.cells))
    width, digits = digits_by_width.most_common(1)[0] if digits_by_width else (0, 0)
    agrees = digits > 0 and any(abs(width - other) <= 1 for other in name_widths)  # a trailing separator, or an index
    rows = [record for record in head if not record.comment]
    usual = 2 * sum(len(record.cells) > 1 for record in rows) >= len(rows) and (not rows or len(rows[-1].cells) > 1)
    # Spaces also occur inside cells, so they win only where nothing else fits.
    preferred = (agrees or (usual and not digits)) and width > 0 and separator != " "
    return digits > 0 and _fits_exactly(head, separator, width, expect), agrees, preferred, digits, width


def _fits_exactly(head: list[Record], separator: str, width: int, expect: Sequence[str]) -> bool:
    """Whether the rows are nothing but numbers, and the likely header has a name for each, however it is separated."""

    def is_values(record: Record) -> bool:
        cells = record.cells[:_SNIFFED_CELLS]
        plain = all(is_missing(cell) or (holds_numbers(cell) and not cell.endswith(",")) for cell in cells)
        return plain and not record.comment and len(record.cells) == width and any(map(holds_numbers, cells))

    first = next((i for i, record in enumerate(head) if is_values(record)), 0)
    if not first or 2 * sum(map(is_values, head)) <= sum(bool(_STARTS_AS_DATA.match(record.line)) for record in head):
        return False
    if separator == " " and width > 1 and head[first].line.strip().count("\t") == width - 1:
        return False  # Tabs explain as much, and keep names that hold spaces.
    wanted = {fold(name) for name in expect}
    for position in range(first):
        names = fit_names(head[position], separator, width, head[position + 1 : first + 1])
        likely = position == first - 1 or wanted.intersection(fold(clean(name)) for name in names)
        if likely and len(names) == width and not any(map(is_number, names)):
            return True
    return False


def _lines(content: bytes, source: str) -> Iterator[str]:
    stream = io.TextIOWrapper(io.BytesIO(content), encoding="utf-8", newline="")
    while line := stream.readline(LIMITS["characters in a line"] + 1):
        check_limit(source, len(line), "characters in a line")
        yield line


def _records(content: bytes, separator: str, source: str) -> Iterator[Record]:
    lines = _lines(content, source)
    number = 0
    for line in lines:
        number += 1
        row = number
        whole = line = line.removeprefix("\ufeff")  # Files that were joined keep their byte-order marks.
        start = line.lstrip(" ")
        if start.startswith("```") or start.rstrip() == ")":
            continue
        mark = _COMMENT.match(start)
        comment = False
        if mark and not _begins_a_cell(mark, separator):
            line, comment = start[mark.end() :], True
        if separator == " ":
            cells = split_row(line)
        elif '"' not in line:
            cells = line.rstrip("\r\n").split(separator)
        else:
            cells, length = _quoted(line, iter(()) if comment else lines, separator, f"{source}, row {row}")
            number += length - 1
        if any(map(str.strip, cells)):
            yield Record(row, cells, comment, whole)


def _begins_a_cell(mark: re.Match[str], separator: str) -> bool:
    """Whether what looks like a comment mark is part of a value such as `#N/A`, or of a run's label."""
    if is_missing(re.split(r"[\s,;|]", mark.string, maxsplit=1)[0]):
        return True
    label, *others = mark.string[mark.end() :].split(separator)
    return (
        bool(mark[1])
        and separator != " "
        and bool(label.strip())
        and not is_number(label)
        and any(map(is_number, others))
    )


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
