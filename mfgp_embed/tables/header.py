"""Finding the names and units among a file's first rows, which may also hold titles and comments."""

import re
from collections import Counter
from collections.abc import Mapping, Sequence
from statistics import median
from typing import NamedTuple

from mfgp_embed.data.names import clean, fold
from mfgp_embed.data.notation import UNIT, is_missing
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import Record, field_ends, separate
from mfgp_embed.tables.vectors import holds_numbers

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


def read_header(
    head: list[Record], separator: str | None, source: str, expect: Sequence[str], columns: Sequence[str] | None
) -> Header:
    """Name the columns of the table that begins with `head`. `separator` is None unless the file is delimited text."""
    if not head:
        raise DataError(f"{source} is empty.")
    found = find_header(head, separator, expect)
    if not found.first or found.has_only_titles(columns):
        cells = found.head[found.first].cells
        return name_columns(len(cells) - (not cells[-1].strip()), source, expect, columns)._replace(start=found.first)

    names = ["" if _PANDAS_BLANK.fullmatch(name) else name for name in found.names]
    if _lacks_index_name(names, found.data):
        warn(f"{source} has one name fewer than it has columns. The first is taken for an index, since it counts up.")
        names.insert(0, "")
    notes = [f"The names are in row {head[found.header].row}; what is above them is skipped."] * bool(found.header)
    units: dict[str, str] = {}
    for row, cells, comment, _ in found.head[found.header + 1 : found.start]:
        if not found.is_units(cells):
            if comment:
                continue
            warn(f"{source}, row {row} holds no numbers. It is taken for a row of units.")
        stated = [re.sub(r"^[\[(]([^\])]*)[\])]$", r"\1", clean(cell)) for cell in cells]
        if separator != " " or len(stated) == len(names):
            units |= {name: unit for name, unit in zip(names, stated, strict=False) if not _FILLER.fullmatch(unit)}
        notes.append(f"Row {row} holds units.")
    return Header(names, notes, found.start, units)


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


def find_header(head: list[Record], separator: str | None, expect: Sequence[str]) -> "HeaderSearch":
    """Search the rows as they are split or, if that fits better, with vectors opened and touching fields parted."""
    found, ends = HeaderSearch(head, separator, expect), field_ends(head)
    parted = [each if each.comment or not separator else each._replace(cells=separate(each, ends)) for each in head]
    if parted == head:
        return found
    other = HeaderSearch(parted, separator, expect)
    return other if not found.first or other.merit > found.merit else found


class HeaderSearch:
    """The first rows, split in one way, with the positions of the header and of the data among them.

    `first` is the first row with numbers in most of the columns that usually have them. The header is the row above it
    that has most of the expected names, or else the nearest that looks like names. Spoilt runs may begin at `start`.
    """

    def __init__(self, head: list[Record], separator: str | None, expect: Sequence[str]) -> None:
        self.head, self._wanted = list(head), set(map(fold, expect))
        rows = [record.cells for record in head if not record.comment] or [[]]
        usual = min(len(rows[-1]), median(map(len, rows)))
        weights: Counter[tuple[int, ...]] = Counter()
        for cells in (cells for cells in rows if 2 * len(cells) > usual):  # A narrower row is a title, as `Re,3e6` is.
            positions = tuple(i for i, cell in enumerate(cells) if holds_numbers(cell))
            weights[positions] += len(positions)
        self._numeric = max(weights, key=weights.__getitem__, default=())
        self.first = first = next(
            (i for i, each in enumerate(head) if not each.comment and self._is_data(each.cells, i == 0)), len(head)
        )
        self.width = len(head[first].cells) if first < len(head) else 0
        for i, record in enumerate(head[:first]) if self.width else ():
            self.head[i] = record._replace(cells=fit_names(record, separator, self.width, head[i + 1 : first + 1]))
        self.header = max(range(first), key=self._merit_as_header, default=-1)
        self.start = next((i for i in range(self.header + 1, first) if self._may_be_a_run(self.head[i])), first)
        self.names = list(map(clean, self.head[self.header].cells)) if first else []
        self.data = [record for record in self.head[self.start :] if not record.comment]

    @property
    def merit(self) -> tuple[int, int]:
        """How many of the expected names are found, and how many rows are as wide as the header."""
        names = [""] * _lacks_index_name(self.names, self.data) + self.names or ["x"] * self.width
        fitting = sum(has_width(record.cells, names) for record in self.data)
        return len(self._wanted.intersection(map(fold, self.names))), fitting

    def has_only_titles(self, columns: Sequence[str] | None) -> bool:
        """Whether the user names the columns in a way that shows the rows above the data to be no header."""
        named = bool(columns) or any(re.fullmatch(r"column_\d+", name) for name in self._wanted)
        unlike = self.head[self.header].comment or len(self.names) != self.width
        return named and unlike and bool(self.width) and not self.merit[0]

    def is_units(self, cells: list[str]) -> bool:
        """Whether the row holds units, or is a rule of dashes."""
        if not self._numeric:  # Among labels, only brackets show a unit.
            return all(re.fullmatch(r"(\[.*\])?", cell.strip()) for cell in cells)
        under = self._under(cells)
        if not (words := [cell for cell in under if not _FILLER.fullmatch(cell)]):
            return any(under) and "1" not in under and all(_FILLER.fullmatch(cell.strip()) for cell in cells)
        others = [word for word in words if not _UNITS.fullmatch(word)]
        return 2 * len(others) <= len(words) and not any(map(_NUMBER_LIKE.match, others))

    def _under(self, cells: list[str]) -> list[str]:
        return [cells[column].strip() for column in self._numeric if column < len(cells)]

    def _is_data(self, cells: list[str], at_top: bool = False) -> bool:
        words = [cell for cell in self._under(cells) if not holds_numbers(cell)]
        if 2 * (len(self._under(cells)) - len(words)) <= len(self._numeric):
            return False
        if at_top:  # Names may be numbers too, as pandas gives them by default.
            filled = [fold(clean(cell)) for cell in cells if cell.strip()]
            counted = len(filled) > 1 and filled == list(map(str, range(len(filled))))
            if counted or (self._wanted and self._wanted <= set(filled)) or not all(map(is_missing, words)):
                return False
        return self._wanted.isdisjoint(fold(clean(word)) for word in words) and not self.is_units(cells)

    def _holds_values(self, cells: list[str]) -> bool:
        if self._numeric and not any(self._under(cells)):  # A level on another grid has its numbers in other columns.
            return sum(map(holds_numbers, cells)) > 1
        return any(_NUMBER_LIKE.match(cell) or (cell and is_missing(cell)) for cell in self._under(cells))

    def _may_be_a_run(self, record: Record) -> bool:
        if record.comment:
            return self._is_data(record.cells)
        return not self.is_units(record.cells) and (not self.width or self._holds_values(record.cells))

    def _merit_as_header(self, position: int) -> tuple[int, ...]:
        _, cells, comment, _ = self.head[position]
        names = [fold(clean(cell)) for cell in cells if cell.strip()]
        expected, named = len(self._wanted.intersection(names)), sum(map(bool, self._under(cells)))
        if not self.width:
            return expected, not comment, len(names), -position
        like_names = not self._holds_values(cells), not self.is_units(cells), len(cells) == self.width
        return 2 * named > len(self._numeric), expected, *like_names, named, not comment, position


def has_width(cells: list[str], names: list[str]) -> bool:
    """Whether a row has a cell for each name. Either may end in further separators."""
    return not any(map(str.strip, [*cells[len(names) :], *names[len(cells) :]]))


def _lacks_index_name(names: list[str], data: list[Record]) -> bool:
    """R, and pandas when it prints, leave the index out of the header altogether."""
    if len(data) < 3 or any(len(record.cells) != len(names) + 1 or not record.cells[-1].strip() for record in data):
        return False
    return any([record.cells[0].strip() for record in data] == [str(i + n) for i in range(len(data))] for n in (0, 1))
