"""Predictions of runs that a fit has not seen, and the scores that follow from them."""

from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd
from torch import Tensor

from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.formats.format_1 import file_order
from mfgp_embed.tensor_files import digest

SURROGATE, LINEAR, EXPENSIVE_ONLY, WITH_CHEAP_RUNS = "surrogate", "linear", "expensive only", "given cheap runs"
COLUMNS = ("output", "fit", "run", "observed", "mean", "lower", "upper", "log_density")


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a model, and simpler fits beside it, predict top-level runs that they have not seen.

    :param predictions: a row for each `output`, `fit` and `run`: the `observed` value, the predicted `mean`, the
        `lower` and `upper` ends of the 95% interval for a new run, and the observed value's `log_density`.
        A curve is one `output`, with a row for each run and `column`. Only a model with a curve has that last column.
    :param folds: of the cross-validation; `None` for held-out runs.
    :param fingerprint: identifies the model that was validated.
    """

    predictions: pd.DataFrame
    folds: int | None
    fingerprint: str

    @cached_property
    def scores(self) -> pd.DataFrame:
        """By (output, fit): `runs`, `error` (RMSE over the observed values' sd), `rmse`, `coverage`, `log_density`,
        and the most by which a prediction fell short of its observed value (`worst_under`) or exceeded it
        (`worst_over`). A curve's values are pooled, and its sd is that about each column's own mean.
        """
        rows = {key: _score(group) for key, group in self.predictions.groupby(["output", "fit"], sort=False)}
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["output", "fit"]))


def fingerprint(model: Fitted) -> str:
    """The same for a model and for its saved copy, in any release, and different for any other fit."""
    fit = fit_of(model)
    data = fit.data
    tensors = {"x": data.x, "y": data.y, "levels": data.levels}
    for k, output in enumerate(fit.outputs):
        vectors = output.draws.vectors[..., file_order(output.model)]
        tensors |= {f"{k}/vectors": vectors, f"{k}/weights": output.weights}
    for k, curve in enumerate(fit.curves):
        tensors |= {f"curve {k}/{group}": weights for group, weights in enumerate(curve.group_weights)}
    return digest(tensors, ascii([data.input_names, data.output_names]))


def predictions_of(validation: Validation, output: str, fit: str = SURROGATE) -> pd.DataFrame:
    """The rows of one output and fit, by run; empty if there are none."""
    table = validation.predictions
    return table[(table["output"] == output) & (table["fit"] == fit)].set_index("run")


def prediction_rows(
    name: str, fit: str, runs: Tensor, observed: Tensor, mixture: Mixture, columns: Sequence[str] | None = None
) -> pd.DataFrame:
    """Rows of `Validation.predictions` for `(m,)` runs. Observed values that are NaN get none.

    :param observed: `(m,)`, or `(m, P)` for a curve with these `columns`. The mixture has as many entries.
    """
    runs, observed = runs.repeat_interleave(observed[0].numel()), observed.flatten()
    found = runs, observed, mixture.mean, *mixture.quantiles(ENDS).T, mixture.log_density(observed)
    table = pd.DataFrame(dict(zip(COLUMNS, [name, fit, *(each.cpu().numpy() for each in found)], strict=True)))
    if columns is not None:
        table["column"] = list(columns) * (len(table) // len(columns))
    return table.dropna(subset="observed")


def joined(tables: Sequence[pd.DataFrame], names: Sequence[str]) -> pd.DataFrame:
    """One table in the order of outputs, fits and runs. A fit that missed a fold is dropped: it cannot be compared."""
    table = pd.concat(tables, ignore_index=True).sort_values("run", kind="stable")
    if "column" in table:
        table["column"] = table["column"].fillna(table["output"])
    groups, parts = dict(iter(table.groupby(["output", "fit"]))), []
    for name in names:
        own = [groups.get((name, fit), table[:0]) for fit in (SURROGATE, LINEAR, EXPENSIVE_ONLY)]
        parts += [part for part in own if len(part) == len(own[0])]
        parts.append(groups.get((name, WITH_CHEAP_RUNS), table[:0]))
    return pd.concat(parts, ignore_index=True)


def _score(group: pd.DataFrame) -> dict[str, float]:
    by_column = group["observed"].groupby(group.get("column", group["output"]))
    spread = float(np.sqrt(np.mean((group["observed"] - by_column.transform("mean")) ** 2)))
    errors = group["mean"].to_numpy() - group["observed"].to_numpy()
    rmse = float(np.sqrt(np.mean(errors**2)))
    return {
        "runs": group["run"].nunique(),
        "error": rmse / spread if (by_column.max() > by_column.min()).any() else np.nan,
        "rmse": rmse,
        "coverage": group["observed"].between(group["lower"], group["upper"]).mean(),
        "log_density": group["log_density"].mean(),
        "worst_under": max(-errors.min(), 0.0),
        "worst_over": max(errors.max(), 0.0),
    }
