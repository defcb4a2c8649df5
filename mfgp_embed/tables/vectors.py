"""Cells that hold several numbers in brackets, as OpenFOAM writes vectors, and names for their components."""

import re
from dataclasses import replace

import pandas as pd

from mfgp_embed.data.names import cell_text
from mfgp_embed.data.notation import is_missing
from mfgp_embed.data.table import Table
from mfgp_embed.tables.records import components

_INNERMOST = re.compile(r"\([^()]*\)")
_GROUP = re.compile(r"([^()\[\]]*)[(\[]([^()\[\]]*)[)\]]")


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


def _component_names(name: str, example: str) -> list[str]:
    """`fx` and `fy` for a column `(fx fy)` of vectors like `example`, and `U_x`, `U_y` and `U_z` for `U`."""
    count = len(components(example) or ())
    if group := _GROUP.fullmatch(name):
        prefix, words = group[1].strip(), group[2].replace(",", " ").split()
        parts = [f"{prefix}_{word}" if prefix else word for word in words]
        if len(parts) == count:
            return parts
        if len(parts) > 1 and len(parts) == len(inner := _INNERMOST.findall(example)):
            return [each for part, vector in zip(parts, inner, strict=True) for each in _component_names(part, vector)]
    return [f"{name}_{axis}" for axis in ("xyz" if count == 3 else range(1, count + 1))]
