"""From named arrays to the columns of a table."""

import re
import warnings
from collections import Counter
from collections.abc import Mapping, Sequence

import numpy as np
from numpy.dtypes import StringDType

from mfgp_embed.data.limits import check_columns
from mfgp_embed.data.names import clean, fold, listed
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.heading import name_columns
from mfgp_embed.tables.table import Table

MAX_VALUES = 20_000_000
MAX_UNPACKED_BYTES = 512 << 20

_LIST_OF_NAMES = re.compile(r".*(names|columns|header|variables)", re.IGNORECASE)


def check_unpacked(source: str, values: int = 0, size: int = 0) -> None:
    """Refuse a file of so many values, or that unpacks to so many bytes."""
    if values > MAX_VALUES:
        raise DataError(f"{source} holds more than the limit of {MAX_VALUES:,} values. Save only the table.")
    if size > MAX_UNPACKED_BYTES:
        raise DataError(
            f"{source} unpacks to more than the limit of {MAX_UNPACKED_BYTES >> 20} MB. Save only the table."
        )


def table_of_arrays(
    arrays: Mapping[str, np.ndarray], source: str, expect: Sequence[str], columns: Sequence[str] | None
) -> Table:
    """A vector is a column, and a matrix `X` gives `X_1`, `X_2` and so on. An expected array sets the rows."""
    check_unpacked(source, sum(array.size for array in arrays.values()))
    lists = {name: each for name, each in arrays.items() if each.dtype.kind in "SU" and _LIST_OF_NAMES.fullmatch(name)}
    shaped = {name: _squeezed(array) for name, array in arrays.items() if name not in lists}
    usable = {name: array for name, array in shaped.items() if array.size and array.ndim in (1, 2)}
    if not usable:
        raise DataError(f"{source} has no vector or matrix in it.")
    rows = _count_rows(usable, expect)
    fitting = {name: array if len(array) == rows else array.T for name, array in usable.items() if rows in array.shape}
    if others := [name for name, array in shaped.items() if name not in fitting and array.size > 1]:
        message = f"{source}: {listed(others)} is left out, since it is no vector or matrix of {rows:,} runs."
        warnings.warn(message, DataWarning, stacklevel=2)
    check_columns(sum(array.size // rows for array in fitting.values()), source)

    given = [[clean(name) for name in _as_text(array.ravel()).tolist()] for array in lists.values()]
    names: list[str] = []
    aliases, headed = {}, True
    for name, array in fitting.items():
        width = array.size // rows
        own = [each for each in given if len(each) == width]
        if not name or (columns and len(fitting) == 1):
            heading = name_columns(width, source, expect, columns)
            names, headed = heading.names, heading.headed
        elif array.ndim == 1:
            names.append(clean(name))
        else:
            # A list of names belongs to a matrix only if no other has as many columns.
            alone = len(own) == 1 and sum(other.size == array.size for other in fitting.values()) == 1
            aliases[name] = tuple(own[0] if alone else (f"{name}_{number}" for number in range(1, width + 1)))
            names += aliases[name]
    vectors = [vector for array in fitting.values() for vector in array.reshape(rows, -1).T]
    return table_of_columns(source, names, vectors, aliases, headed)


def table_of_columns(
    source: str,
    names: Sequence[str],
    vectors: Sequence[np.ndarray],
    aliases: Mapping[str, tuple[str, ...]] | None = None,
    headed: bool = True,
) -> Table:
    """The table of equally long vectors. Its rows count from 1, and its numbers keep every digit."""
    vectors = [vector.astype(int) if vector.dtype.kind == "b" else vector for vector in vectors]
    stored = [each.astype(float) if each.dtype.kind in "iuf" else np.full(len(each), np.nan) for each in vectors]
    texts = [
        np.where(each != each, "", _as_text(each)) if each.dtype.kind == "f" else _as_text(each) for each in vectors
    ]
    rows = np.arange(1, len(vectors[0]) + 1)
    return Table(source, tuple(names), tuple(texts), rows, tuple(stored), aliases=aliases or {}, headed=headed)


def _squeezed(array: np.ndarray) -> np.ndarray:
    """MATLAB has no vectors, only matrices of one row or one column."""
    return array.ravel() if array.ndim > 1 and array.size == max(array.shape) else array


def _count_rows(arrays: Mapping[str, np.ndarray], expect: Sequence[str]) -> int:
    wanted = {each for name in map(fold, expect) for each in (name, name.rpartition("_")[0])} - {""}
    chosen = [array for name, array in arrays.items() if fold(name) in wanted] or list(arrays.values())
    shared = Counter(length for array in arrays.values() for length in set(array.shape))
    largest = max(chosen, key=lambda array: array.size)
    return max(largest.shape, key=shared.__getitem__)  # A tie goes to the first axis.


def _as_text(vector: np.ndarray) -> np.ndarray:
    if vector.dtype.kind == "S":
        vector = np.strings.decode(vector, errors="replace")
    return vector.astype(vector.dtype.newbyteorder("=") if vector.dtype.kind in "iufU" else vector.dtype).astype(
        StringDType()
    )
