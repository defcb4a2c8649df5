"""Runs and points as Python's arrays, tensors and DataFrames."""

from collections.abc import Sequence
from dataclasses import replace
from itertools import combinations
from numbers import Integral
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.curves import find_curves
from mfgp_embed.data.error_columns import read_errors
from mfgp_embed.data.levels import index_levels, order_levels, warn_of_order
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import as_list, chosen, listed
from mfgp_embed.data.results import find_states
from mfgp_embed.data.runs import CheckedRuns, check_runs
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table, as_array, as_table
from mfgp_embed.errors import DataError, SettingsError, warn


def check_arguments(X: Any, y: Any, fidelity: Any = None, order: Any = None, **extras: Any) -> CheckedRuns:
    """Check the arguments of `MultiFidelityGP.fit`. `order` is its `fidelity_order`.

    :param extras: any of `categorical`, `y_se`, `gradients` and `curves`.
    """
    y_se, gradients = extras.get("y_se"), extras.get("gradients")
    if isinstance(X, CheckedRuns):
        if any(each is not None for each in (y, fidelity, *extras.values())):
            raise SettingsError("The result of read_runs holds all the data, so pass it alone.")
        if order is not None and order_levels(X.levels, order) != X.levels:
            raise SettingsError(f"These runs were read with the levels {listed(X.levels)}. Give read_runs the order.")
        check_size(len(X.inputs), X.inputs.shape[1], len(X.levels))
        return X
    warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se, gradients=gradients)
    if (X := as_array(X, "X")).ndim != 2:
        raise DataError(f"X must have the shape (runs, inputs), not {X.shape}. Reshape your data: X.reshape(-1, 1).")
    if 0 in X.shape:
        lacking = "feature" if len(X) else "run"  # in the words that scikit-learn's checks look for
        raise DataError(f"X has 0 {lacking}(s) (shape={X.shape}) while a minimum of 1 is required.")
    check_size(*X.shape)
    table = as_table(X, "X", [f"x{k}" for k in range(X.shape[1])])
    inputs, typed = table.require(table.names), as_list(extras.get("categorical"))
    labelled = [str(each) if str(each) in inputs else chosen(inputs, each, "input") for each in typed]
    for name in find_states(table, labelled):
        raise DataError(f"X, column {name!r} holds the runs' states. Leave it out, with the runs that did not finish.")
    outputs, flat = read_outputs(y, len(table))
    labels = [0] * len(table) if fidelity is None else read_labels(fidelity, len(table))
    levels = order_levels(labels, None if fidelity is None else order)
    check_size(levels=len(levels))
    warn_of_order(index := index_levels(labels, levels), levels, order is not None)
    curves = find_curves(list(map(str, as_list(extras.get("curves")))), list(outputs))
    schema = Schema(inputs, list(outputs), levels, dict.fromkeys(labelled, ()), curves=curves)
    runs = check_runs(table, schema, outputs, index)
    y_se = None if y_se is None else read_standard_errors(y_se, len(table), schema.outputs)
    gradients = None if gradients is None else _read_gradients(gradients, len(table), schema)
    return replace(runs, y_se=y_se, gradients=gradients, named=table.headed, flat=flat)


def read_points(X: Any, schema: Schema, named: bool, level: int | np.ndarray | None) -> np.ndarray:
    """`(m, D)` inputs, with labels as positions and NaN where `Schema.read` allows a blank.

    :param named: whether the model's names are the user's own. A DataFrame must then have them.
    """
    X, names = X if isinstance(X, Table) else as_array(X, "X"), schema.inputs
    if isinstance(X, Table) or (isinstance(X, pd.DataFrame) and (named or set(names) <= set(map(str, X.columns)))):
        table = as_table(X, "X")
    elif (X := np.empty((0, len(names))) if X.shape == (0,) else X).shape[1:] != (len(names),):
        hint = "Reshape your data: one point is X.reshape(1, -1)."
        if X.ndim == 2:  # in the words that scikit-learn's checks look for
            hint = f"X has {X.shape[1]} features, but MultiFidelityGP is expecting {len(names)} features as input."
        raise DataError(f"X must have the shape (points, {len(names)}), as in the fit, not {X.shape}. {hint}")
    elif isinstance(X, np.ndarray) and X.dtype.kind == "f" and not schema.categories and np.isfinite(X).all():
        return X.astype(float)  # An optimiser asks for one point at a time, and pandas would be most of the cost.
    else:
        table = _in_order(as_table(X, "X"), names)
    return with_codes(schema.read(table, level), schema.categories).to_numpy(float, copy=True)


def read_outputs(y: Any, rows: int) -> tuple[pd.DataFrame, bool]:
    """Outputs as `(n, m)`, with NaN for a failed run, and whether they came as `(n,)`."""
    table, flat = _results(y, "y", rows), as_array(y, "y").ndim == 1
    if not table.headed:
        table = _in_order(table, ["y"] if flat else [f"y{name}" for name in table.names])
    return table.results(table.names), flat


def read_later_outputs(y: Any, rows: int, names: Sequence[str], needed: Sequence[str], any_names: bool) -> pd.DataFrame:
    """A model's outputs `names`. A DataFrame must have the `needed` ones, unless it may have `any_names`."""
    table, made_up = _results(y, "y", rows), list(names) in (["y"], [f"y{k}" for k in range(len(names))])
    if not table.headed or ((any_names or made_up) and not any(map(table.find, names))):
        table = _in_order(table, names)
    table.require(needed if any(map(table.find, names)) else names)
    return table.results(names)


def read_standard_errors(y_se: Any, rows: int, outputs: Sequence[str]) -> pd.DataFrame:
    """`(n, m)`, with NaN for an unknown one. A DataFrame with some of the outputs' names is matched by name."""
    table = _results(y_se, "y_se", rows)
    table = table if table.headed and set(table.names) <= set(outputs) else _in_order(table, outputs)
    return read_errors(table, {name: name for name in outputs}, outputs)


def read_labels(fidelity: Any, rows: int) -> Any:
    """One level's label per run."""
    labels = np.asarray(as_array(fidelity, "fidelity"))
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
        # A default index says nothing about which rows of a larger table these are.
        default = any(index.equals(pd.RangeIndex(len(a))) for index in (a, b))
        if len(a) == len(b) and not a.equals(b) and (set(a) == set(b) or (set(a) & set(b) and not default)):
            fault = "the same index in different orders" if set(a) == set(b) else "indices that overlap but differ"
            return warn(
                f"{first} and {second} have {fault}. Rows are paired by position, not by index, so they probably do "
                f"not belong together: pass {second}.loc[{first}.index]. If they do, pass {second}.to_numpy()."
            )


def _read_gradients(gradients: Any, rows: int, schema: Schema) -> np.ndarray:
    """`(n, scalars, D)`, from gradients that may have the curves' columns too, or be a DataFrame of some inputs."""
    gradients, names, scalars = as_array(gradients, "gradients"), schema.inputs, schema.scalars
    if isinstance(gradients, pd.DataFrame) and set(map(str, gradients.columns)) <= set(names):
        gradients = as_table(gradients, "gradients").results(names)
    outputs = schema.outputs if gradients.shape[1:-1] == (len(schema.outputs),) or not scalars else scalars
    shape = rows, len(outputs), len(names)
    if gradients.shape != shape and (gradients.shape, len(outputs)) != (shape[::2], 1):
        raise DataError(
            f"gradients must have the shape {shape[::2] if len(outputs) == 1 else shape}, as predict_gradient returns, "
            f"not {gradients.shape}. Use NaN for those that are unknown."
        )
    by_output, is_scalar = np.asarray(gradients).reshape(shape).swapaxes(0, 1), np.isin(outputs, scalars)
    found = np.stack([as_table(own, "gradients", names).results(names) for own in by_output], 1)
    if np.isfinite(found[:, ~is_scalar]).any():
        raise SettingsError("The gradients of a curve cannot be used. Make them NaN, or fit its columns as outputs.")
    return found[:, is_scalar]


def _results(array: Any, source: str, rows: int) -> Table:
    if array is None:  # in the words that scikit-learn's checks look for
        raise DataError("The fit requires y to be passed, but the target y is None.")
    if (array := as_array(array, source)).ndim not in (1, 2) or len(array) != rows or 0 in array.shape[1:]:
        raise DataError(f"{source} must have the shape ({rows},) or ({rows}, outputs), to match X, not {array.shape}.")
    return as_table(array, source)


def _in_order(table: Table, names: Sequence[str]) -> Table:
    """The table with these names for its columns, whatever it called them."""
    if len(table.names) != len(names):
        raise DataError(f"{table.source} has {len(table.names)} columns, but needs {len(names)}: {listed(names)}.")
    return replace(table, cells=table.cells.set_axis(list(names), axis=1))
