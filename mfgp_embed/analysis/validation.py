"""Whether a model can be trusted: its predictions of held-out runs, or of each fold of its own expensive runs."""

import warnings
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from dataclasses import replace
from functools import partial
from typing import Any

import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis import scores
from mfgp_embed.analysis.baselines import FEWEST_RUNS, linear_fit, refit, refit_top_level
from mfgp_embed.analysis.folds import assign_folds, twins
from mfgp_embed.analysis.scores import Validation, fingerprint, joined, prediction_rows
from mfgp_embed.data.arrays import warn_if_misaligned, whole_number
from mfgp_embed.errors import ConvergenceWarning, DataError, DataWarning, warn
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.training_data import TrainingData

_VALUES_AT_A_TIME = 2**20
# A refit without the held-out designs' cheap runs loses at most this share of the cheap runs, so that it still
# resembles the model.
_MOST_LEFT_OUT = 1 / 3


def validate(
    model: Fitted,
    X: Any,
    y: Any,
    fidelity: Any = None,
    *,
    y_se: Any = None,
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
    warn_if_misaligned(X=X, y=y, fidelity=fidelity, y_se=y_se)
    data, held = fit.data, fit.held_out(X, y, fidelity)
    held = replace(held, y_se=fit.standard_errors(y_se, len(held.x)))
    known, refitted, left_out = _new_designs(data, held)
    with _refitting():
        alone = refit_top_level(fit, data) if expensive_only else None
        tables = list(_predict(fit, alone, held, ~known))
        if refitted.any():
            if on_refit is not None:
                on_refit()
            tables += _predict(refit(fit, data[~left_out]), alone, held, refitted)
        given = [own for own in _predict(fit, None, held, known) if (own["fit"] == scores.SURROGATE).all()]
    tables += [own.assign(fit=scores.WITH_CHEAP_RUNS) for own in given]
    return Validation(joined(tables, list(fit.columns)), None, fingerprint(fit))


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
    data, folds, seed = fit.data, whole_number(folds, "folds", 2), whole_number(random_state, "random_state", 0)
    top, scaled = (data.levels == fit.top) & data.y.isfinite().any(1), data.input_scaling(data.x)
    x, lacking, can_be_held = (each.cpu().numpy() for each in (data.x, ~data.has.all(0), top))
    fold_of = data.levels.new_tensor(assign_folds(x, lacking, can_be_held, folds, seed))
    for name, columns in fit.columns.items():
        if len(fold_of[top & data.y[:, columns].isfinite().any(1)].unique()) < 2:
            raise DataError(f"The top-level runs of {name!r} are too few to cross-validate. Use held-out runs instead.")
    tables: list[pd.DataFrame] = []
    with _refitting():
        for fold in range(folds):
            if on_fold is not None:
                on_fold(fold + 1)
            held = top & (fold_of == fold)  # Levels may round a design differently, which the folds do not see.
            rest = data[(fold_of != fold) & ~twins(scaled[held], scaled, data.levels, data.has).any(0)]
            alone = refit_top_level(fit, rest) if expensive_only else None
            tables += _predict(refit(fit, rest), alone, data, held)
    return Validation(joined(tables, list(fit.columns)), folds, fingerprint(fit))


def _for_refitting(model: Fitted, n_jobs: int | None) -> Fit:
    """The fit, with the workers that its estimator names now."""
    fit = fit_of(model)
    owner: Any = fit.settings if model is fit else model
    where = {"scheduler": owner.scheduler, "n_jobs": (owner.n_jobs or 1) if n_jobs is None else n_jobs}
    return replace(fit, settings=ModelSettings.check(fit.settings.model_dump() | where))


def _new_designs(data: TrainingData, held: TrainingData) -> tuple[Tensor, Tensor, Tensor]:
    """Masks of the held-out runs that have cheap runs, of those among them that a refit should predict, and of the
    runs that it must leave out."""
    scored, top = held.y.isfinite().any(1), data.levels == len(data.labels) - 1
    same = twins(data.input_scaling(held.x), data.input_scaling(data.x), data.levels, data.has)
    same &= scored[:, None] & data.y.isfinite().any(1)
    seen = same[:, top].any(1)
    if seen.any():
        count = f"{seen.sum():,} of the {scored.sum():,}"
        warn(f"{count} held-out runs have the inputs of a training run, so the scores flatter.")
    known = same.any(1) & ~seen
    lost = same[known].cummax(0).values.sum(1)  # by leaving out the first so many
    affordable, refitted = lost <= max(_MOST_LEFT_OUT * (~top).sum(), lost[:1].sum()), torch.zeros_like(known)
    if affordable.sum() > (scored & ~known).sum():
        refitted[known] = affordable
    return known, refitted, same[refitted].any(0)


@contextmanager
def _refitting() -> Iterator[None]:
    """Give one warning for all refits whose chains fell short, and none about data that the first fit has seen."""
    with warnings.catch_warnings(record=True) as caught, torch.inference_mode(False):
        warnings.simplefilter("always", ConvergenceWarning)
        warnings.simplefilter("ignore", DataWarning)
        yield
    for other in (each for each in caught if each.category is not ConvergenceWarning):
        warnings.warn(other.message, stacklevel=4)
    if short := [each.message for each in caught if each.category is ConvergenceWarning]:
        warn(f"{len(short)} of the validation's own fits fell short. The first: {short[0]}", ConvergenceWarning)


def _predict(fit: Fit, alone: Fit | None, held: TrainingData, wanted: Tensor) -> Iterator[pd.DataFrame]:
    """The rows of every output at a mask of some runs, by the fit and by the simpler ones."""
    for name, output in fit.by_name.items():
        columns, names = fit.columns[name], getattr(output, "columns", None)
        known, own = (wanted & held.y[:, columns].isfinite().any(1)).nonzero()[:, 0], columns if names else columns[0]
        fits: dict[str, Any] = {scores.SURROGATE: partial(output.mixture, level=fit.top, noise=True)}
        if (fit.output(name, or_curve=True).runs.levels == fit.top).sum() >= FEWEST_RUNS:
            fits[scores.LINEAR] = partial(linear_fit, output, fit.data)
        if alone is not None and name in alone.by_name:
            fits[scores.EXPENSIVE_ONLY] = partial(alone.by_name[name].mixture, level=0, noise=True)
        for rows in known.split(max(_VALUES_AT_A_TIME // len(columns), 1)) if len(known) else ():
            for kind, predict in fits.items():
                mixture = predict(held.x[rows], se=None if held.y_se is None else held.y_se[rows][:, own])
                yield prediction_rows(name, kind, rows, held.y[rows][:, own], mixture, names)
