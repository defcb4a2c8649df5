"""The arrays in NumPy's .npy and .npz files."""

import io
import math
import tokenize
import zipfile
import zlib
from contextlib import suppress

import numpy as np

from mfgp_embed.errors import DataError
from mfgp_embed.tables.binary.arrays import check_unpacked

_MOST_ARRAYS = 20_000


def is_numpy(content: bytes) -> bool:
    """Whether `content` is one array, or an archive of nothing but arrays."""
    if content.startswith(b"PK\x03\x04"):
        with (
            suppress(zipfile.BadZipFile, ValueError, NotImplementedError),
            zipfile.ZipFile(io.BytesIO(content)) as archive,
        ):
            return all(name.endswith(".npy") for name in archive.namelist())
    return content.startswith(np.lib.format.MAGIC_PREFIX)


def read_numpy(content: bytes, source: str) -> dict[str, np.ndarray]:
    """Return the arrays by name, with each field of a record array as one. The array of a .npy file has no name."""
    try:
        if content.startswith(np.lib.format.MAGIC_PREFIX):
            return _read_array(content, "", source)
        arrays: dict[str, np.ndarray] = {}
        with zipfile.ZipFile(io.BytesIO(content)) as archive:
            parts = archive.infolist()
            if len(parts) > _MOST_ARRAYS:
                raise DataError(f"{source} has more than the limit of {_MOST_ARRAYS:,} arrays.")
            check_unpacked(source, size=sum(part.file_size for part in parts))
            for part in parts:
                with archive.open(part) as stream:
                    arrays |= _read_array(stream.read(part.file_size), part.filename.removesuffix(".npy"), source)
        return arrays
    except DataError:
        raise
    except (
        ValueError,
        TypeError,
        EOFError,
        RuntimeError,
        tokenize.TokenError,
        zipfile.BadZipFile,
        zlib.error,
    ) as error:
        raise DataError(f"{source} is damaged, or is not a NumPy file ({error!s:.80}).") from None


def _read_array(content: bytes, name: str, source: str) -> dict[str, np.ndarray]:
    stream, npy = io.BytesIO(content), np.lib.format
    read_header = npy.read_array_header_1_0 if npy.read_magic(stream) == (1, 0) else npy.read_array_header_2_0
    shape, _, dtype = read_header(stream)
    if dtype.hasobject:
        raise DataError(
            f"{source}: the array {name!r} holds pickled Python objects, which are never loaded because that can run "
            "code. Save it with a plain type, as in array.astype(float) or array.astype(str)."
        )
    check_unpacked(source, math.prod(shape), math.prod(shape) * dtype.itemsize)
    array = np.load(io.BytesIO(content), allow_pickle=False)
    return {field: array[field] for field in array.dtype.names} if array.dtype.names else {name: array}
