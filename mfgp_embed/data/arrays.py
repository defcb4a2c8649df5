"""Runs and points as Python's arrays, tensors and DataFrames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Integral
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.curves import find_curves
from mfgp_embed.data.error_columns import read_errors
from mfgp_embed.data.levels import index_levels, order_levels, warn_of_order
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import as_list, listed
from mfgp_embed.data.results import find_states
from mfgp_embed.data.runs import CheckedRuns, check_runs
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, SettingsError, did_you_mean, warn


class Columns(NamedTuple):
    """`(n, k)` numbers. `names` are the user's own, if `named`, or else made up."""

    values: np.ndarray
    names: list[str]
    named: bool


def check_arguments(
    X: Any,
    y: Any,
    fidelity: Any = None,
    order: Sequence[Any] | None = None,
    *,
    categorical: Any = None,
    y_se: Any = None,
    gradients: Any = None,
    curves: Any = None,
) -> CheckedRuns:
    """Check the arguments of `MultiFidelityGP.fit`. `order` is its `fidelity_order`."""
    if isinstance(X, CheckedRuns):
        if any(each is not None for each in (y, fidelity, categorical, y_se, gradients, curves)):
            raise SettingsError("The result of read_runs holds all the data, so pass it alone.")
        if order is not None and order_levels(X.levels, order) != X.levels:
            raise SettingsError(f"These runs were read with the levels {listed(X.levels)}. Give read_runs the order.")
        return X
    warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se, gradients=gradients)
    if (X := _unwrap(X, "X")).ndim != 2:
        raise DataError(f"X must have the shape (runs, inputs), not {X.shape}. Reshape your data: X.reshape(-1, 1).")
    if 0 in X.shape:
        lacking = "feature" if len(X) else "run"  # in the words that scikit-learn's checks look for
        raise DataError(f"X has 0 {lacking}(s) (shape={X.shape}) while a minimum of 1 is required.")
    check_size(*X.shape)
    table = _table(X, "X", _own_names(X) or [f"x{k}" for k in range(X.shape[1])])
    labelled = [_input_name(each, table.names) for each in as_list(categorical)]
    for name in find_states(table, labelled):
        raise DataError(f"X, column {name!r} holds the runs' states. Leave it out, with the runs that did not finish.")
    (values, names, _), flat = read_outputs(y, len(table))
    labels = [0] * len(table) if fidelity is None else read_labels(fidelity, len(table))
    levels = order_levels(labels, None if fidelity is None else order)
    check_size(levels=len(levels))
    warn_of_order(index := index_levels(labels, levels), levels, order is not None)
    found = find_curves(list(map(str, as_list(curves))), names)
    runs = check_runs(table, table.names, labelled, pd.DataFrame(values, columns=names), found, levels, index)
    errors = None if y_se is None else pd.DataFrame(read_standard_errors(y_se, len(table), names), columns=names)
    gradients = None if gradients is None else _read_gradients(gradients, len(table), runs.schema)
    return replace(runs, y_se=errors, gradients=gradients, named=bool(_own_names(X)), flat=flat)


def read_points(X: Any, schema: Schema, named: bool, level: int | None) -> np.ndarray:
    """`(m, D)` inputs, with labels as positions and NaN where `Schema.read` allows a blank.

    :param named: whether the model's names are the user's own. A DataFrame must then have them.
    """
    X, names = _unwrap(X, "X"), list(schema.inputs)
    if isinstance(X, pd.DataFrame) and (named or set(names) <= set(map(str, X.columns))):
        X = X.rename(columns=str)
        allowed = {*X.columns, *schema.lacked(level), *schema.conditions}
        if missing := [name for name in names if name not in allowed]:
            others = X.columns.difference(names)
            raise DataError(f"X lacks the input {listed(missing)}.{did_you_mean(missing[0], others)}")
        X = _by_name(X.loc[:, X.columns.isin(names)], "X", names)
    if X.ndim == 1 and not X.size:
        X = np.empty((0, len(names)))
    if X.ndim != 2 or X.shape[1] != len(names):
        hint = " Reshape your data: one point is X.reshape(1, -1)."
        if X.ndim == 2:  # in the words that scikit-learn's checks look for
            hint = f" X has {X.shape[1]} features, but MultiFidelityGP is expecting {len(names)} features as input."
        raise DataError(f"X must have the shape (points, {len(names)}), as in the fit, not {X.shape}.{hint}")
    if isinstance(X, np.ndarray) and X.dtype.kind == "f" and not schema.categories and np.isfinite(X).all():
        return X.astype(float)  # An optimiser asks for one point at a time, and pandas would be most of the cost.
    return with_codes(schema.read(_table(X, "X", names), level), schema.categories).to_numpy(float, copy=True)


def read_outputs(y: Any, rows: int) -> tuple[Columns, bool]:
    """Outputs as `(n, m)`, with NaN for a failed run, and whether they came as `(n,)`."""
    if y is None:
        raise DataError("The fit requires y to be passed, but the target y is None.")
    y = _unwrap(y, "y")
    if y.ndim not in (1, 2) or len(y) != rows or not y.size:
        raise DataError(f"y must have the shape ({rows},) or ({rows}, outputs), to match X, not {y.shape}.")
    if flat := y.ndim == 1:
        y = y.to_frame() if isinstance(y, pd.Series) and y.name is not None else np.asarray(y)[:, None]
    names = _own_names(y) or (["y"] if flat else [f"y{k}" for k in range(y.shape[1])])
    values = _table(y, "y", names).results(names).to_numpy(copy=True)
    return Columns(values, names, bool(_own_names(y))), flat


def read_standard_errors(y_se: Any, rows: int, outputs: Sequence[str]) -> np.ndarray:
    """`(n, m)`, with NaN for an unknown one. A DataFrame with some of the outputs' names is matched by name."""
    y_se = _by_name(_unwrap(y_se, "y_se"), "y_se", outputs)
    if y_se.shape != (rows, len(outputs)) and (y_se.shape, len(outputs)) != ((rows,), 1):
        raise DataError(f"y_se must have a row for each of {rows} runs and a column for each output, not {y_se.shape}.")
    return read_errors(_table(y_se, "y_se", outputs), {name: name for name in outputs}, outputs).to_numpy(copy=True)


def read_labels(fidelity: Any, rows: int) -> Any:
    """One level's label per run."""
    labels = np.asarray(_unwrap(fidelity, "fidelity"))
    if labels.shape not in ((rows,), (rows, 1)):
        raise DataError(f"fidelity must have the shape ({rows},), one level per run, not {labels.shape}.")
    return labels.ravel()


def whole_number(value: object, name: str, least: int, most: int | None = None) -> int:
    """Return an argument that counts something, if it lies in its range."""
    if isinstance(value, Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise SettingsError(f"{name} must be a whole number {span}, not {value!r:.40}.")


def probabilities(values: Any, name: str, axes: int = 1) -> list[float]:
    """One probability, or with `axes` of 1 a sequence of them, which an error calls `name`."""
    array = np.atleast_1d(values)
    if array.dtype.kind != "f" or np.ndim(values) > axes or not array.size or not np.all((array > 0) & (array < 1)):
        raise SettingsError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {values!r:.60}.")
    return array.tolist()


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn if the indices of two pandas arguments show that one of them was sorted or sampled without the other.

    The rows are not aligned instead, because an index that was reset after a shuffle looks the same.
    """
    indices = {name: each.index for name, each in arguments.items() if isinstance(each, pd.DataFrame | pd.Series)}
    for (first, a), (second, b) in combinations(indices.items(), 2):
        if len(a) != len(b) or a.equals(b):
            continue
        # A default index says nothing about which rows of a larger table these are.
        default = any(index.equals(pd.RangeIndex(len(a))) for index in (a, b))
        if set(a) == set(b):
            fault, remedy = "the same index in different orders", f"pass {second}.loc[{first}.index]"
        elif set(a) & set(b) and not default:
            fault, remedy = "indices that overlap but differ", "take both from the same rows"
        else:
            continue
        return warn(
            f"{first} and {second} have {fault}. Rows are paired by position, not by index, so they probably do not "
            f"belong together: {remedy}. If they do, pass {second}.to_numpy()."
        )


def _read_gradients(gradients: Any, rows: int, schema: Schema) -> np.ndarray:
    """`(n, scalars, D)`, from gradients that may have the curves' columns too, or be a DataFrame of some inputs."""
    names, scalars = schema.inputs, schema.scalars
    gradients = _by_name(_unwrap(gradients, "gradients"), "gradients", names)
    outputs = schema.outputs if gradients.shape[1:-1] == (len(schema.outputs),) or not scalars else scalars
    shape = rows, len(outputs), len(names)
    if gradients.shape != shape and (gradients.shape, len(outputs)) != (shape[::2], 1):
        raise DataError(
            f"gradients must have the shape {shape[::2] if len(outputs) == 1 else shape}, as predict_gradient returns, "
            f"not {gradients.shape}. Use NaN for those that are unknown."
        )
    by_output = np.asarray(gradients).reshape(shape).swapaxes(0, 1)
    found = np.stack([_table(own, "gradients", names).results(names) for own in by_output], 1)
    is_scalar = np.isin(outputs, scalars)
    if np.isfinite(found[:, ~is_scalar]).any():
        raise SettingsError("The gradients of a curve cannot be used. Make them NaN, or fit its columns as outputs.")
    return found[:, is_scalar]


def _unwrap(array: Any, what: str) -> Any:
    """A pandas object as it is, and anything else as an array."""
    if isinstance(array, pd.DataFrame | pd.Series):
        return array
    if hasattr(array, "detach"):  # a tensor
        if str(array.layout) != "torch.strided":
            raise DataError(f"{what} is a sparse tensor. Pass {what}.to_dense().")
        return (array if array.is_complex() else array.double()).numpy(force=True)
    if hasattr(array, "toarray"):
        raise DataError(f"{what} is a sparse matrix. Pass {what}.toarray().")
    try:
        return array.astype(float).filled(np.nan) if np.ma.is_masked(array) else np.asarray(array)
    except ValueError as error:
        raise DataError(f"{what} must be a rectangular array, but its rows differ in length.") from error


def _table(array: Any, what: str, names: Sequence[str]) -> Table:
    if isinstance(array, np.ndarray):
        array = array.astype(array.dtype.newbyteorder("=")) if not array.dtype.isnative else array
    cells = pd.DataFrame(array).set_axis(list(names), axis=1).reset_index(drop=True)
    if len(repeated := cells.columns[cells.columns.duplicated()]):
        raise DataError(f"{what} has more than one column called {listed(repeated.unique())}.")
    for dtype in (dtype for dtype in set(cells.dtypes) if dtype.kind in "cmM"):
        raise DataError(f"{what} must hold real numbers, not {dtype}. Complex data not supported.")
    return Table(cells, what)


def _own_names(array: Any) -> list[str]:
    named = isinstance(array, pd.DataFrame) and not isinstance(array.columns, pd.RangeIndex)
    return list(map(str, array.columns)) if named else []


def _by_name(array: Any, what: str, names: Sequence[str]) -> Any:
    """A DataFrame that has only some of `names` gets them all, in that order."""
    if isinstance(array, pd.DataFrame) and set(own := list(map(str, array.columns))) <= set(names):
        return _table(array, what, own).cells.reindex(columns=list(names))
    return array


def _input_name(given: Any, names: Sequence[str]) -> str:
    if str(given) in names:
        return str(given)
    if isinstance(given, int | np.integer) and 0 <= given < len(names):
        return names[int(given)]
    raise SettingsError(f"categorical names {given!r}, which is no input.{did_you_mean(given, names)}")
