"""A file's rows before anything is known of their table, and their cells where spaces or fixed widths part them."""

import re
from collections.abc import Iterator, Sequence
from itertools import islice, pairwise
from typing import NamedTuple

from mfgp_embed.data.notation import is_missing, is_number

HEAD_ROWS = 200  # The header must be among this many rows that are not empty.
_WIDE, _MOST_WIDE_ROWS = 500, 10  # A few rows of a very wide table show its form, and are much quicker to search.

MARK = re.compile(r" *(?:#[#!]*|(%+|!+|//+)|(?=\(\(xy/key/label ))")  # of a comment. Fluent wraps a plot in brackets.
# Brackets nested up to three deep, which a regular expression has to spell out.
BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\[[^\[\]]*+\]"
# A quoted cell, or a word. A bracketed unit one space after a name, as in `span [m]`, belongs to that name.
_QUOTED = r'"((?:[^"]|"")*)"(?!\S)'
_WORD = r"[^\W\d]\S* [\[(][^\s\])]*[\])](?!\S)|[^ \t\r\n]+"
_WORDS = re.compile(rf"{_QUOTED}|({_WORD})")
_GROUPS = re.compile(rf"{_QUOTED}|(\w*+(?:{BRACKETS})(?!\S)|{_WORD})")
# Fortran's real fields always have a point. Asterisks fill a field that is too narrow for its value.
_FIELD = r"[+-]?\d*+\.\d*+(?:[eEdD][+-]\d{{{exponent}}}|[+-]\d{{3}}(?![\d.]))?|\*++|-?(?:NaN|Infinity)"
_FIELDS = {digits: re.compile(_FIELD.format(exponent=digits) + r"|^[+-]?\d++(?=[-+*])") for digits in (1, 2, 3)}
_LAST_EXPONENT = re.compile(r"[eEdD][+-](\d{1,3})(?![\d.])")


class Record(NamedTuple):
    """One row that is not empty."""

    row: int
    cells: list[str]  # split at the file's separator
    comment: bool = False  # whether a comment mark came before the cells
    line: str = ""  # as it stands in a text file, for splitting another way


def first_rows(records: Iterator[Record]) -> Iterator[Record]:
    """Take from `records` the rows in which to look for the header, and enough of the data to show its form."""
    wide = 0
    for record in islice(records, HEAD_ROWS):
        yield record
        if (wide := wide + (len(record.cells) > _WIDE and not record.comment)) > _MOST_WIDE_ROWS:
            return


def components(cell: str) -> list[str] | None:
    """The numbers in a cell such as `(1 2 3)`, `[1, 2]` or `((1 2) (3 4))`; None for any other cell.

    `(1.5)` is no vector, since accountants write a negative number so, and `(1,5)` may be the same.
    """
    if not (cell := cell.strip()).startswith(("(", "[")) or not re.fullmatch(BRACKETS, cell):
        return None
    parts = [part.removesuffix(",") for part in re.findall(r"[^\s()\[\]]+", cell) if part != ","]
    if len(parts) == 1 and not is_number(parts[0]):
        parts = parts[0].split(",")
    return parts if len(parts) > 1 and all(is_number(part) or is_missing(part) for part in parts) else None


def split_row(line: str) -> list[str]:
    """The cells of a line that spaces separate. A vector is one cell."""
    if not any(sign in line for sign in '"([') and line.isascii():
        return line.split()
    grouped, plain = (
        [quoted.replace('""', '"') or word for quoted, word in form.findall(line)] for form in (_GROUPS, _WORDS)
    )
    return grouped if any(map(components, grouped)) else plain


def spans(line: str) -> list[tuple[int, int]]:
    """Where each run of characters between spaces starts and ends."""
    return [match.span() for match in re.finditer(r"\S+", line)]


def field_ends(head: Sequence[Record]) -> list[int]:
    """Where the fields end, if the rows of numbers are right-aligned in fixed widths. A gap in any row shows an end."""
    lines = [record.line.rstrip() for record in head if not record.comment]
    rows = [line for line in lines if re.fullmatch(r"[-+.\d\seEdD*]+", line) and re.search(r"\d", line)]
    ends = sorted({end for line in rows for _, end in spans(line)})
    return ends if all(_cut(line, ends) for line in rows) else []


def separate(record: Record, ends: Sequence[int] = ()) -> list[str]:
    """The cells of a row, with vectors opened and fields that touch parted."""
    cells = _cut(record.line.rstrip(), ends) or record.cells
    return [part for cell in cells for part in components(cell) or _touching(cell) or [cell]]


def _cut(line: str, ends: Sequence[int]) -> list[str] | None:
    if not ends or len(line) != ends[-1]:
        return None
    cells = [line[start:end].lstrip() for start, end in pairwise([0, *ends])]
    is_field = (is_number(cell) or _touching(cell) or (is_missing(cell) and cell not in "-") for cell in cells)
    return cells if all(is_field) and " " not in "".join(cells) else None


def _touching(cell: str) -> list[str] | None:
    """The fields in `1.0E+00-2.0E+00`. Where neither a sign nor an exponent shows the boundary, nothing is guessed."""
    if is_number(cell):
        return None
    exponent = _LAST_EXPONENT.search(cell)
    fields = _FIELDS[len(exponent[1]) if exponent else 2].findall(cell)
    if len(fields) < 2 or "".join(fields) != cell or not all(is_number(field) or is_missing(field) for field in fields):
        return None
    unclear = any(
        left[-1].isdigit() and right[0] == "." and "e" not in left.lower() for left, right in pairwise(fields)
    )
    return None if unclear else fields
