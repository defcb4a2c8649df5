"""Where a model's samples come from: distributions, or a user's table with its weights."""

from collections.abc import Mapping
from typing import Any

import numpy as np

from mfgp_embed.data.results import rows_with_results
from mfgp_embed.data.table import as_table
from mfgp_embed.errors import SettingsError
from mfgp_embed.reliability.strata import Samples
from mfgp_embed.surrogate.conditioning import condition, whole
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.uncertain.joint import UncertainInputs, normal_points, row_weights
from mfgp_embed.uncertain.of_model import coded_points, model_inputs

Source = UncertainInputs | Samples


def read_source(model: Fitted, inputs: Any, weights: Any, level: int | None) -> tuple[Fit, Source]:
    """A user's distributions by name, or samples as an array, a DataFrame or a file's `Table`.

    :return: first the fit to use. It knows the results that a table has at cheaper levels.
    """
    fit = fit_of(model, whole=False)
    schema, level = fit.data.schema, fit.level(level)
    if isinstance(inputs, Mapping | UncertainInputs):
        if weights is not None:
            raise SettingsError("Weights go with a table of samples, and not with distributions.")
        return whole(fit), model_inputs(inputs, fit.data, level)
    x, table = fit.points(inputs, level), as_table(inputs, "The table of samples")
    in_order = table.names if not fit.data.named and len(table.names) == x.shape[1] else ()
    weights = row_weights(table, [*schema.inputs, *in_order, *schema.outputs, "fidelity"], weights)
    # Without a column of levels, a table's results may be of any level, so they are left aside.
    has_results = table.headed and any(map(table.find, schema.outputs))
    if has_results and (cheap := schema.read_designs(table, "fidelity", level)[1] < level).any():
        table, results = rows_with_results(table.take(cheap), schema)
        designs, levels = schema.read_designs(table, "fidelity")
        fit = condition(fit, fit.later_runs(designs, results, [schema.levels[k] for k in levels]))
    return fit, Samples(x[weights > 0], weights[weights > 0], False)


def drawn(source: Source, fit: Fit, count: int, rng: np.random.Generator) -> Samples:
    """This many samples of distributions. A table is its own sample."""
    if isinstance(source, Samples):
        return source
    x = coded_points(source, fit.data, normal_points(count, len(source.names), rng))
    return Samples(x, np.full(count, 1 / count), True)
