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
_NUMBER_LIKE = re.compile(r"\W*\d")
_PANDAS_BLANK = re.compile(r"Unnamed: \d+(\.\d+)?")


class Header(NamedTuple):
    """The columns' names, and what a `Table` keeps about them. The data begin at the record `start`."""

    names: list[str]
    notes: list[str]
    start: int = 0
    units: Mapping[str, str] = {}
    headed: bool = True


class HeaderSearch:
    """The header among the first rows of a table. `separator` is None unless the file is delimited text.

    The first run has numbers where the last rows have them. The header is the row above it that has most of the
    expected names, or else the nearest that looks like names. Spoilt runs may lie between the two.
    """

    def __init__(self, head: list[Record], separator: str | None, expect: Sequence[str]) -> None:
        self._head, self._separator, self._expect, self._wanted = head, separator, expect, set(map(fold, expect))
        ends = field_ends(head)
        self._parted = [separate(record, ends) for record in head]
        self._like_run = self._find_runs()
        self._first = first = next(
            (i for i, own in enumerate(self._like_run) if own and not head[i].comment), len(head)
        )
        self._run = head[first].cells if first < len(head) else []
        filled = max((position for position, cell in enumerate(self._run, 1) if cell.strip()), default=0)
        self._widths = {len(self._run), filled, len(self._parted[first])} if self._run else set()
        self._above = [
            record.cells
            if _lacks_index_name(record.cells, head[first:])
            else fit_names(record, separator, self._widths, head[i + 1 : first + 1])
            for i, record in enumerate(head[:first])
        ]
        self._position = max(range(first), key=self._merit, default=-1)
        self._start = next((i for i in range(self._position + 1, first) if self._may_be_a_run(i)), first)
        self.names = list(map(clean, self._above[self._position])) if first else []
        self.as_written = bool(first) and self._above[self._position] == head[self._position].cells
        self.expected = len(expected(self.names, expect))
        self.width = len(self.names) or len(self._run)

    @property
    def evenness(self) -> float:
        """The share of the rows of data that are as wide as the header."""
        rows = [(own.cells, parts) for own, parts in zip(self._head, self._parted, strict=True) if not own.comment]
        rows = rows[sum(not record.comment for record in self._head[: self._start]) :]
        names = [""] * _lacks_index_name(self.names, self._head[self._start :]) + self.names or ["x"] * self.width
        return sum(has_width(cells, names) or len(parts) == len(names) for cells, parts in rows) / (len(rows) or 1)

    def header(self, source: str, columns: Sequence[str] | None) -> Header:
        """The result. If the user names the columns, rows above the data that do not fit them are taken for titles."""
        if not self._head:
            raise DataError(f"{source} is empty.")
        named = columns or any(re.fullmatch(r"column_\d+", name) for name in self._wanted)
        unlike = self._head[self._position].comment or len(self.names) not in self._widths
        if not self._first or (named and unlike and self._run and not self.expected):
            cells = self._parted[self._first] if self._separator else self._run
            numbered = name_columns(len(cells) - (not cells[-1].strip()), source, self._expect, columns)
            return numbered._replace(start=self._first)
        names = ["" if _PANDAS_BLANK.fullmatch(name) else name for name in self.names]
        if _lacks_index_name(names, self._head[self._start :]):
            warn(f"{source} has one name fewer than columns. The first is taken for an index, since it counts up.")
            names.insert(0, "")
        row, units = self._head[self._position].row, {}
        notes = [f"The names are in row {row}; what is above them is skipped."] * bool(self._position)
        for position in range(self._position + 1, self._start):
            (row, _, comment, _), cells = self._head[position], self._above[position]
            if not self._is_units(cells):
                if comment:
                    continue
                warn(f"{source}, row {row} holds no numbers. It is taken for a row of units.")
            stated = [re.sub(r"^[\[(]([^\])]*)[\])]$", r"\1", clean(cell)) for cell in cells]
            if self._separator != " " or len(stated) == len(names):
                units |= {name: unit for name, unit in zip(names, stated, strict=False) if not _FILLER.fullmatch(unit)}
            notes.append(f"Row {row} holds units.")
        return Header(names, notes, self._start, units)

    def _find_runs(self) -> list[bool]:
        rows = [list(map(str.strip, cells)) for cells in self._parted]
        numbers = [{i for i, cell in enumerate(cells) if is_number(cell) and cell[-1] != ","} for cells in rows]
        last = [k for k, record in enumerate(self._head) if numbers[k] and not record.comment]
        if not (last := last[len(last) // 2 :]):
            return [False] * len(rows)
        count, width = median_high(len(numbers[k]) for k in last), min(len(rows[k]) for k in last)
        numeric, runs, named = set.union(*(numbers[k] for k in last)), [], []
        for cells, own in zip(rows, numbers, strict=True):
            words = [fold(clean(cells[i])) for i in numeric - own if i < len(cells)]
            runs.append(len(cells) >= width and 2 * len(own & numeric) > count and all(map(is_missing, words)))
            named.append(len(cells) == width and not self._wanted.isdisjoint(words))
        top = [fold(clean(cell)) for cell in rows[0] if cell]  # Names may be numbers, as those of pandas are.
        named[0] |= bool(top[1:] and top == list(map(str, range(len(top))))) or set() < self._wanted <= set(top)
        header = named.index(True) if any(named) else -1
        return [own and k > header for k, own in enumerate(runs)]

    def _is_units(self, cells: list[str]) -> bool:
        """Whether the row holds units, or is a rule of dashes. Among labels, only brackets show a unit."""
        cells = list(map(str.strip, cells))
        if not self._run:
            return all(re.fullmatch(r"(\[.*\])?", cell) for cell in cells)
        words = [cell for cell in cells if not _FILLER.fullmatch(cell)]
        others = [word for word in words if not _UNITS.fullmatch(word)]
        return 2 * len(others) <= len(words) and not any(map(_NUMBER_LIKE.match, others if words else cells))

    def _may_be_a_run(self, position: int) -> bool:
        if self._head[position].comment:
            return self._like_run[position]
        cells = [cell for cell in self._above[position] if cell.strip()]
        has_values = any(_NUMBER_LIKE.match(cell) or is_missing(cell) for cell in cells)
        return not self._is_units(cells) and (has_values or not self._run)

    def _merit(self, position: int) -> tuple[int, ...]:
        record, cells, filled = self._head[position], self._above[position], sum(map(bool, map(str.strip, self._run)))
        names = [clean(cell) for cell in cells if cell.strip()]
        found = len(expected(names, self._expect))
        if not self._run:
            return found, not record.comment, len(names), -position
        like_names = not any(_NUMBER_LIKE.match(name) or is_blank_label(name) for name in names)
        like_names &= not all(_UNITS.fullmatch(name) or _FILLER.fullmatch(name) for name in names)
        fits = len(cells) in self._widths, min(len(names), filled), cells == record.cells, not record.comment
        return 2 * len(names) >= filled, found, like_names, *fits, position if like_names else -position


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


def has_width(cells: list[str], names: list[str]) -> bool:
    """Whether a row has a cell for each name. Either may end in further separators."""
    return not any(map(str.strip, [*cells[len(names) :], *names[len(cells) :]]))


def _lacks_index_name(names: list[str], below: list[Record]) -> bool:
    """R, and pandas when it prints, leave the index out of the header altogether."""
    rows = [record.cells for record in below if not record.comment]
    if len(rows) < 3 or any(len(cells) != len(names) + 1 or not cells[-1].strip() for cells in rows):
        return False
    return any([cells[0].strip() for cells in rows] == [str(i + n) for i in range(len(rows))] for n in (0, 1))
