"""A file's rows before anything is known of their table, and their cells where spaces or fixed widths part them."""

import re
from collections.abc import Iterator, Sequence
from itertools import pairwise
from typing import NamedTuple

from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.tables.vectors import BRACKETS, components

HEAD_ROWS = 200  # The header must be among this many rows that are not empty.
_HEAD_CELLS = 100_000  # Fewer rows of a very wide table show its form as well, and are much quicker to search.
_FEWEST_WIDE_ROWS = 10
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
    """One row that is not empty.

    :param cells: its text, split at the file's separator.
    :param comment: whether a comment mark came before the cells.
    :param line: its text as it stands in a text file, for splitting another way.
    """

    row: int
    cells: list[str]
    comment: bool = False
    line: str = ""


def first_rows(records: Iterator[Record]) -> Iterator[Record]:
    """Take from `records` the rows in which to look for the header, and enough of the data to show its form."""
    cells = rows = 0
    for count, record in enumerate(records, 1):
        yield record
        if not record.comment:
            cells, rows = cells + len(record.cells), rows + (len(record.cells) > _HEAD_CELLS / HEAD_ROWS)
        if count == HEAD_ROWS or (cells >= _HEAD_CELLS and rows >= _FEWEST_WIDE_ROWS):
            return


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
    """Where the fields end, if the rows of numbers are right-aligned in fixed widths; otherwise nothing.

    A gap in any row shows an end. So does a name in a right-aligned header, if each field then has its point.
    """
    lines = [record.line.rstrip() for record in head if not record.comment]
    rows = [line for line in lines if re.fullmatch(r"[-+.\d\seEdD*]+", line) and re.search(r"\d", line)]
    if len(set(map(len, rows))) != 1:
        return []
    ends = {end for line in rows for _, end in spans(line)}
    for header in (record.line.rstrip() for record in head):
        if len(header) == len(rows[0]) and header not in rows:
            more = sorted(ends | {end for start, end in spans(header) if header[start:end] not in "#%!"})
            if all(_cut(line, more) and all("." in line[a:b] for a, b in pairwise([0, *more])) for line in rows):
                return more
    return sorted(ends) if all(_cut(line, sorted(ends)) for line in rows) else []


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
