"""Numbers with decimal commas, groups of thousands or Fortran exponents, as plain ones."""

import re
from collections import Counter
from itertools import islice
from typing import Any

import pandas as pd

from mfgp_embed.data.notation import DecimalMark, DoubtfulNumber, is_missing, is_number, parse_number, readings

_EVIDENCE = 500  # cells of each column that are searched for its mark. A later one that disagrees is doubtful.
# A comma, a typeset minus or a Fortran exponent. A bare 1D2 is more likely a label.
_FOREIGN = re.compile(r"[,\u2212]|[dD][+-]|\.\d*[dD]")
# 1,234 is read as thousands only on the user's word, or beside a number such as 1,234.5 in its own column.
_GROUPED = re.compile(r"\d[.,]\d{3}[.,]\d")


def with_plain_numbers(cells: pd.DataFrame, decimal: DecimalMark | None, separator: str | None) -> pd.DataFrame:
    """The cells, with floats in each column of numbers in such a notation. All other text stays as it was.

    A column has the mark that the user gives, or else that its own numbers show, or else that all the others show.
    """
    texts = [i for i, dtype in enumerate(cells.dtypes) if dtype.kind == "O"]
    grid = cells.iloc[:, texts].to_numpy(copy=True)
    joined = [" ".join(cell for cell in column if type(cell) is str) for column in grid.T]
    if not any(_is_numeric(grid[:, j]) for j, text in enumerate(joined) if decimal == "," or _FOREIGN.search(text)):
        return cells
    shown = {j: _marks_shown(column) for j, column in enumerate(grid.T) if _is_numeric(column)}
    commas, in_table = any("," in joined[j] for j in shown), set[DecimalMark]().union(*shown.values())
    # Results are written with commas and points, and must read back under the flags of the user's own tables.
    own_points = decimal == separator == ","
    if not commas and (decimal != "," or (own_points and in_table)):
        usual: DecimalMark | None = "."
    else:
        usual = decimal or (in_table.pop() if len(in_table) == 1 else None)
    for j, own in shown.items():
        mark = own.most_common(1)[0][0] if own and (not decimal or (own_points and "," not in joined[j])) else usual
        if _FOREIGN.search(joined[j]) or (mark != "." and "." in joined[j]):
            grouped = bool(decimal or _GROUPED.search(joined[j]))
            grid[:, j] = [_plain(cell, mark, grouped) for cell in grid[:, j]]
    cells = cells.astype(object)
    cells.iloc[:, texts] = grid
    return cells


def _is_numeric(column: Any) -> bool:
    filled = list(islice((text for text in map(str, column) if not is_missing(text)), _EVIDENCE // 10))
    return 2 * sum(map(is_number, filled)) >= len(filled) > 0


def _marks_shown(column: Any) -> Counter[DecimalMark]:
    """How many of a column's first numbers can be read with only one of the marks."""
    marked = (cell for cell in column if type(cell) is str and ("," in cell or "." in cell))
    return Counter(mark for found in map(readings, islice(marked, _EVIDENCE)) if len(found) == 1 for mark in found)


def _plain(cell: Any, mark: DecimalMark | None, grouped: bool) -> Any:
    if type(cell) is not str:
        return cell
    if mark and (value := parse_number(cell, mark, grouped)) is not None:
        return value
    values = set(readings(cell).values())
    return cell if not values else values.pop() if not mark and len(values) == 1 else DoubtfulNumber(cell)
