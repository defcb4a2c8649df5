"""Where a model's samples come from: distributions, or a user's table with its weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.levels import index_column
from mfgp_embed.data.names import fold, listed
from mfgp_embed.data.results import rows_with_results
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.reliability.strata import Samples
from mfgp_embed.surrogate.conditioning import condition, whole
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.uncertain.joint import UncertainInputs
from mfgp_embed.uncertain.of_model import model_inputs

Source = UncertainInputs | Samples

MAX_VALUES = 200_000_000
"""Samples times inputs, which are all held in memory."""

_LEVELS, _WEIGHTS = "fidelity", ("weight", "weights", "probability")
_ROUNDED = 0.011  # Probabilities may miss a sum of 1 by this much, as three of 0.33 do.


def read_source(model: Fitted, inputs: Any, weights: Any, level: int | None) -> tuple[Fit, Source]:
    """A user's distributions by name, or samples as an array, a DataFrame or a file's `Table`.

    :return: first the fit to use. It knows the results that a table has at cheaper levels.
    """
    fit = fit_of(model, whole=False)
    schema, level, table = fit.data.schema, fit.level(level), inputs if isinstance(inputs, Table) else None
    if isinstance(inputs, Samples):
        return fit, inputs
    if isinstance(inputs, Mapping | UncertainInputs):
        if weights is not None:
            raise SettingsError("Weights go with a table of samples, and not with distributions.")
        return whole(fit), model_inputs(inputs, fit.data, level)
    x = fit.points(inputs if table is None else schema.read(table, level)[schema.needed(level)], level)
    if isinstance(inputs, pd.DataFrame):
        table = Table(inputs.rename(columns=str).reset_index(drop=True), "The table of samples")
    if table is not None and (fit.data.named or isinstance(weights, str)):
        weights = _column_of_weights(table, weights, [*schema.inputs, *schema.outputs, _LEVELS])
        fit = _with_cheap_results(fit, table, level)
    weights = np.ones(len(x)) if weights is None else pd.to_numeric(np.ravel(weights), errors="coerce").astype(float)
    if len(weights) != len(x):
        raise DataError(f"weights must name a column, or have a number for each of the {len(x):,} samples.")
    for row in np.flatnonzero(~np.isfinite(weights) | (weights < 0))[:1]:
        raise DataError(f"Weights must be finite and not negative, and that of sample {row + 1} is {weights[row]:g}.")
    if (count := (used := weights > 0).sum()) < 2:
        raise DataError(f"A table of samples needs at least 2 rows to scatter, and this one has {count} that count.")
    return fit, Samples(x[used], weights[used] / weights.sum(), False)


def _with_cheap_results(fit: Fit, table: Table, level: int) -> Fit:
    """Without a column of levels, a table's results may be of any level, so they are left aside."""
    schema, column = fit.data.schema, table.find(_LEVELS)
    if column is None or column in schema.inputs or not level or not any(map(table.find, schema.outputs)):
        return fit
    if not (cheap := index_column(table, column, schema.levels) < level).any():
        return fit
    table, results = rows_with_results(table.take(cheap), schema)
    labels = [schema.levels[k] for k in index_column(table, column, schema.levels)]
    return condition(fit, fit.later_runs(schema.read(table, None), results, labels))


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
