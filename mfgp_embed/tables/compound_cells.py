"""Cells that hold several numbers: vectors in brackets, as OpenFOAM writes them, and Fortran's fields that touch."""

import re
from collections.abc import Sequence
from dataclasses import replace
from itertools import pairwise

import pandas as pd

from mfgp_embed.data.names import cell_text
from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.data.table import Table
from mfgp_embed.tables.records import BRACKETS, Record

# A field begins with the sign of a real number, and around the asterisks that fill one too narrow for its value.
_NEW_FIELD = r"(?<=[\d.Ny])(?=[-+]\d*\.|-?[NI*])|(?<=\*)(?=[^*])"
_LAST_EXPONENT = re.compile(r"[eEdD][+-](\d{1,3})(?![\d.])")


def components(cell: str) -> list[str] | None:
    """The numbers in a cell such as `(1 2 3)`, `[1, 2]` or `((1 2) (3 4))`; None for any other cell.

    `(1.5)` is no vector, since accountants write a negative number so, and `(1,5)` may be the same.
    """
    if not re.fullmatch(BRACKETS, cell.strip()):
        return None
    parts = [part.removesuffix(",") for part in re.findall(r"[^\s()\[\]]+", cell) if part != ","]
    if len(parts) == 1 and not is_number(parts[0]):
        parts = parts[0].split(",")
    return parts if len(parts) > 1 and all(map(_is_value, parts)) else None


def split_vectors(table: Table) -> Table:
    """The table with a column for each component, in place of each column of vectors such as `(1 2 3)`."""
    vectors, parts = dict(table.vectors), {}
    for position, (name, column) in enumerate(table.cells.items()):
        example = next((cell for cell in map(cell_text, column.to_numpy()) if not is_missing(cell)), "")
        if name and (count := len(components(example) or ())):
            rows = [components(cell) or [cell] * count for cell in map(cell_text, column)]
            if all(len(row) == count for row in rows):
                vectors[name] = _component_names(name, example)
                parts[position] = pd.DataFrame(rows, column.index, vectors[name], dtype=object)
    if not parts:
        return table
    columns = [parts[i] if i in parts else table.cells.iloc[:, [i]] for i in range(len(table.names))]
    return replace(table, cells=pd.concat(columns, axis=1), vectors=vectors)


def separate(record: Record, ends: Sequence[int] = ()) -> list[str]:
    """The cells of a row, with vectors opened and fields that touch parted. `ends` is the result of `field_ends`."""
    return [part for cell in _cut(record.line, ends) or record.cells for part in components(cell) or _fields(cell)]


def field_ends(head: Sequence[Record]) -> list[int]:
    """Where the fields end, if the rows of numbers are right-aligned in fixed widths.

    A gap in any row shows an end. So does a name in a right-aligned header, if each field then has its point.
    """
    lines = [record.line.rstrip() for record in head]
    rows = [line for line in lines if re.fullmatch(r"[-+.\d\seEdD*]+", line) and re.search(r"\d", line)]
    gaps = {end for row in rows for _, end in spans(row)}
    for header in (line for line in lines if rows and len(line) == len(rows[0]) and line not in rows):
        ends = sorted(gaps | {end for _, end in spans(header)})
        if all("." in cell for row in rows for cell in _cut(row, ends) or [""]):
            return ends
    return sorted(gaps) if all(_cut(row, sorted(gaps)) for row in rows) else []


def spans(line: str) -> list[tuple[int, int]]:
    """Where each word starts and ends, but for a comment mark at the start."""
    return [word.span() for word in re.finditer(r"\S+", line) if word[0] not in "#%!" or line[: word.start()].strip()]


def _cut(line: str, ends: Sequence[int]) -> list[str] | None:
    if not ends or len(line.rstrip()) != ends[-1]:
        return None
    cells = [line[start:end].lstrip() for start, end in pairwise([0, *ends])]
    return cells if all(cell not in "-" and " " not in cell and _is_value(_fields(cell)[0]) for cell in cells) else None


def _fields(cell: str) -> list[str]:
    """Those in `1.0E+00-2.0E+00`. Where neither a sign nor an exponent shows the boundary, nothing is guessed."""
    digits = len(exponent[1]) if (exponent := _LAST_EXPONENT.search(cell)) else 2
    fields = re.split(rf"{_NEW_FIELD}|(?<=[eEdD][+-]\d{{{digits}}})(?=\d*\.)", cell)
    return fields if fields[1:] and all(map(_is_value, fields)) else [cell]


def _is_value(cell: str) -> bool:
    return is_number(cell) or is_missing(cell)


def _component_names(name: str, example: str) -> list[str]:
    """`fx` and `fy` for a column `(fx fy)` of vectors like `example`, and `U_x`, `U_y` and `U_z` for `U`."""
    count = len(components(example) or ())
    if group := re.fullmatch(r"([^()\[\]]*)[(\[]([^()\[\]]*)[)\]]", name):
        prefix, words = group[1].strip(), group[2].replace(",", " ").split()
        parts = [f"{prefix}_{word}" if prefix else word for word in words]
        if len(parts) == count:
            return parts
        if len(parts) > 1 and len(parts) == len(inner := re.findall(r"\([^()]*\)", example)):
            return [each for part, vector in zip(parts, inner, strict=True) for each in _component_names(part, vector)]
    return [f"{name}_{axis}" for axis in ("xyz" if count == 3 else range(1, count + 1))]
