"""Whether a model can be trusted: its predictions of held-out runs, or of each fold of its own expensive runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.baselines import linear_fit, refit, refit_top_level
from mfgp_embed.analysis.folds import assign_folds
from mfgp_embed.analysis.intervals import whole_number
from mfgp_embed.analysis.scores import (
    EXPENSIVE_ONLY,
    LINEAR,
    SURROGATE,
    Validation,
    fingerprint,
    joined,
    prediction_rows,
)
from mfgp_embed.data import arrays
from mfgp_embed.data.levels import index_levels
from mfgp_embed.data.names import listed
from mfgp_embed.errors import ConvergenceWarning, DataError, DataWarning, did_you_mean
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.training_data import TrainingData

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_VALUES_AT_A_TIME = 2**20


def validate(
    model: MultiFidelityGP,
    X: "ArrayLike",
    y: "ArrayLike",
    fidelity: "ArrayLike | None" = None,
    *,
    y_se: "ArrayLike | None" = None,
    expensive_only: bool = True,
    n_jobs: int | None = None,
) -> Validation:
    """Score the model on held-out runs of the top level, beside a linear fit and a fit to the expensive runs alone.

    :param fidelity: the runs' labels. Only those of the top level are used; without it, all count as such.
    :param y_se: the runs' standard errors, as for `predict`.
    :param expensive_only: make that last fit, which is the only slow step. A model of one level has none.
    :param n_jobs: for that fit; by default the model's own.
    """
    state = _state(model, n_jobs)
    data, outputs = state.data, model.fit_.columns
    arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se)
    x, read, top = _held_out_points(model, X, fidelity)
    rows = len(read)
    truth = x.new_tensor(np.where(top[:, None], _observed(y, rows, model), np.nan)[read])
    se = None if y_se is None else x.new_tensor(arrays.read_standard_errors(y_se, rows, data.output_names)[read])
    for name, columns in outputs.items():
        if not truth[:, columns].isfinite().any():
            raise DataError(f"No top-level run has a value of {name!r}, so there is nothing to validate against.")
    _warn_if_seen(data, x[truth.isfinite().any(1)])
    with _refitting():
        alone = refit_top_level(state, data) if expensive_only else None
    tables = _predict(state, alone, outputs, x, truth, se, data.levels.new_tensor(np.flatnonzero(read)))
    return Validation(joined(tables, list(outputs)), None, fingerprint(model))


def cross_validate(
    model: MultiFidelityGP,
    folds: int = 5,
    *,
    expensive_only: bool = True,
    n_jobs: int | None = None,
    random_state: int = 0,
    on_fold: Callable[[int], None] | None = None,
) -> Validation:
    """Score the model's settings on each fold of its top-level runs in turn, after a whole new fit to the rest.

    Every run at the inputs of a held-out one, a repeat or a cheaper run, is left out too, since a new point has none.
    Only the inputs that all levels have are compared.

    :param expensive_only: also fit each fold's expensive runs alone, to show whether the cheap ones help.
    :param n_jobs: for the fits; by default the model's own.
    :param random_state: deals the runs into folds.
    :param on_fold: called with a fold's number, from 1, as it begins.
    """
    state = _state(model, n_jobs)
    data, outputs, folds = state.data, model.fit_.columns, whole_number(folds, "folds", 2)
    top = (data.levels == model.fit_.top) & data.y.isfinite().any(1)
    fold_of = _deal(data, outputs, top, folds, whole_number(random_state, "random_state", 0))
    tables = []
    with _refitting():
        for fold in range(folds):
            if on_fold is not None:
                on_fold(fold + 1)
            rest, rows = data[fold_of != fold], (top & (fold_of == fold)).nonzero()[:, 0]
            alone, held = refit_top_level(state, rest) if expensive_only else None, data[rows]
            tables += _predict(refit(state, rest), alone, outputs, held.x, held.y, held.y_se, rows)
    return Validation(joined(tables, list(outputs)), folds, fingerprint(model))


def _held_out_points(model: MultiFidelityGP, X: Any, fidelity: Any) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The coded inputs, and masks of the rows that they come from and of the top level's rows."""

    def at_top(rows: int) -> np.ndarray:
        if fidelity is None:
            return np.ones(rows, bool)
        return index_levels(arrays.read_labels(fidelity, rows), model.levels_) == model.fit_.top

    if model.fit_.data.lacks is None:
        x = model.fit_.points(X)
        return x, np.ones(len(x), bool), at_top(len(x))
    # Cheaper runs are not scored, and may lack inputs that the top level needs.
    X = X if isinstance(X, pd.DataFrame | Tensor) else np.asarray(X)
    top = at_top(len(X))
    return model.fit_.points(X[top]), top, top


def _state(model: MultiFidelityGP, n_jobs: int | None) -> Fit:
    """The fit, with the settings for fitting again. A loaded model has no scheduler, whatever its file says."""
    state = model.fit_
    where = {"scheduler": model.scheduler, "n_jobs": (model.n_jobs or 1) if n_jobs is None else n_jobs}
    return replace(state, settings=ModelSettings.check(state.settings.model_dump() | where))


def _observed(y: "ArrayLike", rows: int, model: MultiFidelityGP) -> np.ndarray:
    """A table needs only some of a curve's columns, since its level may have a grid of its own."""
    names = model.output_names_
    if isinstance(y, pd.DataFrame):
        table = y.rename(columns=str)
        if all(any(names[column] in table for column in own) for own in model.fit_.columns.values()):
            table = table.loc[:, table.columns.isin(names)]
            y = table.reindex(columns=names) if table.columns.is_unique else table
    truth = arrays.read_outputs(y, rows)[0]
    made_up = names in (["y"], [f"y{k}" for k in range(len(names))])
    if truth.named and not made_up and (missing := [name for name in names if name not in truth.names]):
        raise DataError(f"y lacks the output {listed(missing)}.{did_you_mean(missing[0], truth.names)}")
    if truth.values.shape[1] != len(names):
        raise DataError(f"y has {truth.values.shape[1]} outputs, but the model has {len(names)}: {listed(names)}.")
    return truth.values


def _warn_if_seen(data: TrainingData, x: Tensor) -> None:
    has = slice(None) if data.lacks is None else ~data.lacks[-1]
    known = set(map(tuple, data.x[data.levels == len(data.labels) - 1][:, has].tolist()))
    if seen := sum(tuple(row) in known for row in x[:, has].tolist()):
        message = f"{seen:,} of the {len(x):,} held-out runs have the inputs of a training run, so the scores flatter."
        warnings.warn(message, DataWarning, stacklevel=3)


def _deal(data: TrainingData, outputs: dict[str, list[int]], top: Tensor, folds: int, seed: int) -> Tensor:
    """Each run's fold, or -1 if no top-level run shares its inputs."""
    lacking = np.zeros(data.x.shape[1], bool) if data.lacks is None else data.lacks.any(0).cpu().numpy()
    fold_of = data.levels.new_tensor(assign_folds(data.x.cpu().numpy(), lacking, top.cpu().numpy(), folds, seed))
    for name, columns in outputs.items():
        if len(fold_of[top & data.y[:, columns].isfinite().any(1)].unique()) < 2:
            raise DataError(f"The top-level runs of {name!r} are too few to cross-validate. Use held-out runs instead.")
    return fold_of


@contextmanager
def _refitting() -> Iterator[None]:
    """Give one warning for all refits whose chains fell short, and none about data that the first fit has seen."""
    with warnings.catch_warnings(record=True) as caught, torch.inference_mode(False):
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        yield
    short = [each.message for each in caught if each.category is ConvergenceWarning]
    for other in (each for each in caught if each.category is not ConvergenceWarning):
        warnings.warn(other.message, stacklevel=4)
    if short:
        message = f"{len(short)} of the validation's own fits fell short. The first: {short[0]}"
        warnings.warn(message, ConvergenceWarning, stacklevel=4)


@torch.inference_mode(False)
def _predict(
    state: Fit,
    alone: Fit | None,
    outputs: dict[str, list[int]],
    x: Tensor,
    y: Tensor,
    se: Tensor | None,
    runs: Tensor,
) -> list[pd.DataFrame]:
    """The rows of every output and fit, for runs with these numbers."""
    data, tables = state.data, []
    others = {} if alone is None else alone.by_name
    for name, output in state.by_name.items():
        fits = {SURROGATE: partial(output.mixture, level=len(data.labels) - 1, noise=True)}
        if (linear := linear_fit(output, data)) is not None:
            fits[LINEAR] = partial(linear)
        if name in others:
            fits[EXPENSIVE_ONLY] = partial(others[name].mixture, level=0, noise=True)
        columns, names = outputs[name], output.columns if isinstance(output, FittedCurve) else None
        known, own = y[:, columns].isfinite().any(1).nonzero()[:, 0], columns if names else columns[0]
        for rows in known.split(max(_VALUES_AT_A_TIME // len(columns), 1)) if len(known) else ():
            for fit, predict in fits.items():
                mixture = predict(x[rows], se=None if se is None else se[rows][:, own])
                tables.append(prediction_rows(name, fit, runs[rows], y[rows][:, own], mixture, names))
    return tables
