"""Users' tables of designs: candidates, and runs that are pending, failed or to be done."""

from collections.abc import Iterable, Sequence
from itertools import chain
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import label_key
from mfgp_embed.data.levels import index_levels
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError


def as_table(table: Any, source: str, names: Sequence[str] = ()) -> Table:
    """A user's DataFrame, with blanks for infinite values, or an array with a column for each of `names`."""
    if isinstance(table, Table):
        return table
    try:
        frame = pd.DataFrame(table).reset_index(drop=True).replace([np.inf, -np.inf], np.nan)
    except (TypeError, ValueError):
        raise DataError(f"{source} must be a table with one row per run.") from None
    is_unnamed = isinstance(frame.columns, pd.RangeIndex) and frame.shape[1] == len(names)
    return Table(frame.set_axis(list(names if is_unnamed else map(str, frame.columns)), axis=1), source)


def read_designs(table: Table, schema: Schema, fidelity: str = "", level: int = -1) -> tuple[pd.DataFrame, np.ndarray]:
    """The rows' inputs, and their levels' indices: from the column `fidelity` if there is one, or else `level`."""
    index = np.full(len(table), level % len(schema.levels))
    if len(schema.levels) > 1 and (own := table.find(fidelity)) and own not in schema.inputs:
        index = index_levels(table.text(own), schema.levels, [table.place(row, own) for row in range(len(table))])
    parts = [
        schema.read(table.take(index == each), each).set_axis(np.flatnonzero(index == each))
        for each in np.unique(index).tolist()
    ]
    return pd.concat(parts).sort_index() if parts else pd.DataFrame(columns=schema.inputs), index


def merge_labels(*lists: Iterable[Any]) -> list[Any]:
    """Each label once, in the place where it first occurs, and as it is last spelt."""
    return list({label_key(label): label for label in chain(*lists)}.values())
