"""Rows that lack an output or a curve."""

import warnings
from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np

from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import is_missing
from mfgp_embed.errors import DataWarning
from mfgp_embed.tables.table import Table


class FailedRun(NamedTuple):
    """A row that lacks some outputs, with the position of its file among those read. A curve is one output."""

    file: int
    row: int
    outputs: list[str]


def find_failures(table: Table, scalars: Sequence[str], curves: Mapping[str, Sequence[str]]) -> np.ndarray:
    """The (n, m) mask of the outputs, and then the curves, that have no value at all."""
    groups = [*([name] for name in table.require(scalars)), *curves.values()]
    failed = np.ones((len(table), len(groups)), dtype=bool)
    for blank, columns in zip(failed.T, groups, strict=True):
        for name in filter(None, map(table.find, columns)):
            if not blank.any():
                break
            cells = table.cells(name)
            rows = np.flatnonzero(blank & (cells != ""))
            blank[rows] = [is_missing(cell) for cell in cells[rows].tolist()]
    return failed


def list_failures(file: int, table: Table, failed: np.ndarray, outputs: Sequence[str]) -> list[FailedRun]:
    """List, and warn of, the rows in the mask of `find_failures`."""
    for name, mask in zip(outputs, failed.T, strict=True):
        if mask.any():
            warnings.warn(
                f"{table.source}: {name!r} has no value in {mask.sum():,} of {len(table):,} runs, which are left out "
                f"for that output (row {listed(table.rows[mask].tolist())}).",
                DataWarning,
                stacklevel=3,
            )
    return [
        FailedRun(file, int(table.rows[row]), [outputs[i] for i in np.flatnonzero(failed[row]).tolist()])
        for row in np.flatnonzero(failed.any(axis=1))
    ]
