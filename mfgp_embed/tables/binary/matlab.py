"""The variables in MATLAB's .mat files: versions 5 to 7 through SciPy, and 7.3 through h5py."""

import io
import struct
import zlib
from collections.abc import Iterator
from typing import Any

import numpy as np

from mfgp_embed.errors import DataError
from mfgp_embed.tables.binary.arrays import MAX_UNPACKED_BYTES, check_unpacked

_HEADER_BYTES = 128
_COMPRESSED = 15  # the type of a data element
_CHUNK_BYTES = 1 << 12  # zlib expands this to 4 MB at most.


def is_matlab(content: bytes) -> bool:
    """Whether `content` has the header of a MAT-file."""
    return content.startswith(b"MATLAB ") and content[124:_HEADER_BYTES] in (b"\0\1IM", b"\1\0MI", b"\0\2IM")


def read_matlab(content: bytes, source: str) -> dict[str, np.ndarray]:
    """Return the arrays of numbers or text by name, with each field of a struct as one."""
    try:
        found = list(_read_hdf5(content, source) if content[125] == 2 else _read_version_5(content, source))
    except DataError:
        raise
    except Exception as error:  # The readers raise a dozen kinds of error for a damaged file.
        raise DataError(f"{source} is damaged, or is not a MAT-file ({error!s:.80}).") from None
    if not any(array.size > 1 for _, array in found):
        raise DataError(
            f"{source} has no vector or matrix in it. Save a MATLAB table with writetable, or as a struct with "
            "table2struct(T, 'ToScalar', true)."
        )
    # A field goes by its own name unless another struct has it too.
    short = [path.rpartition(".")[2] for path, _ in found]
    return {name if short.count(name) == 1 else path: array for name, (path, array) in zip(short, found, strict=True)}


def _read_version_5(content: bytes, source: str) -> Iterator[tuple[str, np.ndarray]]:
    from scipy.io import loadmat, whosmat

    check_unpacked(source, size=_unpacked_size(content))
    check_unpacked(source, sum(int(np.prod(shape, dtype=float)) for _, shape, _ in _listed(whosmat, content)))
    for name, value in loadmat(io.BytesIO(content), simplify_cells=True).items():
        if not name.startswith("__"):
            yield from _plain_arrays(name, value)


def _listed(whosmat: Any, content: bytes) -> list[tuple[str, tuple[int, ...], str]]:
    try:
        return whosmat(io.BytesIO(content))
    except TypeError:  # SciPy cannot list MATLAB's own objects, such as tables, although it loads what is beside them.
        return []


def _plain_arrays(name: str, value: Any) -> Iterator[tuple[str, np.ndarray]]:
    if isinstance(value, list) and value and all(isinstance(item, dict) for item in value):  # one struct per run
        value = {key: _stacked([item[key] for item in value]) for key in value[0]}
    if isinstance(value, dict):
        for key, field in value.items():
            yield from _plain_arrays(f"{name}.{key}", field)
    elif isinstance(value, np.ndarray):
        array = _stacked(value.tolist()) if value.dtype == object and value.ndim == 1 else value
        if array is not None and array.dtype.kind in "biufcU":
            yield name, array


def _stacked(items: list[Any]) -> np.ndarray | None:
    """The array of a cell array's or a struct array's items, in which `[]` is a missing number."""
    items = [item if np.size(item) else np.nan for item in items]
    return np.array(items) if len(set(map(np.shape, items))) == 1 else None


def _unpacked_size(content: bytes) -> int:
    """The bytes in all variables, counted no further than the limit."""
    tag = struct.Struct("<II" if content[126:_HEADER_BYTES] == b"IM" else ">II")
    position, size = _HEADER_BYTES, 0
    while position + tag.size <= len(content) and size <= MAX_UNPACKED_BYTES:
        kind, length = tag.unpack_from(content, position)
        start, position = position + tag.size, min(position + tag.size + length, len(content))
        if kind != _COMPRESSED:
            size += position - start
            continue
        stream = zlib.decompressobj()
        for at in range(start, position, _CHUNK_BYTES):
            size += len(stream.decompress(content[at : min(at + _CHUNK_BYTES, position)]))
            if size > MAX_UNPACKED_BYTES:
                break
    return size


def _read_hdf5(content: bytes, source: str) -> Iterator[tuple[str, np.ndarray]]:
    import h5py

    with h5py.File(io.BytesIO(content), "r") as file:
        items: list[Any] = []
        file.visititems(lambda _, item: items.append(item))  # which follows no link to another file
        sets = [item for item in items if isinstance(item, h5py.Dataset) and not item.name.startswith("/#")]
        sets = [item for item in sets if item.shape and not item.external and not item.is_virtual]
        check_unpacked(source, sum(item.size for item in sets), sum(item.size * item.dtype.itemsize for item in sets))
        for item in sets:
            name, kind = item.name[1:].replace("/", "."), item.attrs.get("MATLAB_class", b"double")
            if "MATLAB_object_decode" in item.attrs or "MATLAB_empty" in item.attrs:
                continue
            if kind == b"char":
                yield name, np.array([_text(row) for row in item[()].T])
            elif item.dtype.kind in "biuf":
                yield name, item[()].T
            elif kind == b"cell":
                cells = [file[reference] for reference in item[()].ravel()]
                if all(cell.attrs.get("MATLAB_class") == b"char" and not cell.external for cell in cells):
                    check_unpacked(source, len(cells) * max(cell.size for cell in cells))
                    yield name, np.array([_text(cell[()]) for cell in cells])


def _text(codes: np.ndarray) -> str:
    return codes.astype("<u2").tobytes().decode("utf-16-le", errors="replace")
