"""Finding the names and units among a file's first rows, which may also hold titles and comments."""

import re
from collections.abc import Mapping, Sequence
from statistics import median_high
from typing import NamedTuple

from mfgp_embed.data.categories import is_blank_label
from mfgp_embed.data.names import clean, fold
from mfgp_embed.data.notation import UNIT, is_missing, is_number
from mfgp_embed.data.patterns import expected
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import Record, field_ends, separate

_UNITS = re.compile(rf"[\[(](?![-+]?[\d.,]{{2}}|[02-9]).*[\])]|(1/)?{UNIT}([ */.\u00b7]{UNIT})*")
_FILLER = re.compile(r"[-\u2013\u2014=_/ ]*|1")
_BRACKETED = re.compile(r"^[\[(]([^\])]*)[\])]$")
_NUMBER_LIKE = re.compile(r"\W*\d")
_PANDAS_BLANK = re.compile(r"Unnamed: \d+(\.\d+)?")


class Header(NamedTuple):
    """The columns' names, and what a `Table` keeps about them. The data begin at the record `start`."""

    names: list[str]
    notes: list[str]
    start: int = 0
    units: Mapping[str, str] = {}
    headed: bool = True


def read_header(
    head: list[Record], separator: str | None, source: str, expect: Sequence[str], columns: Sequence[str] | None
) -> Header:
    """Name the columns of the table that begins with `head`. `separator` is None unless the file is delimited text.

    The header is the row above the first run that has most of the expected names, or else the nearest that looks like
    names. If the user names the columns, rows that do not fit them are titles.
    """
    ends = field_ends(head)
    parted = [separate(record, ends) for record in head]
    runs = _find_runs(head, parted, set(map(fold, expect)))
    if (first := next((k for k in runs if not head[k].comment), None)) is None:
        return _header_of_labels(head, expect)
    run = head[first].cells
    widths = {len(run), len(parted[first]), max(k for k, cell in enumerate(run, 1) if cell.strip())}
    above = [own.cells for own in head[:first]]
    for k, own in enumerate(head[:first]):
        if not _lacks_index_name(own.cells, head[first:]):  # No name is split to stand over an index.
            above[k] = fit_names(own, separator, widths, head[k + 1 : first + 1])
    position = max(range(first), key=lambda k: _merit(head[k], above[k], run, widths, expect), default=-1)
    names = _names(above[position]) if above else []
    named = columns or any(re.fullmatch(r"column_\d+", fold(name)) for name in expect)
    if not above or (named and (head[position].comment or len(names) not in widths) and not expected(names, expect)):
        cells = parted[first] if separator else run
        return name_columns(len(cells) - (not cells[-1].strip()), source, expect, columns)._replace(start=first)
    if _lacks_index_name(names, head[first:]):
        warn(f"{source} has one name fewer than it has columns. The first is taken for an index, since it counts up.")
        names.insert(0, "")

    notes = [f"The names are in row {head[position].row}; what is above them is skipped."] * bool(position)
    units: dict[str, str] = {}
    for k in range(position + 1, first):
        cells, comment = list(map(clean, above[k])), head[k].comment
        is_units, has_values = _is_units(cells), any(_NUMBER_LIKE.match(c) or is_missing(c) for c in cells if c)
        if (comment and k in runs) or (has_values and not is_units and not comment):  # commented out, or spoilt
            return Header(names, notes, k, units)
        if not is_units:
            if comment:
                continue
            warn(f"{source}, row {head[k].row} holds no numbers. It is taken for a row of units.")
        notes.append(f"Row {head[k].row} holds units.")
        if separator != " " or len(cells) == len(names):
            stated = zip(names, (_BRACKETED.sub(r"\1", cell) for cell in cells), strict=False)
            units |= {name: unit for name, unit in stated if not _FILLER.fullmatch(unit)}
    return Header(names, notes, first, units)


def name_columns(width: int, source: str, expect: Sequence[str], columns: Sequence[str] | None) -> Header:
    """Names for a table that has none: `columns`, or `column_1` and so on, or `expect` if that is all it can hold."""
    numbered, wanted = [f"column_{number}" for number in range(1, width + 1)], set(map(fold, expect))
    for given in (columns or (), [name for name in columns or () if fold(name) not in wanted]):  # the inputs alone
        if len(given) == width:
            return Header(list(map(clean, given)), ["It has no header; the names are those given."])
    if len(expect) == width and not wanted <= set(numbered):
        if width > 1:
            warn(f"{source} has no header. Its columns are taken to be {', '.join(map(repr, expect))}, in this order.")
        return Header(list(expect), ["It has no header."])
    if columns:
        raise DataError(f"{source} has {width} columns and no header, but --columns gives {len(columns)} names.")
    return Header(numbered, ["It has no header, so its columns are numbered."], headed=False)


def _find_runs(head: list[Record], parted: list[list[str]], wanted: set[str]) -> list[int]:
    """The positions of the rows that have numbers where the last rows do, below any that has the `wanted` names."""
    rows = [list(map(str.strip, cells)) for cells in parted]
    numbers = [{i for i, cell in enumerate(cells) if is_number(cell)} for cells in rows]
    last = [k for k, record in enumerate(head) if numbers[k] and not record.comment]
    if not (last := last[len(last) // 2 :]):
        return []
    count, width = median_high(len(numbers[k]) for k in last), min(len(rows[k]) for k in last)
    numeric = set.union(*(numbers[k] for k in last))
    words = [{fold(clean(own[i])) for i in numeric - numbers[k] if i < len(own)} for k, own in enumerate(rows)]
    top = [fold(clean(cell)) for cell in rows[0] if cell]  # Names may be numbers, as those of pandas are.
    if (top[1:] and top == list(map(str, range(len(top))))) or (wanted and wanted <= set(top)):
        header = 0
    else:
        header = next((k for k, own in enumerate(words) if len(rows[k]) == width and own & wanted), -1)
    return [
        k
        for k in range(header + 1, len(rows))
        if len(rows[k]) >= width and 2 * len(numbers[k] & numeric) > count and all(map(is_missing, words[k]))
    ]


def _merit(
    record: Record, cells: list[str], run: list[str], widths: set[int], expect: Sequence[str]
) -> tuple[int, ...]:
    """The signs that a record, read as `cells`, is the header of `run`, the surest first."""
    names, filled = list(filter(None, map(clean, cells))), sum(map(bool, map(str.strip, run)))
    like_names = not any(_NUMBER_LIKE.match(name) or is_blank_label(name) for name in names)
    like_names &= not all(_UNITS.fullmatch(name) or _FILLER.fullmatch(name) for name in names)
    fits = len(cells) in widths, min(len(names), filled), cells == record.cells, not record.comment
    nearness = record.row if like_names else -record.row  # Units and spoilt runs lie below the names.
    return 2 * len(names) >= filled, len(expected(names, expect)), like_names, *fits, nearness


def _header_of_labels(head: list[Record], expect: Sequence[str]) -> Header:
    """In a table with no numbers, it is the first of the fullest rows. Only brackets then show a row of units."""
    rows = [_names(record.cells) for record in head]
    k = max(
        range(len(rows)), key=lambda k: (len(expected(rows[k], expect)), not head[k].comment, sum(map(bool, rows[k])))
    )
    has_units = any(all(map(_BRACKETED.fullmatch, filter(None, cells))) for cells in rows[k + 1 : k + 2])
    return Header(rows[k], [], k + 1 + has_units)


def _names(cells: list[str]) -> list[str]:
    return ["" if _PANDAS_BLANK.fullmatch(name) else name for name in map(clean, cells)]


def _is_units(cells: list[str]) -> bool:
    """Whether a row holds mostly units and no number, or is a rule of dashes."""
    words = [cell for cell in cells if not _FILLER.fullmatch(cell)]
    others = [word for word in words if not _UNITS.fullmatch(word)]
    return 2 * len(others) <= len(words) and not any(map(_NUMBER_LIKE.match, others if words else cells))


def _lacks_index_name(names: list[str], below: list[Record]) -> bool:
    """R, and pandas when it prints, leave the index out of the header altogether."""
    rows = [record.cells for record in below if not record.comment]
    if len(rows) < 3 or any(len(cells) != len(names) + 1 or not cells[-1].strip() for cells in rows):
        return False
    return any([cells[0].strip() for cells in rows] == [str(i + n) for i in range(len(rows))] for n in (0, 1))
