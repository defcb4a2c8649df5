"""The variables in MATLAB's .mat files, of versions 5 to 7.3."""

import math
import warnings
from collections.abc import Iterator
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.limits import check_limit
from mfgp_embed.errors import DataError, warn


def read_matlab(source: str) -> tuple[dict[str, np.ndarray], dict[str, str]]:
    """The arrays by name, with each field of a struct or a table as one, and the units that a table states."""
    import h5py
    from matio import load_from_mat, whosmat

    check_limit(source, sum(math.prod(shape) for shape, _ in whosmat(source).values()), "stored values")
    if h5py.is_hdf5(source):
        with h5py.File(source) as file:
            items: list[Any] = []
            file.visititems_links(
                lambda name, link: items.append(file[name] if isinstance(link, h5py.HardLink) else None)
            )
            sets = [item for item in items if isinstance(item, h5py.Dataset)]
            if any(item is None for item in items) or any(item.external or item.is_virtual for item in sets):
                raise DataError(f"{source} refers to other files, which MATLAB's own files never do.")
            check_limit(source, sum(item.nbytes for item in sets), "bytes unpacked")
    with warnings.catch_warnings(action="ignore", category=DeprecationWarning):  # those of the library's own calls
        variables = {name: each for name, each in load_from_mat(source, add_table_attrs=True).items() if name[0] != "_"}
    found = [pair for name, value in variables.items() for pair in _arrays(name, value, source)]
    tables = [value for value in variables.values() if isinstance(value, pd.DataFrame)]
    units = {name: unit for own in tables for name, unit in zip(own, own.attrs.get("VariableUnits", ()), strict=False)}
    # A field goes by its own name unless another struct has it too.
    short = [path.rpartition(".")[2] for path, _ in found]
    arrays = {name if short.count(name) == 1 else path: each for name, (path, each) in zip(short, found, strict=True)}
    return arrays, {name: unit for name, unit in units.items() if unit}


def _arrays(name: str, value: Any, source: str) -> Iterator[tuple[str, np.ndarray]]:
    value = np.asarray(value) if isinstance(value, pd.Categorical | pd.Series) else value
    if isinstance(value, pd.DataFrame) or (isinstance(value, np.ndarray) and value.dtype.names):
        for field in value if isinstance(value, pd.DataFrame) else value.dtype.names or ():
            yield from _arrays(f"{name}.{field}", value[field], source)
    elif not isinstance(value, np.ndarray):
        warn(f"{source}: {name!r} is left out, since it is no array, struct or table.")
    elif value.dtype.kind != "O" or all(isinstance(item, str | float) for item in value.flat):
        yield name, value
    elif value.size == 1:
        yield from _arrays(name, value.item(), source)
    else:  # A cell array, or one field of an array of structs. In these, [] is a missing value.
        items = [np.asarray(item).ravel().tolist() or [math.nan] for item in value.flat]
        if len(widths := set(map(len, items))) > 1:
            warn(f"{source}: {name!r} is left out, since its cells differ in size.")
        else:
            yield name, np.array(items, dtype=object).reshape(value.shape if widths == {1} else (value.size, -1))
