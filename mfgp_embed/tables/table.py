"""A table as it was read: named columns of text, which become numbers on request."""

import re
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import islice
from typing import Self

import numpy as np
import pandas as pd

from mfgp_embed.data.names import clean, find, fold, listed, unescape
from mfgp_embed.data.notation import DecimalMark, Notation, is_missing, is_number, readings
from mfgp_embed.data.patterns import coordinates, is_pattern, matching
from mfgp_embed.errors import DataError, did_you_mean
from mfgp_embed.tables.vectors import component_names, components

# Cells per column that are searched for signs of the decimal mark. A later cell that disagrees is still an error.
_EVIDENCE_CELLS = 500
_EVIDENCE_IN_ALL = 200_000  # A wide table gives fewer cells of each column.
_MARK_NAMES = {".": "point", ",": "comma"}
# A comma, a typeset minus or a Fortran exponent. A bare 1D2 is more likely a label.
_FOREIGN_NOTATION = re.compile(r"[,\u2212]|[dD][+-]|\.\d*[dD]")


@dataclass(frozen=True, eq=False)
class Table:
    """The cells under a header. `read_table` makes one.

    Attributes:
        source: What messages call the file.
        names: The columns' names; empty for a column that has values but no name.
        columns: One array of text per column, each of shape (n,).
        rows: The number that an editor or a spreadsheet shows beside each row, of shape (n,).
        stored: For a workbook or arrays, per column, the cells that it stores as numbers, with NaN elsewhere.
        decimal: The decimal mark, if the user gave it.
        notes: How the file was read, and what in it was passed over.
        aliases: Other names, each with the columns that it stands for: a name with its comment mark or keyword, as
            the header has it, or the name of a vector or a matrix.
        points: The columns that have decimal points, although `decimal` is a comma.
        joined: The table of inputs whose columns were put beside this one's, if there is one.
        headed: Whether the names come from the file.
    """

    source: str
    names: tuple[str, ...]
    columns: tuple[np.ndarray, ...]
    rows: np.ndarray
    stored: tuple[np.ndarray, ...] | None = None
    decimal: DecimalMark | None = None
    notes: tuple[str, ...] = ()
    aliases: Mapping[str, tuple[str, ...]] = field(default_factory=dict)
    points: frozenset[str] = frozenset()
    joined: "Table | None" = None
    headed: bool = True

    def __len__(self) -> int:
        return len(self.rows)

    def has(self, name: str) -> bool:
        """Whether a column has exactly this name."""
        return name in self._distinct

    def find(self, name: str) -> str | None:
        """Return the table's own spelling of `name`, or None if it has no such column."""
        found = self.find_all(name)
        return found[0] if len(found) == 1 else None

    def find_all(self, name: str) -> tuple[str, ...]:
        """Return the names of the columns that `name` stands for: one, or the components of a vector, or none."""
        if name and self.has(name):
            return (name,)
        if own := find(name, self._by_fold.get(fold(name), ()), self.source):
            return (own,)
        alias = find(name, self._aliases_by_fold.get(fold(name), ()), self.source)
        return self.aliases[alias] if alias else ()

    def find_matching(self, name: str) -> tuple[str, ...]:
        """`find_all`, or else the columns that `name` stands for as a pattern."""
        return self.find_all(name) or (tuple(matching(name, self._distinct)) if is_pattern(name) or "[" in name else ())

    def require(self, names: Sequence[str]) -> list[str]:
        """Return the table's own spelling of each of `names`, which must mean different columns."""
        found: dict[str, str] = {}
        for name in names:
            own = self.find(name)
            if own is None:
                others = sorted(self._distinct.keys() - {"", *names})
                hint = did_you_mean(name, others) or f" Its columns are {listed(self.names)}."
                if is_pattern(name) and (parts := self.find_matching(name)):
                    hint = f" As a pattern it matches {listed(parts, 3)}. A curve is named with --curve."
                elif "," in name and all(map(self.find, name.split(","))):
                    hint = " Name each column on its own: repeat the flag, or write a list such as [a, b] in YAML."
                elif parts := self.find_all(name):
                    hint = f" It has the components {listed(parts)}. Name each one that you want."
                elif not self.headed:
                    hint = (
                        f" It has no header, so its columns are called {listed(self.names)}. Use those names, or give "
                        "your own, in order, with --columns A,B,C."
                    )
                raise DataError(f"{self.source} has no column {name!r}.{hint}")
            if self._distinct[own] > 1:
                raise DataError(
                    f"{self.source}: more than one column is called {own!r}. Rename them or, if none of them is "
                    "needed, leave them out with --ignore."
                )
            if own in found:
                raise DataError(f"{self.source}: {found[own]!r} and {name!r} both mean the column {own!r}.")
            found[own] = name
        return list(found)

    def renamed(self, names: Mapping[str, str]) -> Self:
        """Return the table with new names for some columns. The old ones remain as aliases."""
        if not names:
            return self

        def spelt(own: Collection[str]) -> tuple[str, ...]:
            return tuple(names.get(name, name) for name in own)

        aliases = {alias: spelt(own) for alias, own in [*self.aliases.items(), *((old, (old,)) for old in names)]}
        joined = self.joined and self.joined.renamed(names)
        points = frozenset(spelt(self.points))
        return replace(self, names=spelt(self.names), aliases=aliases, points=points, joined=joined)

    def with_coordinates(self, curves: Mapping[str, Sequence[str]]) -> Self:
        """Return the table with the names in `curves` for its columns at the same coordinates, as 0.5 and 0.50 are."""
        names: dict[str, str] = {}
        for pattern, columns in curves.items():
            absent, known = [name for name in columns if not self.has(name)], set(columns)
            own = [name for name in matching(pattern, self.names) if name not in known] if absent else []
            if own and (places := coordinates([*absent, *own])):
                at = dict(zip(places, absent, strict=False))
                pairs = zip(own, places[len(absent) :], strict=True)
                names |= {name: at.pop(place) for name, place in pairs if place in at}
        return self.renamed(names)

    def take(self, keep: np.ndarray) -> Self:
        """Return the table of the rows where the mask `keep` is true."""
        if keep.all():
            return self
        stored = self.stored and tuple(column[keep] for column in self.stored)
        columns, joined = tuple(column[keep] for column in self.columns), self.joined and self.joined.take(keep)
        return replace(self, columns=columns, rows=self.rows[keep], stored=stored, joined=joined)

    def blank(self, names: Sequence[str], values: Sequence[float], beside: Sequence[str] = ()) -> Self:
        """Return the table with empty cells wherever the columns `names` hold one of `values`.

        The columns `beside` may show the decimal mark.
        """
        mark = self.decimal or self._decimal_mark(self._positions([*beside, *names]))
        with np.errstate(over="ignore"):  # A solver in single precision stores 1e30 as 1.00000002e30.
            codes = np.concatenate([values, np.array(values, dtype=np.float32)])
        columns, stored = list(self.columns), list(self.stored or ())
        for position in self._positions(names):
            found = np.isin(self._parse(position, mark), codes)
            if not found.any():
                continue
            columns[position] = np.where(found, "", columns[position])
            if stored:
                stored[position] = np.where(found, np.nan, stored[position])
        return replace(self, columns=tuple(columns), stored=tuple(stored) or None)

    def split_vectors(self) -> Self:
        """Return the table with a column for each component, in place of each column of vectors such as `(1 2 3)`."""
        names: list[str] = []
        columns, stored, aliases = [], [], dict(self.aliases)
        for position, (name, column) in enumerate(zip(self.names, self.columns, strict=True)):
            example = next((cell for cell in column[:_EVIDENCE_CELLS].tolist() if not is_missing(cell)), "")
            count = len(components(example) or ())
            cells = [components(cell) or [cell] * count for cell in column.tolist()] if name and count else []
            if cells and all(len(parts) == count for parts in cells):
                aliases[name] = tuple(component_names(name, example))
                names += aliases[name]
                columns += list(np.array(cells, dtype=column.dtype).T)
                stored += [np.full(len(self), np.nan)] * count
            else:
                names.append(name)
                columns.append(column)
                stored += [self.stored[position]] if self.stored else []
        kept = tuple(stored) if self.stored else None
        return replace(self, names=tuple(names), columns=tuple(columns), stored=kept, aliases=aliases)

    def with_own_points(self) -> Self:
        """Return the table with `points`: the columns whose numbers cannot have decimal commas.

        If no column has a comma, then one that shows decimal points settles the others too.
        """
        with_commas = {name for i, name in enumerate(self.names) if self._marked(i, ",")}
        shown = {name for i, name in enumerate(self.names) if any("," not in each for _, each in self._marked(i, "."))}
        return replace(self, points=frozenset(self.names if shown and not with_commas else shown - with_commas))

    def place(self, row: int, name: str) -> str:
        """Where the cell is that has position `row` in the column `name`."""
        if self.joined and name in self.joined.names:
            return self.joined.place(row, name)
        return f"{self.source}, row {self.rows[row]}, column {name!r}"

    def cells(self, name: str) -> np.ndarray:
        """Return the cells of one column, as they are written."""
        return self.columns[self._positions([name])[0]]

    def text(self, name: str) -> list[str]:
        """Return the cells of one column, trimmed."""
        return [clean(cell) for cell in self.cells(name).tolist()]

    def numbers(self, names: Sequence[str], optional: Collection[str] = ()) -> pd.DataFrame:
        """Return the columns `names` as float64, under those names.

        Ask for all columns at once, since one may show the decimal mark of another.

        Args:
            names: The columns, in any letter case.
            optional: Those of `names` in which a missing or infinite value becomes NaN. Elsewhere it is an error.
        """
        positions, optional = self._positions(names), set(optional)
        values = np.empty((len(self), len(names)), order="F")
        mark = self.decimal or self._decimal_mark(positions)
        for index, (name, position) in enumerate(zip(names, positions, strict=True)):
            values[:, index] = self._parse(position, mark)
            if len(rows := np.flatnonzero(np.isnan(values[:, index]))):
                cells = self.columns[position][rows].tolist()
                for cell in dict.fromkeys(cells):
                    if name not in optional or not is_missing(cell):
                        raise self._fault(rows[cells.index(cell)], position, mark)
        return pd.DataFrame(values, columns=list(names), copy=False)

    def to_frame(self) -> pd.DataFrame:
        """Return every column, for writing out again: as the text that it was, except that a column of numbers in a
        notation that other programs do not read becomes floats."""
        columns: list[np.ndarray] = []
        numeric = [i for i, column in enumerate(self.columns) if all(map(_is_value, column[: self._evidence].tolist()))]
        try:
            mark = self.decimal or self._decimal_mark(numeric)
        except DataError:
            mark, numeric = ".", []
        for position, column in enumerate(self.columns):
            cells = column.tolist()
            joined = " ".join(cells)
            if position in numeric and (
                _FOREIGN_NOTATION.search(joined)
                or (mark == "," and "." in joined and self.names[position] not in self.points)
            ):
                values = self._parse(position, mark)
                if all(not cell.strip() for cell in column[np.isnan(values)].tolist()):
                    columns.append(values)
                    continue
            columns.append(np.array(list(map(unescape, cells)) if "'" in joined else cells, dtype=object))
        frame = pd.DataFrame({i: pd.Series(column, dtype=column.dtype) for i, column in enumerate(columns)}, copy=False)
        return frame.set_axis(list(self.names), axis="columns")

    @cached_property
    def _distinct(self) -> Counter[str]:
        return Counter(self.names)

    @cached_property
    def _by_fold(self) -> dict[str, list[str]]:
        return _group_by_fold(self._distinct)

    @cached_property
    def _aliases_by_fold(self) -> dict[str, list[str]]:
        return _group_by_fold(self.aliases)

    @cached_property
    def _position(self) -> dict[str, int]:
        return {name: position for position, name in enumerate(self.names)}

    def _positions(self, names: Sequence[str]) -> list[int]:
        return [self._position[name] for name in self.require(names)]

    @property
    def _evidence(self) -> int:
        return min(_EVIDENCE_CELLS, _EVIDENCE_IN_ALL // len(self.names))

    def _written(self, position: int) -> np.ndarray:
        """The mask of cells whose notation matters: all but a workbook's own numbers."""
        return np.isnan(self.stored[position]) if self.stored else np.ones(len(self), dtype=bool)

    def _marked(self, position: int, mark: str) -> list[tuple[int, dict[DecimalMark, float]]]:
        """The rows and readings of a column's first numbers that hold `mark`."""
        cells, written = self.columns[position].tolist(), self._written(position)
        if mark not in "".join(cells):
            return []
        rows = islice((row for row, cell in enumerate(cells) if mark in cell and written[row]), self._evidence)
        return [(row, values) for row in rows if (values := readings(cells[row]))]

    def _decimal_mark(self, positions: Sequence[int]) -> DecimalMark:
        commas = [(row, position, values) for position in positions for row, values in self._marked(position, ",")]
        if not commas:
            return "."
        points = [(row, position, values) for position in positions for row, values in self._marked(position, ".")]
        votes = [mark for *_, values in commas + points if len(values) == 1 for mark in values]
        if not votes:
            raise self._fault(*commas[0][:2], mark=".")
        return "," if votes.count(",") > votes.count(".") else "."

    def _parse(self, position: int, mark: DecimalMark) -> np.ndarray:
        cells, mark = self.columns[position], "." if self.names[position] in self.points else mark
        if not self.stored and (plain := Notation(mark).parse_plain(cells.tolist())) is not None:
            return np.where(np.isfinite(plain), plain, np.nan)
        # 1,234 is read as thousands only on the user's word, or beside a number like 1,234.5 in its own column.
        others = self._marked(position, "," if mark == "." else ".")
        notation = Notation(mark, grouped=bool(self.decimal) or any(list(values) == [mark] for _, values in others))
        values = self.stored[position].copy() if self.stored else np.empty(len(self))
        written = self._written(position)
        values[written] = notation.parse_all(cells[written].tolist())
        return values

    def _fault(self, row: int, position: int, mark: DecimalMark) -> DataError:
        cell = self.columns[position][row].strip()
        values = readings(cell)
        if not cell:
            fault = "the value is missing. Fill it in or remove the row."
        elif len(set(values.values())) == 2:
            fault = f"{cell!r} could be {values['.']:g} or {values[',']:g}. Give the decimal mark with --decimal."
        elif values and mark not in values:
            fault = f"{cell!r:.40} does not have the decimal {_MARK_NAMES[mark]} that this table is read with."
        elif values or is_missing(cell):
            fault = f"{cell!r:.40} is not a finite number. Correct it or remove the row."
        else:
            fault = f"{cell!r:.40} is not a number."
        return DataError(f"{self.place(row, self.names[position])}: {fault}")


def _group_by_fold(names: Collection[str]) -> dict[str, list[str]]:
    groups: dict[str, list[str]] = {}
    for name in names:
        groups.setdefault(fold(name), []).append(name)
    return groups


def _is_value(cell: str) -> bool:
    return is_number(cell) or not cell.strip()
