"""Tables in NumPy's and Parquet's files, and from any named arrays. Nothing is unpickled, and rows count from 1."""

import io
import re
from collections import Counter
from collections.abc import Mapping, Sequence
from dataclasses import replace

import numpy as np
import pandas as pd

from mfgp_embed.data.limits import check_limit
from mfgp_embed.data.names import cell_text, clean, fold, listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, import_extra, warn
from mfgp_embed.tables.content import open_archive
from mfgp_embed.tables.header import name_columns

_LIST_OF_NAMES = re.compile(r".*(names|columns|header|variables)", re.IGNORECASE)


def read_numpy(content: bytes, source: str) -> dict[str, np.ndarray]:
    """The arrays by name, with each field of a record array as one. The array of a .npy file has no name."""
    if content.startswith(b"PK"):
        open_archive(content, source)
    try:
        loaded = np.load(io.BytesIO(content), allow_pickle=False)
        arrays = {"": loaded} if isinstance(loaded, np.ndarray) else dict(loaded)
    except ValueError as error:
        if "allow_pickle" not in str(error):
            raise
        raise DataError(
            f"{source} holds pickled Python objects, which are never loaded because that can run code. Save its arrays "
            "with a plain type, as in array.astype(float) or array.astype(str)."
        ) from None
    return {
        field: each[field] if each.dtype.names else each
        for name, each in arrays.items()
        for field in each.dtype.names or [name]
    }


def read_parquet(content: bytes, source: str) -> Table:
    """Every column, and then the index if pandas stored one that has a name. A list becomes a vector in brackets."""
    import_extra("pyarrow", "parquet")
    file = import_extra("pyarrow.parquet", "parquet").ParquetFile(io.BytesIO(content))
    groups = [file.metadata.row_group(i) for i in range(file.num_row_groups)]
    chunks = (group.column(i) for group in groups for i in range(group.num_columns))
    check_limit(source, sum(chunk.num_values for chunk in chunks), "stored values")
    check_limit(source, sum(group.total_byte_size for group in groups), "bytes unpacked")
    frame = file.read(use_threads=False).to_pandas()
    frame = frame.reset_index([name for name in frame.index.names if name and name not in frame])
    if not frame.shape[1]:
        raise DataError(f"{source} is empty.")
    return _table(source, [clean(str(name)) for name in frame], [column.to_numpy() for _, column in frame.items()])


def table_of_arrays(
    arrays: Mapping[str, np.ndarray], source: str, expect: Sequence[str], columns: Sequence[str]
) -> Table:
    """A vector is a column, and a matrix `X` gives `X_1`, `X_2` and so on. An expected array sets the rows."""
    check_limit(source, sum(array.size for array in arrays.values()), "stored values")
    lists = {
        name: each for name, each in arrays.items() if each.dtype.kind in "OSTU" and _LIST_OF_NAMES.fullmatch(name)
    }
    # MATLAB has no vectors, only matrices of one row or one column.
    shaped = {
        name: each.ravel() if each.size in each.shape else each for name, each in arrays.items() if name not in lists
    }
    if not (usable := {name: array for name, array in shaped.items() if array.size and array.ndim in (1, 2)}):
        raise DataError(f"{source} has no vector or matrix in it.")
    rows = _count_rows(usable, expect)
    fitting = {name: array if len(array) == rows else array.T for name, array in usable.items() if rows in array.shape}
    if others := [name for name, array in shaped.items() if name not in fitting and array.size > 1]:
        warn(f"{source}: {listed(others)} is left out, since it is no vector or matrix of {rows:,} runs.")
    check_limit(source, sum(array.size // rows for array in fitting.values()), "columns")

    names: list[str] = []
    vectors, headed = {}, True
    for name, array in fitting.items():
        width = array.size // rows
        if not name or (columns and len(fitting) == 1):
            names, *_, headed = name_columns(width, source, expect, columns)
        elif array.ndim == 1:
            names.append(clean(name))
        else:
            # A list of names belongs to a matrix only if no other has as many columns.
            own = [list(map(_text, each.ravel())) for each in lists.values() if each.size == width]
            alone = len(own) == 1 and sum(other.size == array.size for other in fitting.values()) == 1
            vectors[name] = own[0] if alone else [f"{name}_{number}" for number in range(1, width + 1)]
            names += vectors[name]
    table = _table(source, names, [vector for array in fitting.values() for vector in array.reshape(rows, -1).T])
    return replace(table, vectors=vectors, headed=headed)


def _count_rows(arrays: Mapping[str, np.ndarray], expect: Sequence[str]) -> int:
    wanted = {each for name in map(fold, expect) for each in (name, name.rpartition("_")[0])} - {""}
    chosen = [array for name, array in arrays.items() if fold(name) in wanted] or list(arrays.values())
    shared = Counter(length for array in arrays.values() for length in set(array.shape))
    return max(max(chosen, key=np.size).shape, key=shared.__getitem__)  # A tie goes to the first axis.


def _table(source: str, names: Sequence[str], vectors: Sequence[np.ndarray]) -> Table:
    def column(vector: np.ndarray) -> pd.Series:
        if vector.dtype.kind == "f":
            return pd.Series(np.where(np.isfinite(vector), vector, np.nan), dtype=float)
        return (
            pd.Series(vector.astype(int)) if vector.dtype.kind in "biu" else pd.Series(map(_text, vector), dtype=object)
        )

    cells = pd.concat(map(column, vectors), axis=1).set_axis(list(names), axis=1)
    return Table(cells.set_axis(cells.index + 1), source)


def _text(cell: object) -> str:
    cell = cell.tolist() if isinstance(cell, np.ndarray) else int(cell) if isinstance(cell, bool) else cell
    return cell_text(cell.decode(errors="replace") if isinstance(cell, bytes) else cell)
