"""Where a model's samples come from: distributions, or a user's table with its weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd
from torch import Tensor

from mfgp_embed.data.names import fold, listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.reliability.strata import Samples
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.uncertain.joint import UncertainInputs, normal_points
from mfgp_embed.uncertain.of_model import coded_points, model_inputs

Source = UncertainInputs | Samples

MAX_VALUES = 200_000_000
"""Samples times inputs, which are all held in memory."""

_WEIGHTS = ("weight", "weights", "probability")
_ROUNDED = 0.011  # Probabilities may miss a sum of 1 by this much, as three of 0.33 do.
_TYPICAL = 256


def read_source(fit: Fit, inputs: Any, weights: Any, level: int) -> Source:
    """A user's distributions by name, or samples as an array, a DataFrame or a file's `Table`."""
    if isinstance(inputs, Samples):
        return inputs
    if isinstance(inputs, Mapping | UncertainInputs):
        if weights is not None:
            raise SettingsError("Weights go with a table of samples, and not with distributions.")
        return model_inputs(inputs, fit.data, level)
    schema, table = fit.data.schema, inputs if isinstance(inputs, Table) else None
    x = fit.points(inputs if table is None else schema.read(table, level)[schema.needed(level)], level)
    if isinstance(inputs, pd.DataFrame) and (fit.data.named or isinstance(weights, str)):
        table = Table(inputs.rename(columns=str).reset_index(drop=True), "The table of samples")
    if table is not None:
        weights = _column_of_weights(table, weights, [*schema.inputs, *schema.outputs, "fidelity"])
    weights = np.ones(len(x)) if weights is None else pd.to_numeric(np.ravel(weights), errors="coerce").astype(float)
    if len(weights) != len(x):
        raise DataError(f"weights must name a column, or have a number for each of the {len(x):,} samples.")
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise DataError(f"Weights must be finite and not negative, and that of sample {row + 1} is {weights[row]:g}.")
    if (count := (used := weights > 0).sum()) < 2:
        raise DataError(f"A table of samples needs at least 2 rows to scatter, and this one has {count} that count.")
    return Samples(x[used], weights[used] / weights.sum(), False)


def _column_of_weights(table: Table, weights: Any, known: list[str]) -> Any:
    """Unless it is named, a column holds weights if it is called so and sums to 1, as a part's own weight does not."""
    used = {table.find(name) for name in known}
    unused = [name for name in table.names if name and name not in used]
    for name in unused if weights is None else ():
        if fold(name) in _WEIGHTS and abs(table.results([name])[name].sum() - 1) <= _ROUNDED:
            weights = name
    if isinstance(weights, str):
        [name] = table.require([weights])
        unused, weights = [other for other in unused if other != name], table.numbers([name])[name]
    if unused:
        advice = " If one holds weights, name it with --weights, or weights=." * (weights is None)
        warn(f"{table.source} has columns that are not used: {listed(unused)}.{advice}")
    return weights


def typical_points(fit: Fit, source: Source, rng: np.random.Generator) -> Tensor:
    """A few coded points that scatter as the source does."""
    if isinstance(source, Samples):
        return source.x[rng.choice(len(source.x), _TYPICAL, p=source.weights)]
    return coded_points(source, fit.data, normal_points(_TYPICAL, len(source.names), rng))
