"""Splitting text into rows and cells, at commas, semicolons, tabs, bars or runs of spaces."""

import csv
import re
from collections.abc import Iterator, Sequence
from contextlib import suppress
from itertools import chain, tee
from statistics import mode

from mfgp_embed.data.names import clean
from mfgp_embed.data.notation import DecimalMark, is_missing, is_number
from mfgp_embed.data.patterns import expected
from mfgp_embed.errors import DataError
from mfgp_embed.tables.content import check_limit
from mfgp_embed.tables.header_line import fit_names, is_whole
from mfgp_embed.tables.records import MARK, Record, components, first_rows, separate, split_row

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}

_LINE = re.compile(r"[^\r\n]*+(?:\r\n?|\n)|[^\r\n]+")
_DECLARATION = re.compile(r'"?sep=([\t;,|])"?[\t;,|]*(?=[\r\n])', re.IGNORECASE)
_SNIFFED_ROWS, _SNIFFED_CELLS = 20, 50  # enough to tell separators apart, and quick on wide tables


def find_separator(text: str, source: str, expect: Sequence[str], decimal: DecimalMark | None) -> str:
    """The separator of a table whose header should have the names `expect`."""
    if declared := _DECLARATION.match(text):  # Excel's way to name it
        return declared[1]
    heads: dict[str, list[Record]] = {separator: [] for separator in SEPARATORS}
    for separator, head in heads.items():
        with suppress(DataError):  # It is raised again if this separator wins.
            head.extend(first_rows(split_text(text, separator, source)))
    best = max(SEPARATORS, key=lambda separator: _merit(heads[separator], separator, expect))
    return ";" if best == "," and _is_one_column(heads[best], source, expect, decimal) else best


def _merit(head: list[Record], separator: str, expect: Sequence[str]) -> tuple[float, ...]:
    """How well `separator` explains the first rows: the signs that it is the right one, the surest first."""
    last = [record for record in head if not record.comment]
    last = last[-min(len(last) // 3 + 1, _SNIFFED_ROWS) :]  # Titles are at the top, and say nothing of the separator.
    rows = [separate(record) if separator == " " else record.cells for record in reversed(last)] or [[]]
    cells, width = [cell.strip() for row in rows for cell in row[:_SNIFFED_CELLS]], mode(map(len, rows))
    is_even = 2 * sum(len(row) == width for row in rows) > len(rows)
    unsplit = sum(map(len, filter(_is_unsplit, cells))) / (sum(map(len, cells)) or 1)
    alike = [list(map(clean, record.cells)) for record in head if is_even and len(record.cells) == width]
    has_header = any(all(is_whole(cell) and not is_number(cell) for cell in row[:_SNIFFED_CELLS]) for row in alike)
    return (
        is_even and width > 1 and not unsplit and separator not in ", ",  # These two also occur within cells.
        any(expected(row, expect) for row in alike) and not unsplit,
        is_even and width > 1,  # Any text fits in one column.
        -unsplit,
        (has_header and width > 1) * (1 if separator == " " else 2),
        sum(map(is_number, cells)),
        width,
    )


def _is_one_column(head: list[Record], source: str, expect: Sequence[str], decimal: DecimalMark | None) -> bool:
    """Whether rows such as `1,5` are numbers with a decimal comma. Only the header or the user can tell."""
    rows = [record for record in head if is_number(record.cells[0]) and not record.comment]
    if not rows or decimal == "." or not all(is_number(record.line.strip()) for record in rows):
        return False
    if not (above := head[: head.index(rows[0])]):
        return decimal == ","
    pairs = [(own, names) for own in above if len(names := list(map(clean, fit_names(own, ",", [2])))) == 2]
    if any(names == list(map(clean, own.cells[:2])) or expected(names, expect) for own, names in pairs):
        return False
    if decimal or not pairs:
        return True
    names = pairs[-1][1]
    raise DataError(
        f"{source} may have one column, or the two {names[0]!r:.40} and {names[1]!r:.40}, since "
        f"{rows[-1].line.strip()!r:.40} may be one number. Give the decimal mark with --decimal."
    )


def _is_unsplit(cell: str) -> bool:
    """Whether a cell is like `5;2`, `5 2`, `5,` or `|`, as the wrong separator leaves them."""
    if cell.endswith((",", ";", "|")):
        return True
    parts, words = (re.findall(part, cell[:200]) for part in (r"[^\t;,|]+", r"[^\s()\[\]]+"))
    has_numbers = any(map(is_number, parts)) or (len(words) > 1 and all(map(is_number, words)))
    return has_numbers and not is_number(cell) and not components(cell)


def split_text(text: str, separator: str, source: str) -> Iterator[Record]:
    """The rows of `text` that are not empty."""
    declared, number = _DECLARATION.match(text), 0
    lines = _lines(text, source, declared.end() if declared else 0)
    for line in lines:
        row = number = number + 1
        whole = line = line.removeprefix("\ufeff")  # Files that were joined keep their byte-order marks.
        if line.lstrip(" ").startswith("```") or line.strip() == ")":
            continue
        if mark := _comment_mark(line, separator):
            line = line[mark.end() :]
        if separator == " ":
            cells = split_row(line)
        elif '"' not in line:
            cells = line.rstrip("\r\n").split(separator)
        else:
            cells, length = _quoted(line, iter(()) if mark else lines, separator, f"{source}, row {row}")
            number += length - 1
        if any(map(str.strip, cells)):
            yield Record(row, cells, bool(mark), whole)


def _lines(text: str, source: str, start: int) -> Iterator[str]:
    for match in _LINE.finditer(text, start):
        check_limit(source, match.end() - match.start(), "characters in a line")
        yield match[0]


def _comment_mark(line: str, separator: str) -> re.Match[str] | None:
    """A mark is none if it is part of a value such as `#N/A`. Other marks than `#` may also begin a run's label."""
    if not (mark := MARK.match(line)) or is_missing(re.split(r"[\s,;|]", line.lstrip(), maxsplit=1)[0]):
        return None
    label, *others = line[mark.end() :].split(None if separator == " " else separator) or [""]
    is_label = label.strip() and not is_number(label) and not (separator == " " and line[mark.end()].isspace())
    return None if mark[1] and is_label and any(map(is_number, others)) else mark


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
