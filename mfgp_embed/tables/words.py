"""Splitting a line at runs of spaces, and parting fixed-width fields that touch."""

import re
from collections.abc import Sequence
from itertools import pairwise

from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.vectors import BRACKETS, components

# A quoted cell, or a word. A bracketed unit one space after a name, as in `span [m]`, belongs to that name.
_QUOTED = r'"((?:[^"]|"")*)"(?!\S)'
_WORD = r"[^\W\d]\S* [\[(][^\s\])]*[\])](?!\S)|[^ \t\r\n]+"
_WORDS = re.compile(rf"{_QUOTED}|({_WORD})")
_WORDS_AND_GROUPS = re.compile(rf"{_QUOTED}|(\w*+(?:{BRACKETS})(?!\S)|{_WORD})")
_TOKEN = re.compile(r"\S+")
# Fortran's real fields always have a point. Asterisks fill a field that is too narrow for its value.
_FIELD = r"[+-]?\d*+\.\d*+(?:[eEdD][+-]\d{{{exponent}}}|[+-]\d{{3}}(?![\d.]))?|\*++|-?(?:NaN|Infinity)"
_FIELDS = {digits: re.compile(_FIELD.format(exponent=digits) + r"|^[+-]?\d++(?=[-+*])") for digits in (1, 2, 3)}
_LAST_EXPONENT = re.compile(r"[eEdD][+-](\d{1,3})(?![\d.])")


def split_words(line: str, groups: bool = False) -> list[str]:
    """The cells of a line that spaces separate. With `groups`, what is in brackets stays one cell."""
    if not any(sign in line for sign in '"([') and line.isascii():
        return line.split()
    return [
        quoted.replace('""', '"') or word for quoted, word in (_WORDS_AND_GROUPS if groups else _WORDS).findall(line)
    ]


def split_row(line: str) -> list[str]:
    """`split_words`, with each vector as one cell."""
    if "(" in line or "[" in line:
        grouped = split_words(line, groups=True)
        if any(map(components, grouped)):
            return grouped
    return split_words(line)


def spans(line: str) -> list[tuple[int, int]]:
    """Where each run of characters between spaces starts and ends."""
    return [match.span() for match in _TOKEN.finditer(line)]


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
    whole = all(cell and " " not in cell and (is_number(cell) or _touching(cell) or _is_void(cell)) for cell in cells)
    return cells if whole else None


def _is_void(cell: str) -> bool:
    return is_missing(cell) and cell != "-"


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
