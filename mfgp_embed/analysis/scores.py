"""Predictions of runs that a fit has not seen, and the scores that follow from them."""

from dataclasses import dataclass
from functools import cached_property

import numpy as np
import pandas as pd

from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.formats.format_1 import file_order
from mfgp_embed.tensor_files import digest

SURROGATE, LINEAR, EXPENSIVE_ONLY = "surrogate", "linear", "expensive only"
COLUMNS = ("output", "fit", "run", "observed", "mean", "lower", "upper", "log_density")


@dataclass(frozen=True, eq=False)
class Validation:
    """How well a model, and simpler fits beside it, predict top-level runs that they have not seen.

    :param predictions: a row for each `output`, `fit` and `run`: the `observed` value, the predicted `mean`, the
        `lower` and `upper` ends of the 95% interval for a new run, and the observed value's `log_density`.
    :param folds: of the cross-validation; `None` for held-out runs.
    :param fingerprint: identifies the model that was validated.
    """

    predictions: pd.DataFrame
    folds: int | None
    fingerprint: str

    @cached_property
    def scores(self) -> pd.DataFrame:
        """By (output, fit): `runs`, `error` (RMSE over the observed values' sd), `rmse`, `coverage`, `log_density`."""
        rows = {key: _score(group) for key, group in self.predictions.groupby(["output", "fit"], sort=False)}
        return pd.DataFrame(list(rows.values()), pd.MultiIndex.from_tuples(list(rows), names=["output", "fit"]))


def fingerprint(model: MultiFidelityGP) -> str:
    """The same for a model and for its saved copy, in any release, and different for any other fit."""
    data = model._state.data
    tensors = {"x": data.x, "y": data.y, "levels": data.levels}
    for k, output in enumerate(model._state.outputs):
        vectors = output.draws.vectors[..., file_order(output.model)]
        tensors |= {f"{k}/vectors": vectors, f"{k}/weights": output.weights}
    return digest(tensors, ascii([data.input_names, data.output_names]))


def predictions_of(validation: Validation, output: str, fit: str = SURROGATE) -> pd.DataFrame:
    """The rows of one output and fit, by run; empty if there are none."""
    table = validation.predictions
    return table[(table["output"] == output) & (table["fit"] == fit)].set_index("run")


def _score(group: pd.DataFrame) -> dict[str, float]:
    observed = group["observed"].to_numpy()
    rmse = float(np.sqrt(np.mean((group["mean"].to_numpy() - observed) ** 2)))
    return {
        "runs": len(group),
        "error": rmse / observed.std() if np.ptp(observed) else np.nan,
        "rmse": rmse,
        "coverage": group["observed"].between(group["lower"], group["upper"]).mean(),
        "log_density": group["log_density"].mean(),
    }
