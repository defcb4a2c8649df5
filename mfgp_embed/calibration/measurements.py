"""The tests: their known inputs, what was measured, and the errors that the user states."""

import math
import os
from dataclasses import replace
from typing import Any, NamedTuple

import numpy as np
from torch import Tensor

from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.data.error_columns import error_columns, find_errors, guess_errors, pair_errors, read_errors
from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import to_number
from mfgp_embed.data.results import rows_with_results
from mfgp_embed.data.suspicions import warn_of_summary
from mfgp_embed.data.table import Table, as_table
from mfgp_embed.errors import DataError, did_you_mean, warn
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.tables import read_table

MOST_TESTS = 300
_ROUNDING = 1e-6  # of a covariance's entries, relative to its standard deviations


class Measurements(NamedTuple):
    """N tests, in the user's units and the model's columns.

    :param covariance: of the errors in the columns that have any value, in the order of `Fit.columns`: within each
        test, or among all the tests in turn. It adds to the standard errors.
    """

    x: Tensor  # (N, D), with any values for the unknowns
    y: Tensor  # (N, m), with NaN for a gap
    se: Tensor  # (N, m) standard errors, with NaN where none is stated
    rows: Tensor  # (N,) the number by which the user knows each test
    covariance: Tensor | None = None


def read_tests(path: str | os.PathLike[str], fit: Fit, **table_format: Any) -> Table:
    """A file of tests or of new parts, in any of the forms that a file of runs may have."""
    return read_table(path, [*fit.data.input_names, *fit.data.output_names], open_vectors=True, **table_format)


def known_inputs(table: Any, source: str, fit: Fit, unknowns: Unknowns) -> Tensor:
    """`(m, D)` the inputs in a user's table, with the unknowns at their prior medians whatever it says of them."""
    names, schema = fit.data.input_names, fit.data.schema
    medians = dict(zip(unknowns.names, unknowns.quantiles.median(0).values.tolist(), strict=True))
    known = [name for name in names if name not in medians]
    table = as_table(table, source, names if np.shape(table)[1:] == (len(names),) else known)
    for name in (name for name in schema.needed(fit.top) if name not in (*medians, *schema.conditions)):
        if not table.find(name):
            hint = did_you_mean(name, set(table.names) - set(names)) or f" Its columns are {listed(table.names)}."
            raise DataError(f"{table.source} has no column {name!r}.{hint} An input needs one, unless it is unknown.")
    return fit.coded(replace(table, cells=table.cells.assign(**medians)), fit.top)


def read_measurements(tests: Any, fit: Fit, unknowns: Unknowns, se: Any, covariance: Any) -> Measurements:
    """Check a table of tests, or a file of them. `calibrate` describes the arguments."""
    schema, pairs = fit.data.schema, pair_errors(se, list(fit.columns))
    whole = read_tests(tests, fit) if isinstance(tests, str | os.PathLike) else as_table(tests, "tests")
    table, y = rows_with_results(whole, replace(schema, errors=error_columns(pairs, schema.curves)))
    warn_of_summary(table)
    if len(table) > MOST_TESTS:
        raise DataError(f"{table.source} has {len(table):,} tests, and the limit is {MOST_TESTS}. Average the repeats.")
    if given := [name for name in unknowns.names if table.find(name) not in (None, *set(schema.inputs) - {name})]:
        warn(f"{table.source} has values of {listed(given)}, which are not used, since that is to be calibrated.")
    unused = [name for name in table.names if name not in schema.inputs]
    for column, word in guess_errors(unused, [name for name in schema.scalars if name not in pairs]).items():
        if not pairs or not word.startswith("OUTPUT"):
            warn(f"The column {column!r} looks like standard errors, but is not used. Name it with --se {word}.")
    errors = y * np.nan
    for name, word in pairs.items():
        errors[schema.groups[name]] = _standard_errors(table, y[schema.groups[name]], name, word)
    x = known_inputs(table, "tests", fit, unknowns)
    if covariance is not None:
        measured = [name for columns in schema.groups.values() for name in columns if y[name].notna().any()]
        covariance = x.new_tensor(_covariance(as_table(covariance, "covariance"), measured, whole, table))
    values, errors = (x.new_tensor(each.to_numpy()) for each in (y, errors.where(y.notna())))
    return Measurements(x, values, errors, fit.data.levels.new_tensor(table.rows.tolist()), covariance)


def _standard_errors(table: Table, y: Any, name: str, word: str) -> Any:
    """Of an output's or a curve's values `y`. The word is a column, a number, or a percentage of the value."""
    if table.find(word) or not math.isfinite(size := to_number(word.removesuffix("%").strip())):
        sources = find_errors(table, {name: word}, {} if name in y else {name: list(y)})
        return read_errors(table, sources, list(y), y.notna())
    if size < 0:
        raise DataError(f"The standard error of {name!r} is {word}, and cannot be negative.")
    return y.abs() * size / 100 if word.endswith("%") else size


def _covariance(given: Table, measured: list[str], whole: Table, kept: Table) -> np.ndarray:
    """For the measured columns, and perhaps the tests that are kept. The user's is in its own order or the tests'."""
    source = given if len(given) == len(measured) and any(map(given.find, measured)) else whole
    places = [source.names.index(name) for name in source.require(measured)]
    matrix = given.numbers([given.names[k] for k in sorted(places)] if source is given else given.names).to_numpy()
    if matrix.shape not in ((len(measured),) * 2, (len(whole) * len(measured),) * 2):
        raise DataError(
            f"The covariance has the shape {matrix.shape}. It needs a row and a column for each of {listed(measured)}, "
            f"or for each of those in each test, which makes {len(whole) * len(measured):,}."
        )
    sds = np.sqrt(np.abs(matrix.diagonal()))
    correlation = matrix / np.outer(sds, sds).clip(min=np.finfo(float).tiny)
    if np.abs(correlation - correlation.T).max() > _ROUNDING or np.linalg.eigvalsh(correlation)[0] < -_ROUNDING:
        raise DataError("The covariance must be symmetric, and give no combination of errors a negative variance.")
    tests = np.flatnonzero(np.isin(whole.rows, kept.rows)) if len(matrix) > len(measured) else np.zeros(1, int)
    order = np.add.outer(tests * len(measured), np.argsort(np.argsort(places))).ravel()
    return ((matrix + matrix.T) / 2)[np.ix_(order, order)]
