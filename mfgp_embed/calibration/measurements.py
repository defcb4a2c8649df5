"""The tests: their known inputs, what was measured, and the errors that the user states."""

import math
import os
from collections.abc import Mapping
from dataclasses import dataclass, replace
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.data.error_columns import ErrorColumns, error_columns, guess_errors, pair_errors, read_errors
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import to_number
from mfgp_embed.data.results import rows_with_results
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn
from mfgp_embed.next_runs.tables import as_table
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.tables import read_table

MOST_TESTS = 300
_ROUNDING = 1e-6  # of a covariance's entries, relative to its standard deviations


@dataclass(frozen=True, eq=False)
class Measurements:
    """N tests, in the user's units and the model's columns.

    :param x: `(N, D)`, with any values for the unknowns.
    :param y: `(N, m)`, with NaN for a gap.
    :param se: `(N, m)` standard errors, with NaN where none is stated.
    :param rows: `(N,)` the number by which the user knows each test.
    :param covariance: of the errors, in the c columns that have any value: `(c, c)` within each test, or
        `(N, c, N, c)`. It adds to the standard errors.
    """

    x: Tensor
    y: Tensor
    se: Tensor
    rows: Tensor
    covariance: Tensor | None = None

    @property
    def measured(self) -> Tensor:
        """`(m,)` whether a column has any value."""
        return self.y.isfinite().any(0)


def known_inputs(table: Any, source: str, fit: Fit, unknowns: Unknowns) -> Tensor:
    """`(m, D)` the inputs in a user's table, with the unknowns at their prior medians whatever it says of them."""
    names, schema = fit.data.input_names, fit.data.schema
    known = [name for name in names if name not in unknowns.names]
    table = as_table(table, source, names if np.shape(table)[1:] == (len(names),) else known)
    for name in known:
        if not table.find(name) and name in schema.needed(fit.top) and name not in schema.conditions:
            try:
                table.require([name])
            except DataError as error:
                raise DataError(f"{error} Each input needs a column, unless it is named as unknown.") from None
    cells = table.cells.drop(columns=[own for name in unknowns.names if (own := table.find(name)) and own not in known])
    medians = dict(zip(unknowns.names, unknowns.values(unknowns.centre).tolist(), strict=True))
    return fit.coded(schema.read(replace(table, cells=cells.assign(**medians)), fit.top), fit.top)


def read_measurements(tests: Any, fit: Fit, unknowns: Unknowns, se: ErrorColumns, covariance: Any) -> Measurements:
    """Check a table of tests, or a file of them. `calibrate` describes the arguments."""
    data, schema = fit.data, fit.data.schema
    if isinstance(tests, str | os.PathLike):
        tests = read_tests(tests, fit, unknowns.names)
    whole = as_table(tests, "tests")
    pairs = pair_errors(se, list(schema.groups))
    table, y = rows_with_results(whole, replace(schema, errors=error_columns(pairs, schema.curves)))
    if len(table) > MOST_TESTS:
        raise DataError(f"{table.source} has {len(table):,} tests, and the limit is {MOST_TESTS}. Average the repeats.")
    if given := [name for name in unknowns.names if table.find(name) not in (None, *set(schema.inputs) - {name})]:
        warn(f"{table.source} has values of {listed(given)}, which are not used, since that is to be calibrated.")
    unused = [name for name in table.names if name not in schema.inputs]
    for column, word in guess_errors(unused, [name for name in schema.scalars if name not in pairs]).items():
        if not pairs or not word.startswith("OUTPUT"):
            warn(f"The column {column!r} looks like standard errors, but is not used. Name it with --se {word}.")
    x, values = known_inputs(table, "tests", fit, unknowns), data.y.new_tensor(y.to_numpy())
    errors = x.new_tensor(_standard_errors(table, y, pairs, schema.groups))
    found = Measurements(x, values, errors, data.levels.new_tensor(table.rows.tolist()))
    if covariance is None:
        return found
    names = sorted(y.columns[y.notna().any()], key=lambda name: table.names.index(table.find(name) or ""))
    matrix = _checked_covariance(covariance, names, len(whole))
    order = np.argsort(y.columns.get_indexer(names))
    if len(matrix) == len(names):
        return replace(found, covariance=x.new_tensor(matrix[np.ix_(order, order)]))
    kept = np.flatnonzero(np.isin(whole.rows, table.rows))
    matrix = matrix.reshape(len(whole), len(names), len(whole), len(names))
    return replace(found, covariance=x.new_tensor(matrix[np.ix_(kept, order, kept, order)]))


def read_tests(path: str | os.PathLike[str], fit: Fit, unknown: list[str], **table_format: Any) -> Table:
    """A file of tests, in any of the forms that a file of runs may have."""
    expected = [name for name in fit.data.schema.needed(fit.top) if name not in unknown]
    return read_table(path, expected or fit.data.output_names, open_vectors=True, **table_format)


def _standard_errors(table: Table, y: pd.DataFrame, pairs: Mapping[str, str], groups: Mapping[str, Any]) -> np.ndarray:
    """Each of `pairs` gives an output a column, a number, or a percentage of the measured value."""
    errors = pd.DataFrame(np.nan, y.index, y.columns)
    for name, word in pairs.items():
        columns, size = list(groups[name]), to_number(word.removesuffix("%").strip())
        if table.find(word) or not math.isfinite(size):
            sources = error_columns({name: word}, {name: columns} if columns != [name] else {})
            if not any(map(table.find, sources.values())):
                table.require([sources[columns[0]]])
            errors[columns] = read_errors(table, sources, columns, y[columns].notna())
        elif size < 0:
            raise DataError(f"The standard error of {name!r} is {word}, and cannot be negative.")
        else:
            errors[columns] = y[columns].abs() * size / 100 if word.endswith("%") else size
    return errors.where(y.notna()).to_numpy()


def _checked_covariance(covariance: Any, names: list[str], tests: int) -> np.ndarray:
    """A symmetric matrix in the order of `names`. A table with those names is matched by them."""
    table, count = as_table(covariance, "covariance"), len(names)
    if len(table) == count and all(map(table.find, names)):
        order = np.argsort(np.argsort([table.names.index(own) for own in table.require(names)]))
        matrix = table.numbers(names).to_numpy()[order]
    else:
        matrix = table.numbers(table.names).to_numpy()
    if matrix.shape not in ((count, count), (tests * count,) * 2):
        raise DataError(
            f"The covariance has the shape {matrix.shape}. It needs a row and a column for each of {listed(names)}, "
            f"or for each of those in each test, which makes {tests * count:,}."
        )
    sds = np.sqrt(np.abs(matrix.diagonal()))
    correlation = torch.tensor(matrix / np.outer(sds, sds).clip(min=np.finfo(float).tiny))
    if (correlation - correlation.T).abs().max() > _ROUNDING or torch.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise DataError("The covariance must be symmetric, and give no combination of errors a negative variance.")
    return (matrix + matrix.T) / 2
