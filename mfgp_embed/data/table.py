"""Named columns of cells, from a file or from Python, with the place that each row came from."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from numbers import Real
from typing import Any, Self

import numpy as np
import pandas as pd

from mfgp_embed.data.names import cell_text, find, fold, listed, same_unit, unit_in, without_unit
from mfgp_embed.data.notation import is_missing, readings, to_number
from mfgp_embed.data.patterns import is_pattern, matching
from mfgp_embed.errors import DataError, DataTypeError, did_you_mean

Place = tuple[str, int]
"""A file as messages name it, and a row as the user's editor numbers it."""

_PREFIX = re.compile(r'^[%!/]+ ?|^variables ?= ?|"')  # of the first name in a solver's header


@dataclass(frozen=True, eq=False)
class Table:
    """A DataFrame whose columns are found however their names are typed, and whose faults are named by their place.

    :param cells: text or numbers. A file's are indexed by the file and the row that an editor shows, and an argument's
        count from 0. A column that has no name is called "".
    :param source: what messages call the file or the argument.
    :param note: how the file was read.
    :param units: those that the file states beside its names.
    :param vectors: the columns that each vector or matrix was split into.
    :param headed: whether the names are the user's own.
    :param joined: the cells of a file of inputs that was put beside this one.
    :param codes: the numbers that stand for a failure among results.
    """

    cells: pd.DataFrame
    source: str
    note: str = ""
    units: Mapping[str, str] = field(default_factory=dict)
    vectors: Mapping[str, Sequence[str]] = field(default_factory=dict)
    headed: bool = True
    joined: pd.DataFrame | None = None
    codes: Collection[float] = ()

    def __len__(self) -> int:
        return len(self.cells)

    @cached_property
    def names(self) -> tuple[str, ...]:
        """The columns' names."""
        return tuple(self.cells.columns.tolist())

    @property
    def from_file(self) -> bool:
        """Whether the rows are a file's, and not an argument's."""
        return self.cells.index.nlevels == 2

    @cached_property
    def rows(self) -> np.ndarray:
        """The number by which messages call each row."""
        return self.cells.index.get_level_values(-1).to_numpy()

    def has(self, name: str) -> bool:
        """Whether a column has exactly this name."""
        return name in self.cells.columns

    def find(self, name: str) -> str | None:
        """The table's own spelling of `name`, or None if it has no such column."""
        if own := find(name, self._by_fold.get(fold(name), ()), self.source):
            return own
        first = self.names[0] if self.names else ""
        return first if first and _PREFIX.sub("", fold(name)) == _PREFIX.sub("", fold(first)) else None

    def find_matching(self, name: str) -> Sequence[str]:
        """The columns that `name` stands for: one, or the components of a vector, or those that match a pattern."""
        if own := self.find(name):
            return [own]
        if vector := find(name, self.vectors, self.source):
            return self.vectors[vector]
        return matching(name, dict.fromkeys(self.names)) if is_pattern(name) or "[" in name else []

    def require(self, names: Sequence[str]) -> list[str]:
        """The table's own spelling of each of `names`, which must mean different columns."""
        found: dict[str, str] = {}
        for name in names:
            if (own := name if self.has(name) else self.find(name)) is None:
                raise DataError(f"{self.source} has no column {name!r}.{self._hint(name, names)}")
            if not self.cells.columns.is_unique and self._by_fold[fold(own)][own] > 1:
                advice = " Rename them or, if none of them is needed, leave them out with --ignore." * self.from_file
                raise DataError(f"{self.source}: more than one column is called {own!r}.{advice}")
            if own in found:
                raise DataError(f"{self.source}: {found[own]!r} and {name!r} both mean the column {own!r}.")
            found[own] = name
        return list(found)

    def check_units(self, names: Collection[str], units: Mapping[str, str], other: str) -> None:
        """Refuse another unit for one of `names` than it has in itself, as in `span [m]`, or in `other`'s `units`."""
        unmatched = {fold(without_unit(own)): own for own in set(self.names).difference(names)}
        for name in names:
            own = self.find(name) or unmatched.get(fold(without_unit(name)), "")
            first, second = units.get(name) or unit_in(name), self.units.get(own) or unit_in(own)
            if first and second and not same_unit(first, second):
                raise DataError(
                    f"{self.source} gives {without_unit(name)!r} in {second!r}, but {other} has it in {first!r}. "
                    "Units are never converted: convert the column or, if these are one unit, spell them alike."
                )

    def renamed(self, names: Mapping[str, str]) -> Self:
        """The table with new names for some columns."""
        units = {names.get(name, name): unit for name, unit in self.units.items()}
        joined = None if self.joined is None else self.joined.rename(columns=names)
        return replace(self, cells=self.cells.rename(columns=names), units=units, joined=joined)

    def take(self, keep: np.ndarray) -> Self:
        """The table of the rows where the mask `keep` is true."""
        return replace(self, cells=self.cells[keep], joined=None if self.joined is None else self.joined[keep])

    def place(self, row: int, name: str) -> str:
        """Where the cell is that has position `row` in the column `name`."""
        if not self.from_file:
            return f"{self.source}, row {self.rows[row]} (counting from 0), column {name!r}"
        file, number = (self.joined if self.joined is not None and name in self.joined else self.cells).index[row]
        return f"{file}, row {number}, column {name!r}"

    def describe(self, mask: np.ndarray) -> str:
        """Where the rows in a mask are."""
        if self.from_file:
            return describe_places(self.cells.index[mask])
        return f"row {listed(self.rows[mask].tolist())}, counting from 0"

    def column(self, name: str) -> np.ndarray:
        """The cells of one column, as they were read."""
        return self.cells[self.require([name])[0]].to_numpy()

    def text(self, name: str) -> list[str]:
        """The cells of one column, as trimmed text."""
        return list(map(cell_text, self.column(name).tolist()))

    def numbers(self, names: Sequence[str], optional: Collection[str] = (), advice: str = "") -> pd.DataFrame:
        """The columns `names` as float64, under those names.

        :param optional: those of `names` that may be blank or absent, and are then NaN. Elsewhere both are errors.
        :param advice: ends the message about a word among numbers.
        """
        optional, wanted = set(optional), set(names)
        # T is absent where only t is there, and is wanted too.
        present = [n for n in names if n not in optional or self.has(n) or (self.find(n) or n) not in wanted]
        cells = self.cells[self.require(present)]
        if all(dtype.kind in "biuf" for dtype in set(cells.dtypes)):
            values = cells.to_numpy(float, copy=True, na_value=np.nan)
        else:
            values = np.fromiter(map(to_number, cells.to_numpy(object).flat), float).reshape(cells.shape)
        faults = np.isinf(values) | (np.isnan(values) & np.array([name not in optional for name in present], bool))
        for row, column in np.argwhere(faults)[:1].tolist():
            raise self.fault(row, present[column], advice if np.isinf(values[row, column]) else "")
        return pd.DataFrame(values, columns=present, copy=False).reindex(columns=list(names))

    def results(self, names: Sequence[str]) -> pd.DataFrame:
        """Outputs, standard errors or gradients, with NaN for a blank, an absent column or a failure code."""
        values = self.numbers(names, optional=names)
        return values.mask(values.isin(list(self.codes)))

    def fault(self, row: int, name: str, advice: str = "") -> DataError:
        """The error for a cell that should hold a finite number."""
        cell, place = self.column(name)[row], self.place(row, name)
        values = readings(text := cell_text(cell))
        if text and not isinstance(cell, str | Real):  # in the words that scikit-learn's checks look for
            return DataTypeError(f"{place}: the argument must be a string or a real number, not {text:.40}.")
        if not text:
            fault = "the value is missing" if self.from_file else "NaN is not a finite number"
        elif len(set(values.values())) == 2:
            fault = f"{text!r} could be {values['.']:g} or {values[',']:g}"
            advice = "Give the decimal mark with --decimal."
        elif len(values) == 1:
            fault, advice = f"{text!r:.40} does not have the decimal mark that its column is read with", ""
        else:
            fault = f"{text!r:.40} is not a {'finite ' * bool(values or is_missing(text))}number"
        return DataError(f"{place}: {fault}. {advice or 'Correct it or remove the row.'}")

    @cached_property
    def _by_fold(self) -> dict[str, Counter[str]]:
        groups: dict[str, Counter[str]] = {}
        for name in self.names:
            groups.setdefault(fold(name), Counter())[name] += 1
        return groups

    def _hint(self, name: str, wanted: Sequence[str]) -> str:
        if parts := self.find_matching(name):
            if is_pattern(name):
                return f" As a pattern it matches {listed(parts, 3)}. A curve is named with --curve."
            return f" It has the components {listed(parts)}. Name each one that you want."
        if "," in name and all(map(self.find, name.split(","))):
            return " Name each column on its own: repeat the flag, or write a list such as [a, b] in YAML."
        if self.from_file and not self.headed:
            return (
                f" It has no header, so its columns are called {listed(self.names)}. Use those names, or give your "
                "own, in order, with --columns A,B,C."
            )
        return did_you_mean(name, sorted({*self.names} - {"", *wanted})) or f" Its columns are {listed(self.names)}."


def as_array(array: Any, source: str) -> Any:
    """A user's pandas object as it is, a mapping or a list of mappings as a DataFrame, and all else as an array."""
    if isinstance(array, pd.DataFrame | pd.Series):
        return array
    if hasattr(array, "toarray") or str(getattr(array, "layout", "")).startswith("torch.sparse"):
        raise DataError(f"{source} is sparse. Pass {source}.{'toarray' if hasattr(array, 'nnz') else 'to_dense'}().")
    if hasattr(array, "detach"):  # a tensor
        return (array if array.is_complex() else array.double()).numpy(force=True)
    try:
        if isinstance(array[0] if isinstance(array, list) and array else array, Mapping):
            return pd.DataFrame(array)
        array = array.astype(float).filled(np.nan) if np.ma.is_masked(array) else np.asarray(array)
    except ValueError as error:
        raise DataError(f"{source} must be a rectangular table, but its rows differ in length.") from error
    return array if array.dtype.isnative else array.astype(array.dtype.newbyteorder("="))


def as_table(array: Any, source: str, names: Sequence[str] = ()) -> Table:
    """A user's argument as a `Table`. Columns that have no names get `names`, if they are as many."""
    if isinstance(array, Table):
        return array
    if (array := as_array(array, source)).ndim not in (1, 2):
        raise DataError(f"{source} must be a table with one row per run, but it has the shape {array.shape}.")
    cells = pd.DataFrame(array).reset_index(drop=True)
    if any(dtype.kind == "c" for dtype in set(cells.dtypes)):  # in the words that scikit-learn's checks look for
        raise DataError(f"{source} must hold real numbers. Complex data not supported.")
    if (headed := not isinstance(cells.columns, pd.RangeIndex)) or cells.shape[1] != len(names):
        names = list(map(str, cells.columns))
    return Table(cells.set_axis(list(names), axis=1), source, headed=headed)


def describe_places(places: Iterable[Place], most: int = 10) -> str:
    """Such as 'low.csv, row 4, 9; high.csv, row 2', with at most this many rows of each file."""
    by_file = pd.DataFrame(list(places), columns=["file", "row"]).groupby("file", sort=False)["row"]
    return "; ".join(f"{file}, row {listed(rows.tolist(), most)}" for file, rows in by_file)
