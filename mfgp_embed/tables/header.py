"""Finding the names and units among a file's first rows, which may also hold titles and comments."""

import re
from collections.abc import Mapping, Sequence
from itertools import filterfalse
from statistics import median_high
from typing import NamedTuple

from mfgp_embed.data.categories import is_blank_label
from mfgp_embed.data.names import clean, fold, listed
from mfgp_embed.data.notation import UNIT, is_missing, is_number
from mfgp_embed.data.patterns import expected
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.compound_cells import field_ends, separate
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import Record

_UNITS = re.compile(rf"[\[(](?![-+]?[\d.,]{{2}}|[02-9]).*[\])]|(1/)?{UNIT}([ */.\u00b7]{UNIT})*")
_FILLER = re.compile(r"[-\u2013\u2014=_/ ]*|1")
_BRACKETED = re.compile(r"^[\[(]([^\])]*)[\])]$")
_NUMBER_LIKE = re.compile(r"\W*\d")
_PANDAS_BLANK = re.compile(r"^Unnamed: \d+(\.\d+)?$")


class Header(NamedTuple):
    """The columns' names, and what a `Table` keeps about them. The data begin at the record `start`."""

    names: list[str]
    note: str
    start: int = 0
    units: Mapping[str, str] = {}
    headed: bool = True


def read_header(
    head: list[Record], separator: str | None, source: str, expect: Sequence[str], columns: Sequence[str]
) -> Header:
    """Name the columns of the table that begins with `head`. `separator` is None unless the file is delimited text.

    The header is the row above the first run that has most of the expected names. If none has any, it is the nearest
    that looks like names, and a warning says so if anything else could have been meant.
    """
    ends = field_ends(head)
    first = _first_run(head, [separate(record, ends) for record in head], expect)
    below = [record for record in head[first:] if not record.comment] or head[-1:]
    run, parted, has_index = below[0].cells, separate(below[0], ends), _counts_up(below)
    filled = max(([k for k, cell in enumerate(record.cells, 1) if cell.strip()] for record in below[:2]), key=len)
    widths = {len(run), len(parted), filled[-1], len(run) - has_index}
    above = [fit_names(head[k], separator, widths, head[k + 1 : first + 1]) for k in range(first)]

    def merit(k: int) -> tuple[int, ...]:
        names = list(filter(None, above[k]))
        like_names = not any(_NUMBER_LIKE.match(name) or is_blank_label(name) for name in names)
        like_names &= not all(_UNITS.fullmatch(name) or _FILLER.fullmatch(name) for name in names)
        fits = len(above[k]) in widths, min(len(names), len(filled)), above[k] == list(map(clean, head[k].cells))
        nearness = k if like_names else -k  # Units and spoilt runs lie below the names.
        return 2 * len(names) >= len(filled), len(expected(names, expect)), like_names, *fits, nearness

    position = max(range(first), key=merit, default=0)
    names = [_PANDAS_BLANK.sub("", name) for name in above[position]] if above else []
    if not expected(names, [*expect, *columns]):
        is_named = columns or any(re.fullmatch(r"column_\d+", fold(name)) for name in expect)
        if not above or (is_named and (head[position].comment or len(head[position].cells) not in widths)):
            cells = parted if separator else run
            return name_columns(len(cells) - (not cells[-1].strip()), source, expect, columns)._replace(start=first)
        others = [*(record.cells for record in head[:position]), *filterfalse(_is_marked, above[position + 1 :])]
        if columns or widths.intersection(map(len, others)) or head[position].line.startswith(f"%{names[0]}"):
            warn(
                f"{source}: no row has a name that was asked for, so row {head[position].row} is taken for the header, "
                f"with {listed(names, 3)}. If that is wrong, remove any titles, and put the names in quotes."
            )
    if has_index and len(names) == len(run) - 1:  # R, and pandas when it prints, leave the index out of the header.
        warn(f"{source} has one name fewer than it has columns. The first is taken for an index, since it counts up.")
        names.insert(0, "")

    note, units = f"The names are in row {head[position].row}.", dict[str, str]()
    for k, cells in enumerate(above[position + 1 :], position + 1):
        is_units, comment = _is_units(cells), head[k].comment
        has_values = not is_units and any(_NUMBER_LIKE.match(cell) or is_missing(cell) for cell in cells if cell)
        under = "".join(cell for cell, value in zip(cells, parted, strict=False) if is_number(value))
        if has_values or not (under or comment or _is_marked(cells)):
            return Header(names, note, k, units)  # A run that is spoilt, failed or commented out is not passed over.
        if not is_units:
            if comment:
                continue
            warn(f"{source}, row {head[k].row} holds no numbers. It is taken for a row of units.")
        note += f" Row {head[k].row} holds units."
        if separator != " " or len(cells) == len(names):
            stated = zip(names, (_BRACKETED.sub(r"\1", cell) for cell in cells), strict=False)
            units |= {name: unit for name, unit in stated if not _FILLER.fullmatch(unit)}
    return Header(names, note, first, units)


def name_columns(width: int, source: str, expect: Sequence[str], columns: Sequence[str]) -> Header:
    """Names for a table that has none: `columns`, or `column_1` and so on, or `expect` if that is all it can hold."""
    numbered, wanted = [f"column_{number}" for number in range(1, width + 1)], set(map(fold, expect))
    for given in (columns, [name for name in columns if fold(name) not in wanted]):  # the inputs alone
        if len(given) == width:
            return Header(list(map(clean, given)), "It has no header; the names are those given.")
    if len(expect) == width and not wanted <= set(numbered):
        if width > 1:
            warn(f"{source} has no header. Its columns are taken to be {', '.join(map(repr, expect))}, in this order.")
        return Header(list(expect), "It has no header.")
    if columns:
        raise DataError(f"{source} has {width} columns and no header, but --columns gives {len(columns)} names.")
    return Header(numbered, "It has no header, so its columns are numbered.", headed=False)


def _first_run(head: list[Record], parted: list[list[str]], expect: Sequence[str]) -> int:
    """The position of the first row that has numbers where the last rows do, below any that has an expected name.

    In a table of labels, it follows the first of the fullest rows, and any units in brackets.
    """
    rows, wanted = [list(map(clean, cells)) for cells in parted], set(map(fold, expect))
    numbers = [{i for i, cell in enumerate(cells) if is_number(cell)} for cells in rows]
    with_numbers = [k for k, record in enumerate(head) if numbers[k] and not record.comment]
    if last := with_numbers[len(with_numbers) // 2 :]:
        count, width = median_high(len(numbers[k]) for k in last), min(len(rows[k]) for k in last)
        numeric = set.union(*(numbers[k] for k in last))
        words = [{fold(own[i]) for i in numeric - numbers[k] if i < len(own)} for k, own in enumerate(rows)]
        header = next((k for k, own in enumerate(words) if len(rows[k]) == width and own & wanted), -1)
        top = list(map(fold, filter(None, rows[0])))  # Names may be numbers, as those of pandas are.
        if (top[1:] and top == list(map(str, range(len(top))))) or (wanted and wanted <= set(top)):
            header = 0
        for k in (k for k in with_numbers if k > header and len(rows[k]) >= width):
            if 2 * len(numbers[k] & numeric) >= count and all(map(is_missing, words[k])):
                return k
    fullness = [(len(expected(own, expect)), not head[k].comment, sum(map(bool, own))) for k, own in enumerate(rows)]
    after = fullness.index(max(fullness)) + 1
    return after + any(map(_is_marked, rows[after : after + 1]))


def _is_units(cells: list[str]) -> bool:
    """Whether a row holds mostly units and no number, or is a rule of dashes."""
    words = [cell for cell in cells if not _FILLER.fullmatch(cell)]
    others = [word for word in words if not _UNITS.fullmatch(word)]
    return 2 * len(others) <= len(words) and not any(map(_NUMBER_LIKE.match, others if words else cells))


def _is_marked(cells: list[str]) -> bool:
    """Whether brackets or dashes leave no doubt that a row holds neither names nor labels."""
    return all(_BRACKETED.fullmatch(cell) or cell.startswith("--") for cell in cells if cell)


def _counts_up(rows: list[Record]) -> bool:
    """Whether the first cells of three or more full rows count up from 0 or 1."""
    firsts = [cells[0].strip() for _, cells, *_ in rows if cells[-1].strip()]
    return len(rows) > 2 and any(firsts == [str(start + k) for k in range(len(rows))] for start in (0, 1))
