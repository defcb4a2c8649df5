"""Whether a model can be trusted: its predictions of held-out runs, or of each fold of its own expensive runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.baselines import linear_fit, refit, refit_top_level
from mfgp_embed.analysis.folds import assign_folds
from mfgp_embed.analysis.scores import (
    EXPENSIVE_ONLY,
    LINEAR,
    SURROGATE,
    WITH_CHEAP_RUNS,
    Validation,
    fingerprint,
    joined,
    prediction_rows,
)
from mfgp_embed.data import arrays
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.levels import index_levels
from mfgp_embed.data.names import listed
from mfgp_embed.errors import ConvergenceWarning, DataError, DataWarning, did_you_mean, warn
from mfgp_embed.model.terms.nugget import same_design
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.training_data import TrainingData

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_VALUES_AT_A_TIME = 2**20
# A refit without the held-out designs' cheap runs loses at most this share of the cheap runs, so that it still
# resembles the model.
_MOST_LEFT_OUT = 1 / 3


class _HeldOut(NamedTuple):
    """Top-level runs to predict, with the numbers by which the user knows them."""

    x: Tensor
    y: Tensor
    se: Tensor | None
    numbers: Tensor

    def rows(self, mask: Tensor) -> "_HeldOut":
        return _HeldOut(self.x[mask], self.y[mask], None if self.se is None else self.se[mask], self.numbers[mask])


def validate(
    model: Fitted,
    X: "ArrayLike",
    y: "ArrayLike",
    fidelity: "ArrayLike | None" = None,
    *,
    y_se: "ArrayLike | None" = None,
    expensive_only: bool = True,
    n_jobs: int | None = None,
    on_refit: Callable[[], None] | None = None,
) -> Validation:
    """Score the model on held-out runs of the top level, beside a linear fit and a fit to the expensive runs alone.

    The scores are those at new designs. Held-out runs whose designs have cheap runs in the model are scored apart, as
    `given cheap runs`. If they are the greater part, one more fit, without those cheap runs, predicts them as new.

    :param fidelity: the runs' labels. Only those of the top level are used; without it, all count as such.
    :param y_se: the runs' standard errors, as for `predict`.
    :param expensive_only: make the fit to the expensive runs alone. A model of one level has none.
    :param n_jobs: for the fits; by default the model's own.
    :param on_refit: called as the fit without the cheap runs begins.
    """
    fit = _for_refitting(model, n_jobs)
    data, outputs = fit.data, fit.columns
    arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se)
    x, read, top = _held_out_points(fit, X, fidelity)
    rows = len(read)
    truth = x.new_tensor(np.where(top[:, None], _observed(y, rows, fit), np.nan)[read])
    se = None if y_se is None else x.new_tensor(arrays.read_standard_errors(y_se, rows, data.output_names)[read])
    for name, columns in outputs.items():
        if not truth[:, columns].isfinite().any():
            raise DataError(f"No top-level run has a value of {name!r}, so there is nothing to validate against.")
    scored = truth.isfinite().any(1)
    numbers = data.levels.new_tensor(np.flatnonzero(read))
    held = _HeldOut(x, truth, se, numbers).rows(scored)
    known, refitted, left_out = _new_designs(data, held.x)
    with _refitting():
        alone = refit_top_level(fit, data) if expensive_only else None
        tables = _predict(fit, alone, held.rows(~known))
        if refitted.any():
            if on_refit is not None:
                on_refit()
            tables += _predict(refit(fit, data[~left_out]), alone, held.rows(refitted))
    given = _predict(fit, None, held.rows(known))
    tables += [table.assign(fit=WITH_CHEAP_RUNS) for table in given if (table["fit"] == SURROGATE).all()]
    return Validation(joined(tables, list(outputs)), None, fingerprint(fit))


def cross_validate(
    model: Fitted,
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
    fit = _for_refitting(model, n_jobs)
    data, outputs, folds = fit.data, fit.columns, whole_number(folds, "folds", 2)
    top = (data.levels == fit.top) & data.y.isfinite().any(1)
    fold_of = _deal(data, outputs, top, folds, whole_number(random_state, "random_state", 0))
    tables = []
    with _refitting():
        for fold in range(folds):
            if on_fold is not None:
                on_fold(fold + 1)
            rest, rows = data[fold_of != fold], (top & (fold_of == fold)).nonzero()[:, 0]
            alone, held = refit_top_level(fit, rest) if expensive_only else None, data[rows]
            tables += _predict(refit(fit, rest), alone, _HeldOut(held.x, held.y, held.y_se, rows))
    return Validation(joined(tables, list(outputs)), folds, fingerprint(fit))


def _held_out_points(fit: Fit, X: Any, fidelity: Any) -> tuple[Tensor, np.ndarray, np.ndarray]:
    """The coded inputs, and masks of the rows that they come from and of the top level's rows."""

    def at_top(rows: int) -> np.ndarray:
        if fidelity is None:
            return np.ones(rows, bool)
        return index_levels(arrays.read_labels(fidelity, rows), fit.data.labels) == fit.top

    if fit.data.lacks is None:
        x = fit.points(X)
        return x, np.ones(len(x), bool), at_top(len(x))
    # Cheaper runs are not scored, and may lack inputs that the top level needs.
    X = X if isinstance(X, pd.DataFrame | Tensor) else np.asarray(X)
    top = at_top(len(X))
    return fit.points(X[top]), top, top


def _for_refitting(model: Fitted, n_jobs: int | None) -> Fit:
    """The fit, with the workers that its estimator names now."""
    fit = fit_of(model)
    owner: Any = fit.settings if model is fit else model
    where = {"scheduler": owner.scheduler, "n_jobs": (owner.n_jobs or 1) if n_jobs is None else n_jobs}
    return replace(fit, settings=ModelSettings.check(fit.settings.model_dump() | where))


def _observed(y: "ArrayLike", rows: int, fit: Fit) -> np.ndarray:
    """A table needs only some of a curve's columns, since its level may have a grid of its own."""
    names = fit.data.output_names
    if isinstance(y, pd.DataFrame):
        table = y.rename(columns=str)
        if all(any(names[column] in table for column in own) for own in fit.columns.values()):
            table = table.loc[:, table.columns.isin(names)]
            y = table.reindex(columns=names) if table.columns.is_unique else table
    truth = arrays.read_outputs(y, rows)[0]
    made_up = names in (["y"], [f"y{k}" for k in range(len(names))])
    if truth.named and not made_up and (missing := [name for name in names if name not in truth.names]):
        raise DataError(f"y lacks the output {listed(missing)}.{did_you_mean(missing[0], truth.names)}")
    if truth.values.shape[1] != len(names):
        raise DataError(f"y has {truth.values.shape[1]} outputs, but the model has {len(names)}: {listed(names)}.")
    return truth.values


def _twins(data: TrainingData, x: Tensor) -> Tensor:
    """`(m, n)` whether a run is at a point's design, in the inputs that both its level and the top one have."""
    has = torch.ones(len(data.labels), 1).to(x) if data.lacks is None else ~data.lacks * ~data.lacks[-1]
    points, runs = data.input_scaling(x), data.input_scaling(data.x)
    same = x.new_zeros(len(x), len(runs), dtype=torch.bool)
    for level, own in enumerate(has):
        same[:, data.levels == level] = same_design(points * own, runs[data.levels == level] * own)
    return same & data.y.isfinite().any(1)


def _new_designs(data: TrainingData, x: Tensor) -> tuple[Tensor, Tensor, Tensor]:
    """Masks of the held-out points that have cheap runs, of those among them that a refit should predict, and of the
    runs that it must leave out."""
    twins, top = _twins(data, x), data.levels == len(data.labels) - 1
    seen = twins[:, top].any(1)
    if seen.any():
        message = f"{seen.sum():,} of the {len(x):,} held-out runs have the inputs of a training run"
        warn(f"{message}, so the scores flatter.")
    known = twins.any(1) & ~seen
    lost = twins[known].cummax(0).values.sum(1)  # by leaving out the first so many
    affordable, refitted = lost <= max(_MOST_LEFT_OUT * (~top).sum(), lost[:1].sum()), torch.zeros_like(known)
    if affordable.sum() > (~known).sum():
        refitted[known] = affordable
    return known, refitted, twins[refitted].any(0)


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
        warn(message, ConvergenceWarning)


@torch.inference_mode(False)
def _predict(fit: Fit, alone: Fit | None, held: _HeldOut) -> list[pd.DataFrame]:
    """The rows of every output, by the fit and by the simpler ones."""
    (x, y, se, runs), data, tables = held, fit.data, []
    others = {} if alone is None else alone.by_name
    for name, output in fit.by_name.items() if len(x) else ():
        fits = {SURROGATE: partial(output.mixture, level=len(data.labels) - 1, noise=True)}
        if (linear := linear_fit(output, data)) is not None:
            fits[LINEAR] = partial(linear)
        if name in others:
            fits[EXPENSIVE_ONLY] = partial(others[name].mixture, level=0, noise=True)
        columns, names = fit.columns[name], output.columns if isinstance(output, FittedCurve) else None
        known, own = y[:, columns].isfinite().any(1).nonzero()[:, 0], columns if names else columns[0]
        for rows in known.split(max(_VALUES_AT_A_TIME // len(columns), 1)) if len(known) else ():
            for kind, predict in fits.items():
                mixture = predict(x[rows], se=None if se is None else se[rows][:, own])
                tables.append(prediction_rows(name, kind, runs[rows], y[rows][:, own], mixture, names))
    return tables
