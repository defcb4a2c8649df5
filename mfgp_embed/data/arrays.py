"""Whatever array a user passes, as checked float64 numbers with names."""

import warnings
from collections import Counter
from collections.abc import Collection, Mapping, Sequence
from itertools import combinations
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
from scipy.sparse import issparse

from mfgp_embed.data.categories import find_categories, with_codes
from mfgp_embed.data.limits import check_size
from mfgp_embed.data.names import listed
from mfgp_embed.errors import DataError, DataTypeError, DataWarning, SettingsError, did_you_mean


class Columns(NamedTuple):
    """`(n, k)` numbers. `names` are the user's own, if `named`, or else made up."""

    values: np.ndarray
    names: list[str]
    named: bool


def read_inputs(X: Any, categorical: Any = None) -> tuple[Columns, dict[str, list[str]]]:
    """Training inputs, `(n, D)` with labels coded and NaN for a blank, and the labelled inputs' labels."""
    X = _unwrap(X, "X")
    if X.ndim != 2:
        raise DataError(
            f"X must have the shape (runs, inputs), not {X.shape}. Reshape your data with X.reshape(-1, 1)."
        )
    if 0 in X.shape:
        lacking = "feature" if len(X) else "run"  # in the words that scikit-learn's checks look for
        raise DataError(f"X has 0 {lacking}(s) (shape={X.shape}) while a minimum of 1 is required.")
    check_size(*X.shape)
    names, named = _names(X, "X", [f"x{k}" for k in range(X.shape[1])])
    table = pd.DataFrame(X).set_axis(names, axis=1)
    if categories := find_categories(table, read_names(categorical, "categorical")):
        X = with_codes(table, categories)
    return Columns(_numbers(X, "X", names, missing_ok=True), names, named), categories


def read_new_inputs(
    X: Any, names: Sequence[str], named: bool, categories: Mapping[str, Sequence[str]], optional: Collection[str]
) -> np.ndarray:
    """`(m, D)` inputs for a model that was fitted on `names`. A DataFrame's columns are matched by name.

    :param optional: inputs that may be blank or absent, and are then NaN.
    """
    X = _unwrap(X, "X")
    if isinstance(X, pd.DataFrame):
        X = X.rename(columns=str)
        X = X.assign(**{name: np.nan for name in optional if named and name not in X.columns})
        missing = [name for name in names if name not in X.columns]
        if missing and named:
            others = [column for column in X.columns if column not in names]
            raise DataError(f"X lacks the input {listed(missing)}.{did_you_mean(missing[0], others)}")
        if not missing:
            X = X[list(names)]
            _check_distinct(list(X.columns), "X")
    if X.ndim == 1 and not X.size:
        X = np.empty((0, len(names)))
    if X.ndim != 2 or X.shape[1] != len(names):
        hint = " Reshape your data: one point is X.reshape(1, -1)."
        if X.ndim == 2:  # in the words that scikit-learn's checks look for
            hint = f" X has {X.shape[1]} features, but MultiFidelityGP is expecting {len(names)} features as input."
        raise DataError(f"X must have the shape (points, {len(names)}), as in the fit, not {X.shape}.{hint}")
    if categories:
        X = with_codes(pd.DataFrame(X).set_axis(list(names), axis=1), categories)
    return _numbers(X, "X", names, missing_ok=np.array([name in optional for name in names]))


def read_outputs(y: Any, rows: int) -> tuple[Columns, bool]:
    """Outputs as `(n, m)`, with NaN for a failed run, and whether they came as `(n,)`."""
    if y is None:
        raise DataError("The fit requires y to be passed, but the target y is None.")
    y = _unwrap(y, "y")
    if y.ndim not in (1, 2) or len(y) != rows or not y.size:
        raise DataError(f"y must have the shape ({rows},) or ({rows}, outputs), to match X, not {y.shape}.")
    flat = y.ndim == 1
    if flat:
        y = y.to_frame() if isinstance(y, pd.Series) and y.name is not None else np.asarray(y)[:, None]
    names, named = _names(y, "y", ["y"] if flat else [f"y{k}" for k in range(y.shape[1])])
    return Columns(_numbers(y, "y", names, missing_ok=True), names, named), flat


def read_standard_errors(y_se: Any, rows: int, outputs: Sequence[str]) -> np.ndarray:
    """`(n, m)`, with NaN for an unknown one. A DataFrame with some of the outputs' names is matched by name."""
    y_se = _unwrap(y_se, "y_se")
    if isinstance(y_se, pd.DataFrame) and set(map(str, y_se.columns)) <= set(outputs):
        _check_distinct(list(map(str, y_se.columns)), "y_se")
        y_se = y_se.rename(columns=str).reindex(columns=list(outputs))
    if y_se.shape != (rows, len(outputs)) and (y_se.shape, len(outputs)) != ((rows,), 1):
        raise DataError(f"y_se must have a row for each of {rows} runs and a column for each output, not {y_se.shape}.")
    values = _numbers(np.asarray(y_se).reshape(rows, len(outputs)), "y_se", outputs, missing_ok=True)
    for row, column in np.argwhere(values < 0)[:1]:
        raise DataError(
            f"{place('y_se', row, outputs[column])}: the standard error {values[row, column]:g} is negative."
        )
    return values


def read_gradients(gradients: Any, inputs: Columns, outputs: int) -> np.ndarray:
    """`(n, m, D)`, with NaN for an unknown one. A DataFrame with some of the inputs' names is matched by name."""
    gradients, (rows, count) = _unwrap(gradients, "gradients"), inputs.values.shape
    if isinstance(gradients, pd.DataFrame) and set(map(str, gradients.columns)) <= set(inputs.names):
        _check_distinct(list(map(str, gradients.columns)), "gradients")
        gradients = gradients.rename(columns=str).reindex(columns=inputs.names)
    if gradients.shape != (shape := (rows, outputs, count)) and (gradients.shape, shape[1]) != ((rows, count), 1):
        raise DataError(
            f"gradients must have the shape {shape[::2] if outputs == 1 else shape}, as predict_gradient returns, not "
            f"{gradients.shape}. Use NaN for those that are unknown."
        )
    by_output = np.asarray(gradients).reshape(shape).swapaxes(0, 1)
    return np.stack([_numbers(own, "gradients", inputs.names, missing_ok=True) for own in by_output], 1)


def read_names(names: Any, what: str) -> list[Any]:
    """One name may stand for a list of it."""
    if names is None or isinstance(names, str | int):
        return [] if names is None else [names]
    try:
        return list(names)
    except TypeError:
        raise SettingsError(f"{what} must be a list of names, not {names!r:.60}.") from None


def place(what: str, row: int, column: str) -> str:
    """Where a cell is, for a message."""
    return f"{what}, row {row} (counting from 0), column {column!r}"


def read_labels(fidelity: Any, rows: int) -> Any:
    """One label per run."""
    labels = np.asarray(_unwrap(fidelity, "fidelity"))
    if labels.shape not in ((rows,), (rows, 1)):
        raise DataError(f"fidelity must have the shape ({rows},), one level per run, not {labels.shape}.")
    return labels.ravel()


def warn_if_misaligned(**arguments: Any) -> None:
    """Warn if the indices of two pandas arguments show that one of them was sorted or sampled without the other.

    The rows are not aligned instead, because an index that was reset after a shuffle looks the same.
    """
    indices = {name: each.index for name, each in arguments.items() if isinstance(each, pd.DataFrame | pd.Series)}
    for (first, a), (second, b) in combinations(indices.items(), 2):
        if len(a) != len(b) or a.equals(b):
            continue
        labels, others = set(a), set(b)
        # A default index says nothing about which rows of a larger table these are.
        default = any(index.equals(pd.RangeIndex(len(a))) for index in (a, b))
        if labels == others:
            fault, remedy = "the same index in different orders", f"pass {second}.loc[{first}.index]"
        elif labels & others and not default:
            fault, remedy = "indices that overlap but differ", "take both from the same rows"
        else:
            continue
        warnings.warn(
            f"{first} and {second} have {fault}. Rows are paired by position, not by index, so they probably do not "
            f"belong together: {remedy}. If they do, pass {second}.to_numpy().",
            DataWarning,
            stacklevel=3,
        )
        return


def _unwrap(array: Any, what: str) -> Any:
    if isinstance(array, pd.DataFrame | pd.Series):
        return array
    if hasattr(array, "detach"):  # a tensor
        if str(array.layout) != "torch.strided":
            raise DataError(f"{what} is a sparse tensor. Pass {what}.to_dense().")
        return (array if array.is_complex() else array.double()).numpy(force=True)
    if issparse(array):
        raise DataError(f"{what} is a sparse matrix. Pass {what}.toarray().")
    if np.ma.is_masked(array):
        return array.astype(float).filled(np.nan)
    try:
        return np.asarray(array)
    except ValueError as error:
        raise DataError(f"{what} must be a rectangular array, but its rows differ in length.") from error


def _check_distinct(names: list[str], what: str) -> None:
    if repeated := [name for name, count in Counter(names).items() if count > 1]:
        raise DataError(f"{what} has more than one column called {listed(repeated)}.")


def _names(array: Any, what: str, default: list[str]) -> tuple[list[str], bool]:
    """The columns' names, and whether they are the user's own."""
    named = isinstance(array, pd.DataFrame) and not isinstance(array.columns, pd.RangeIndex)
    names = [str(name) for name in array.columns] if named else default
    _check_distinct(names, what)
    return names, named


def _numbers(array: Any, what: str, names: Sequence[str], missing_ok: bool | np.ndarray) -> np.ndarray:
    def fault(row: int, column: int, found: object) -> DataError:
        found = "NaN" if pd.isna(found) is True else f"{found!s:.40}"
        return DataError(f"{place(what, row, names[column])}: {found} is not a finite number.")

    array = np.asarray(array)
    if array.dtype.kind in "cmM":
        raise DataError(f"{what} must hold real numbers, not {array.dtype}. Complex data not supported.")
    if array.dtype.kind not in "biuf":
        cells, array = array, np.empty(array.shape)
        for at, cell in np.ndenumerate(cells):
            try:
                array[at] = np.nan if cell is None or cell is pd.NA else float(cell)
            except TypeError as error:
                raise DataTypeError(f"{fault(at[0], at[1], repr(str(cell)))} {error}.") from None
            except ValueError:
                raise fault(at[0], at[1], repr(str(cell))) from None
    values = np.ascontiguousarray(array, dtype=np.float64)
    for row, column in np.argwhere(np.isinf(values) | (np.isnan(values) & np.logical_not(missing_ok)))[:1]:
        raise fault(row, column, values[row, column])
    return values


def probabilities(values: Any, name: str, axes: int = 1) -> list[float]:
    """One probability, or with `axes` of 1 a sequence of them, which an error calls `name`."""
    array = np.atleast_1d(values)
    if array.dtype.kind != "f" or np.ndim(values) > axes or not array.size or not np.all((array > 0) & (array < 1)):
        raise SettingsError(f"{name} must lie strictly between 0 and 1, such as 0.95, not {values!r:.60}.")
    return array.tolist()
