"""From the arguments of `fit` to checked training data."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pandas as pd
import torch

from mfgp_embed.data import arrays
from mfgp_embed.data.levels import Label, index_levels, order_levels, warn_if_reversed
from mfgp_embed.data.limits import check_levels
from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import matching
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tables.grids import check_grids
from mfgp_embed.tables.lacking import find_lacking


@torch.inference_mode(False)
def to_tensor(array: np.ndarray, device: torch.device) -> torch.Tensor:
    """A copy that can take part in autograd, whatever mode the caller is in."""
    return torch.tensor(array, device=device)


def read_training_data(
    X: Any,
    y: Any,
    fidelity: Any,
    order: Sequence[Any] | None,
    device: torch.device,
    *,
    categorical: Any = None,
    y_se: Any = None,
    gradients: Any = None,
    curves: Any = None,
) -> TrainingData:
    """:param order: the levels' labels, cheapest first, if they are given."""
    inputs, categories = arrays.read_inputs(X, categorical)
    rows = len(inputs.values)
    outputs, flat = arrays.read_outputs(y, rows)
    labels: list[Label] = [0]
    index = np.zeros(rows, dtype=np.int64)
    if fidelity is not None:
        fidelity = arrays.read_labels(fidelity, rows)
        labels = order_levels(fidelity, order)
        check_levels(len(labels))
        index = index_levels(fidelity, labels)
        warn_if_reversed(index, labels)
    (x, lacks), columns = _filled(inputs, index, labels), _curves(curves, outputs.names)
    check_grids(
        pd.DataFrame(outputs.values, columns=outputs.names),
        {pattern: [outputs.names[k] for k in own] for pattern, own in columns.items()},
        index,
        lambda rows: f"y, row {listed(rows)}, counting from 0",
    )
    found = {
        "x": x,
        "y": outputs.values,
        "levels": index,
        "lacks": lacks,
        "y_se": None if y_se is None else arrays.read_standard_errors(y_se, rows, outputs.names),
        "gradients": None if gradients is None else _of_scalars(gradients, inputs, outputs.names, columns),
    }
    tensors: dict[str, Any] = {name: to_tensor(each, device) for name, each in found.items() if each is not None}
    tensors |= {"input_names": inputs.names, "output_names": outputs.names, "labels": labels, "named": inputs.named}
    return TrainingData(**tensors, flat=flat, categories=categories, curves=columns)


def _filled(inputs: arrays.Columns, index: np.ndarray, labels: list[Label]) -> tuple[np.ndarray, np.ndarray | None]:
    """The inputs with one of their own values where a level lacks them, and the `(L, D)` mask of that."""
    blank = np.isnan(inputs.values)
    if not blank.any():
        return inputs.values, None
    for column in np.flatnonzero(blank.all(0))[:1]:
        raise DataError(f"X, column {inputs.names[column]!r}: every value is NaN. Leave the column out.")
    lacks = find_lacking(blank, index, inputs.names, labels, lambda row, name: f"{arrays.place('X', row, name)}: NaN")
    return np.where(blank, np.nanquantile(inputs.values, 0.5, 0, method="lower"), inputs.values), lacks


def _of_scalars(gradients: Any, inputs: arrays.Columns, names: list[str], curves: dict[str, list[int]]) -> np.ndarray:
    """`(n, scalars, D)`, from gradients that may have the curves' columns too."""
    is_scalar = np.ones(len(names), dtype=bool)
    is_scalar[[column for own in curves.values() for column in own]] = False
    count = len(names) if np.shape(gradients)[1:-1] == (len(names),) or not is_scalar.any() else int(is_scalar.sum())
    found = arrays.read_gradients(gradients, inputs, count)
    if count < len(names):
        return found
    if np.isfinite(found[:, ~is_scalar]).any():
        raise SettingsError("The gradients of a curve cannot be used. Make them NaN, or fit its columns as outputs.")
    return found[:, is_scalar]


def _curves(patterns: Any, names: list[str]) -> dict[str, list[int]]:
    """Each pattern's columns."""
    found: dict[str, list[int]] = {}
    owners: dict[str, str] = {}
    positions = {name: k for k, name in enumerate(names)}
    for pattern in dict.fromkeys(arrays.read_names(patterns, "curves")):
        columns = matching(str(pattern), names)
        if len(columns) < 2:
            raise SettingsError(
                f"The curve {pattern!r} matches {len(columns)} of y's columns, and needs at least two. Give a pattern "
                f"such as 'Cp@*'.{did_you_mean(pattern, names[:1000])}"
            )
        for name in columns:
            if owners.setdefault(name, pattern) != pattern:
                raise SettingsError(f"The column {name!r} belongs to two curves, {owners[name]!r} and {pattern!r}.")
        found[pattern] = [positions[name] for name in columns]
    return found
