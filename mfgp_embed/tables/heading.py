"""The names of a table's columns, from its first rows or, where it has no header, from the user."""

import re
import warnings
from collections.abc import Sequence
from typing import NamedTuple

from mfgp_embed.data.names import clean, fold
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.delimited import split_line
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.layout import Layout, find_data, find_layout
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.words import field_ends, separate

_PANDAS_BLANK = re.compile(r"Unnamed: \d+(\.\d+)?")


class Heading(NamedTuple):
    """The columns' names, and what `Table` keeps about them. The data start at the position `start`."""

    names: list[str]
    start: int
    aliases: dict[str, tuple[str, ...]]
    notes: list[str]
    headed: bool = True


class _Reading(NamedTuple):
    """The first rows as split in one way, the position of the first of data, and the layout of those above it."""

    head: list[Record]
    first: int
    layout: Layout | None

    @property
    def names(self) -> list[str]:
        return [clean(cell) for cell in self.head[self.layout.header].cells] if self.layout else []

    @property
    def data(self) -> list[Record]:
        return [record for record in self.head[self.layout.start if self.layout else 0 :] if not record.comment]

    def merit(self, expect: Sequence[str]) -> tuple[int, int]:
        width = len(self.names) or len(self.head[self.first].cells)
        found = set(map(fold, expect)).intersection(map(fold, self.names))
        return len(found), sum(len(record.cells) == width for record in self.data)


def read_heading(
    head: list[Record], separator: str | None, source: str, expect: Sequence[str], columns: Sequence[str] | None
) -> Heading:
    """Name the columns of the table that begins with `head`. `separator` is None unless the file is delimited text."""
    if not head:
        raise DataError(f"{source} is empty.")
    reading = _read(head, separator, expect)
    if separator:
        ends = field_ends(head)
        parted = [record if record.comment else record._replace(cells=separate(record, ends)) for record in head]
        if parted != head:
            other = _read(parted, separator, expect)
            if reading.layout is None or other.merit(expect) > reading.merit(expect):
                reading = other
    layout = reading.layout
    if layout is None or _has_only_titles(reading, expect, columns):
        cells = reading.head[reading.first].cells
        heading = name_columns(len(cells) - (not cells[-1].strip()), source, expect, columns)
        return heading._replace(start=reading.first)

    header = head[layout.header]
    names = ["" if _PANDAS_BLANK.fullmatch(name) else name for name in reading.names]
    names, aliases = with_aliases(names, header.line, separator, expect)
    notes = [f"The names are in row {header.row}; what is above them is skipped."] if layout.header else []
    notes += [f"Row {row} holds units, and is skipped." for row in layout.units]
    for row in layout.unknown:
        _warn(f"{source}, row {row} holds no numbers. It is taken for a row of units, and skipped.")
    if _lacks_index_name(names, reading.data):
        _warn(f"{source} has one name fewer than it has columns. The first is taken for an index, since it counts up.")
        names.insert(0, "")
    return Heading(names, layout.start, aliases, notes)


def name_columns(width: int, source: str, expect: Sequence[str], columns: Sequence[str] | None) -> Heading:
    """Names for a table that has none: `columns`, or `column_1` and so on, or `expect` if that is all it can hold."""
    numbered, wanted = _numbered(width), set(map(fold, expect))
    # The file may hold the inputs alone.
    for given in (columns or (), [name for name in columns or () if fold(name) not in wanted]):
        if len(given) == width:
            return Heading(list(map(clean, given)), 0, {}, ["It has no header; the names are those given."])
    if len(expect) == width and not wanted <= set(numbered):
        if width > 1:
            _warn(f"{source} has no header. Its columns are taken to be {', '.join(map(repr, expect))}, in this order.")
        return Heading(list(expect), 0, {}, ["It has no header."])
    if columns:
        raise DataError(f"{source} has {width} columns and no header, but --columns gives {len(columns)} names.")
    return Heading(numbered, 0, {}, ["It has no header, so its columns are numbered."], headed=False)


def with_aliases(
    names: list[str], line: str, separator: str | None, expect: Sequence[str]
) -> tuple[list[str], dict[str, tuple[str, ...]]]:
    """The names, and as their aliases the cells of the header's `line` with their marks, keywords and quotes.

    A column that is expected under such a cell keeps it as its name, since saved models and scripts may know it so.
    """
    cells = [clean(cell) for cell in split_line(line, separator)] if line and separator else []
    pairs = list(zip(names, cells, strict=True)) if len(cells) == len(names) else [(name, name) for name in names]
    kept = []
    aliases: dict[str, tuple[str, ...]] = {}
    for name, cell in pairs:
        if name and cell in expect:
            name, cell = cell, name
        kept.append(name)
        for alias in (cell, name.lstrip("%!/") if len(kept) == 1 else ""):
            if name and alias and alias != name:
                aliases[alias] = (name,)
    return kept, aliases


def _read(head: list[Record], separator: str | None, expect: Sequence[str]) -> _Reading:
    first = find_data(head, expect)
    if separator and first < len(head):
        width = len(head[first].cells)
        above = [
            record._replace(cells=fit_names(record, separator, width, head[position + 1 : first + 1]))
            for position, record in enumerate(head[:first])
        ]
        head = above + head[first:]
    return _Reading(head, first, find_layout(head, first, expect) if first else None)


def _has_only_titles(reading: _Reading, expect: Sequence[str], columns: Sequence[str] | None) -> bool:
    """Whether the user names the columns in a way that shows the rows above the data to be no header."""
    if reading.first == len(reading.head) or reading.merit(expect)[0] or reading.layout is None:
        return False
    width = len(reading.head[reading.first].cells)
    named = bool(columns) or not set(_numbered(width)).isdisjoint(map(fold, expect))
    return named and (reading.head[reading.layout.header].comment or len(reading.names) != width)


def _numbered(width: int) -> list[str]:
    return [f"column_{number}" for number in range(1, width + 1)]


def _lacks_index_name(names: list[str], data: list[Record]) -> bool:
    """R, and pandas when it prints, leave the index out of the header altogether."""
    if len(data) < 3 or any(len(record.cells) != len(names) + 1 or not record.cells[-1].strip() for record in data):
        return False
    return any([record.cells[0].strip() for record in data] == [str(i + n) for i in range(len(data))] for n in (0, 1))


def _warn(message: str) -> None:
    warnings.warn(message, DataWarning, stacklevel=2)
