"""Splitting text into rows and cells, at commas, semicolons, tabs, bars or runs of spaces."""

import csv
import io
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, tee

from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.errors import DataError
from mfgp_embed.tables.header import find_header
from mfgp_embed.tables.limits import LIMITS, check_limit
from mfgp_embed.tables.records import Record, first_rows
from mfgp_embed.tables.vectors import holds_numbers
from mfgp_embed.tables.words import split_row

SEPARATORS = {"\t": "tabs", ";": "semicolons", ",": "commas", "|": "bars", " ": "spaces"}

_DECLARATION = re.compile(rb'"?sep=([\t;,|])"?[\t;,|]*(?=[\r\n])', re.IGNORECASE)
# Other marks than `#` also begin names and labels, so a letter must not follow them. Fluent wraps a plot in brackets.
_COMMENT = re.compile(r"#[#!]*|(%+|!+|//+)(?=[\s\d+.=-]|$)|(?=\(\(xy/key/label )")
_SNIFFED_CELLS = 50  # of each row: enough to tell separators apart, and quick on wide tables


def split_text(text: str, source: str, expect: Sequence[str] = ()) -> tuple[Iterator[Record], str]:
    """Return the rows of `text` that are not empty, and its separator. The header should have the names `expect`."""
    check_limit(source, max(text.count("\n"), text.count("\r")), "lines")
    content = text.encode()
    if declared := _DECLARATION.match(content):  # Excel's way to name the separator
        content, separator = content[declared.end() :], declared[1].decode()
    else:
        separator = max(SEPARATORS, key=lambda candidate: _merit(content, candidate, source, expect))
    return _records(content, separator, source), separator


def _merit(content: bytes, separator: str, source: str, expect: Sequence[str]) -> tuple[int, ...]:
    """How well `separator` explains the first rows. It should give as many names as most rows have cells, and then
    leave as much of the text as possible in numbers: `1,5;2,5` has more with `;` than with `,`."""
    head: list[Record] = []
    with suppress(DataError):  # It is raised again if this separator wins.
        head.extend(first_rows(_records(content, separator, source)))
    found = find_header(head, separator, expect)
    width, expected = found.width or len(found.names), found.merit[0]
    rows = [record.cells[:_SNIFFED_CELLS] for record in found.data if len(record.cells) == width]
    numbers = [[cell for cell in cells if holds_numbers(cell) and not cell.endswith(",")] for cells in rows]
    digits = sum(len(cell.strip()) for own in numbers for cell in own)
    plain = sum(len(own) + sum(map(is_missing, cells)) == len(cells) for own, cells in zip(numbers, rows, strict=True))

    spare = width - len(found.names or range(width))  # One cell may be an index, or follow a last separator.
    even = not spare or (spare == 1 and not any(cells[-1].strip() for cells in rows))
    named = even and expected > 0
    # Spaces also occur inside cells, so a separator that both the header and the rows have comes before them.
    shared = separator != " " and all(separator in each.line for each in [*head[found.header :][:1], *found.data[:1]])
    fits = (digits > 0 or shared or named) and abs(spare) <= 1 and 2 * len(rows) >= len(found.data) > 0
    exact = fits and (shared or even) and digits > 0 and 2 * plain > len(found.data)
    return fits and expected > 0, exact, fits, expected, shared, named, digits, len(rows), separator == " "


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
