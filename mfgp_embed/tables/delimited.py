"""Splitting text into rows and cells, at commas, semicolons, tabs, bars or runs of spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, tee

from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.errors import DataError
from mfgp_embed.tables.header import find_header
from mfgp_embed.tables.header_line import is_whole
from mfgp_embed.tables.limits import check_limit
from mfgp_embed.tables.records import Record, first_rows, split_row
from mfgp_embed.tables.vectors import holds_numbers

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
_DECLARATION = re.compile(r'"?sep=([\t;,|])"?[\t;,|]*(?=[\r\n])', re.IGNORECASE)
# Other marks than `#` also begin names and labels, so a letter must not follow them. Fluent wraps a plot in brackets.
_COMMENT = re.compile(r"#[#!]*|(%+|!+|//+)(?=[\s\d+.=-]|$)|(?=\(\(xy/key/label )")
_SNIFFED_ROWS, _SNIFFED_CELLS = 20, 50  # enough to tell separators apart, and quick on wide tables


def split_text(text: str, source: str, expect: Sequence[str] = ()) -> tuple[Iterator[Record], str]:
    """Return the rows of `text` that are not empty, and its separator. The header should have the names `expect`."""
    check_limit(source, max(text.count("\n"), text.count("\r")), "lines")
    if declared := _DECLARATION.match(text):  # Excel's way to name the separator
        text, separator = text[declared.end() :], declared[1]
    else:
        separator = max(SEPARATORS, key=lambda candidate: _merit(text, candidate, source, expect))
    return _records(text, separator, source), separator


def _merit(text: str, separator: str, source: str, expect: Sequence[str]) -> tuple[float, ...]:
    """How well `separator` explains the first rows: the signs that it is the right one, the surest first."""
    head: list[Record] = []
    with suppress(DataError):  # It is raised again if this separator wins.
        head.extend(first_rows(_records(text, separator, source)))
    found = find_header(head, separator, expect)
    last = [record.cells for record in head if not record.comment]
    last = last[-min(len(last) // 3 + 1, _SNIFFED_ROWS) :]  # Titles are at the top, and say nothing of the separator.
    cells = [cell.strip() for row in last for cell in row[:_SNIFFED_CELLS]]
    unsplit = sum(map(len, filter(_is_unsplit, cells))) / (sum(map(len, cells)) or 1)
    (expected, fitting), width = found.merit, len(found.names) or found.width
    even = fitting / (len(found.data) or 1)
    as_written = bool(found.names[1:]) and head[found.header].cells == found.head[found.header].cells
    return (
        even > 0.5 and expected > 0,
        even > 0.5 and width > 1,  # Any text fits in one column.
        -unsplit,
        expected,
        even > 0.5 and all(map(is_whole, found.names)),
        even,
        as_written * (1 if separator == " " else 2),  # Spaces also occur within names.
        sum(map(holds_numbers, cells)),
        width,
    )


def _is_unsplit(cell: str) -> bool:
    """Whether a cell is like `5;2`, `5 2`, `5,` or `|`, as the wrong separator leaves them."""
    if cell.endswith((",", ";", "|")):
        return True
    parts, words = (re.findall(part, cell[:200]) for part in (r"[^\t;,|]+", r"[^\s()\[\]]+"))
    return not holds_numbers(cell) and (any(map(is_number, parts)) or (len(words) > 1 and all(map(is_number, words))))


def _lines(text: str, source: str) -> Iterator[str]:
    for match in _LINE.finditer(text):
        check_limit(source, match.end() - match.start(), "characters in a line")
        yield match[0]


def _records(text: str, separator: str, source: str) -> Iterator[Record]:
    lines = _lines(text, source)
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
    lenient, strict = (
        csv.reader(lines, delimiter=separator, skipinitialspace=True, strict=bool(k))
        for k, lines in enumerate(tee(chain([line], rest)))
    )
    try:
        cells = next(lenient)
        return cells if lenient.line_num == 1 else next(strict), lenient.line_num  # A stray quote would swallow rows.
    except csv.Error:
        raise DataError(
            f"{place}: a quotation mark is not closed, or a cell is longer than {csv.field_size_limit():,} characters."
        ) from None
