"""Finding the header among titles, comments and units, from a file's first rows."""

import re
from collections import Counter
from collections.abc import Sequence
from typing import NamedTuple

from mfgp_embed.data.names import clean, fold
from mfgp_embed.data.notation import UNIT, is_missing
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.vectors import holds_numbers

_UNITS = re.compile(rf"[\[(](?![-+]?[\d.,]{{2}}|[02-9]).*[\])]|(1/)?{UNIT}([ */.\u00b7]{UNIT})*")
_FILLER = re.compile(r"[-\u2013\u2014=_/ ]*|1")
_NUMBER_LIKE = re.compile(r"\W*\d")


class Layout(NamedTuple):
    """Positions among the records: of the header, and of the first that may be data; then the rows between them,
    parted into units and text that was not recognised."""

    header: int
    start: int
    units: list[int]
    unknown: list[int]


def find_data(head: Sequence[Record], expect: Sequence[str] = ()) -> int:
    """The position of the first row with numbers in most of the columns that usually have them, or else the end."""
    wanted, numeric = {fold(name) for name in expect}, numeric_columns(head)
    return next((i for i, record in enumerate(head) if _is_data(record, numeric, wanted, at_top=i == 0)), len(head))


def find_layout(head: Sequence[Record], first: int, expect: Sequence[str] = ()) -> Layout:
    """Find the header among the rows above `first`, the result of `find_data`.

    It is the row that has most of the names in `expect`, and otherwise the nearest one that looks like names.
    """
    wanted, numeric = {fold(name) for name in expect}, numeric_columns(head)
    width = len(head[first].cells) if first < len(head) else None

    def merit(position: int) -> tuple[int, ...]:
        cells = head[position].cells
        names = [fold(clean(cell)) for cell in cells if cell.strip()]
        named = sum(column < len(cells) and bool(cells[column].strip()) for column in numeric)
        if width is None:
            return len(wanted.intersection(names)), not head[position].comment, len(names), -position
        return (
            2 * named > len(numeric),
            len(wanted.intersection(names)),
            not _holds_values(cells, numeric),
            not _is_units(cells, numeric),
            len(cells) == width,
            named,
            not head[position].comment,
            position,
        )

    header = max(range(first), key=merit)
    start, units, unknown = header + 1, [], []
    while start < first:
        row, cells, comment, _ = head[start]
        if comment and _is_data(Record(row, cells), numeric, wanted, at_top=False):
            break  # a run that was commented out, which the reader reports
        if comment or _is_units(cells, numeric):
            units += [] if comment else [row]
        elif width is None or _holds_values(cells, numeric):
            break
        else:
            unknown.append(row)
        start += 1
    return Layout(header, start, units, unknown)


def numeric_columns(head: Sequence[Record]) -> tuple[int, ...]:
    """The positions of the numbers in a typical row, where a row counts for as many numbers as it has."""
    weights: Counter[tuple[int, ...]] = Counter()
    for record in head:
        if not record.comment:
            positions = tuple(i for i, cell in enumerate(record.cells) if holds_numbers(cell))
            weights[positions] += len(positions)
    return weights.most_common(1)[0][0] if weights else ()


def _under(cells: list[str], columns: Sequence[int]) -> list[str]:
    return [cells[column].strip() for column in columns if column < len(cells)]


def _is_data(record: Record, numeric: Sequence[int], wanted: set[str], at_top: bool) -> bool:
    cells = _under(record.cells, numeric)
    words = [cell for cell in cells if not holds_numbers(cell)]
    if record.comment or 2 * (len(cells) - len(words)) <= len(numeric):
        return False
    # Names may be numbers too, as pandas gives them by default.
    names = {fold(clean(cell)) for cell in record.cells}
    filled = [cell.strip() for cell in record.cells if cell.strip()]
    counted = len(filled) > 1 and filled == [str(i) for i in range(len(filled))]
    if at_top and ((wanted and wanted <= names) or counted or not all(map(is_missing, words))):
        return False
    return not any(fold(clean(word)) in wanted for word in words) and not _is_units(record.cells, numeric)


def _holds_values(cells: list[str], numeric: Sequence[int]) -> bool:
    """Whether the row may be a run, however spoilt. Such a row is never passed over."""
    under = _under(cells, numeric)
    if numeric and not any(under):  # A level on another grid has its numbers in other columns.
        return sum(map(holds_numbers, cells)) > 1
    return any(_NUMBER_LIKE.match(cell) or (cell and is_missing(cell)) for cell in under)


def _is_units(cells: list[str], numeric: Sequence[int]) -> bool:
    """Whether the row holds units, or is a rule of dashes."""
    under = _under(cells, numeric)
    words = [cell for cell in under if not _FILLER.fullmatch(cell)]
    if not words:
        return any(under) and "1" not in under and all(_FILLER.fullmatch(cell.strip()) for cell in cells)
    others = [word for word in words if not _UNITS.fullmatch(word)]
    return 2 * len(others) <= len(words) and not any(_NUMBER_LIKE.match(word) for word in others)
