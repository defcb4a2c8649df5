"""The columns of a Parquet file, through pyarrow."""

import io
import re
from typing import Any

import numpy as np
from numpy.dtypes import StringDType

from mfgp_embed.data.limits import check_columns
from mfgp_embed.data.names import clean
from mfgp_embed.errors import DataError, import_extra
from mfgp_embed.tables.binary.arrays import check_unpacked, table_of_columns
from mfgp_embed.tables.table import Table

_PANDAS_INDEX = re.compile(r"__index_level_\d+__")


def is_parquet(content: bytes) -> bool:
    """Whether `content` starts as Parquet does. The first page's header follows, where a name would go on in text."""
    return content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"\0PAR1"))


def read_parquet(content: bytes, source: str) -> Table:
    """Return the table in `content`. The index that pandas stores is a column without a name."""
    arrow, parquet = import_extra("pyarrow", "parquet"), import_extra("pyarrow.parquet", "parquet")
    try:
        file = parquet.ParquetFile(io.BytesIO(content))
        meta, names = file.metadata, file.schema_arrow.names
        check_columns(meta.num_columns, source)
        groups = [meta.row_group(i) for i in range(meta.num_row_groups)]
        values = sum(group.column(i).num_values for group in groups for i in range(group.num_columns))
        check_unpacked(source, values, sum(group.total_byte_size for group in groups))
        # Text stays in its dictionary until it is known how long it is when written out.
        columns = parquet.ParquetFile(io.BytesIO(content), read_dictionary=names).read(use_threads=False).columns
        check_unpacked(source, size=sum(_text_size(arrow, chunk) for column in columns for chunk in column.chunks))
        vectors = [_vector(arrow, column) for column in columns]
    except DataError:
        raise
    except (arrow.ArrowException, OSError, ValueError, KeyError) as error:
        raise DataError(f"{source} is damaged, or is not a Parquet file ({error!s:.80}).") from None
    if not vectors:
        raise DataError(f"{source} is empty.")
    pairs = [
        ("" if _PANDAS_INDEX.fullmatch(name) else clean(name), each) for name, each in zip(names, vectors, strict=True)
    ]
    pairs.sort(key=lambda pair: bool(pair[0]))
    return table_of_columns(source, [name for name, _ in pairs], [vector for _, vector in pairs])


def _text_size(arrow: Any, chunk: Any) -> int:
    if not arrow.types.is_dictionary(chunk.type):
        return chunk.nbytes
    lengths = np.array([len(str(value)) for value in chunk.dictionary.to_pylist()], dtype=np.int64)
    return int(lengths[chunk.indices.drop_null().to_numpy()].sum())


def _vector(arrow: Any, column: Any) -> np.ndarray:
    if arrow.types.is_floating(column.type) or arrow.types.is_integer(column.type):
        return column.to_numpy()
    cells = ("" if cell is None else str(int(cell) if isinstance(cell, bool) else cell) for cell in column.to_pylist())
    return np.array(list(cells), dtype=StringDType())
