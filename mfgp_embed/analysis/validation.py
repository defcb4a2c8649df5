"""Whether a model can be trusted: its predictions of held-out runs, or of each fold of its own expensive runs."""

import warnings
from collections.abc import Callable, Iterator, Sequence
from contextlib import contextmanager
from typing import TYPE_CHECKING

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.baselines import linear_fit, refit, refit_top_level, with_rows
from mfgp_embed.analysis.folds import assign_folds
from mfgp_embed.analysis.intervals import ENDS, whole_number
from mfgp_embed.analysis.scores import COLUMNS, EXPENSIVE_ONLY, LINEAR, SURROGATE, Validation, fingerprint
from mfgp_embed.errors import ConvergenceWarning, DataError, DataWarning, did_you_mean
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate import arrays
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.formats.storage import Saved
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData
from mfgp_embed.tables.levels import index_levels
from mfgp_embed.tables.names import listed

if TYPE_CHECKING:
    from numpy.typing import ArrayLike


def validate(
    model: MultiFidelityGP,
    X: "ArrayLike",
    y: "ArrayLike",
    fidelity: "ArrayLike | None" = None,
    *,
    expensive_only: bool = True,
    n_jobs: int | None = None,
) -> Validation:
    """Score the model on held-out runs of the top level, beside a linear fit and a fit to the expensive runs alone.

    :param fidelity: the runs' labels. Only those of the top level are used; without it, all count as such.
    :param expensive_only: make that last fit, which is the only slow step. A model of one level has none.
    :param n_jobs: for that fit; by default the model's own.
    """
    state, x = _state(model, n_jobs), model._points(X)
    arrays.warn_if_misaligned(X=X, y=y, fidelity=fidelity)
    truth = x.new_tensor(_observed(y, len(x), model.output_names_))
    if fidelity is not None:
        levels = index_levels(arrays.read_labels(fidelity, len(x)), model.levels_)
        truth[torch.tensor(levels != model._level(None), device=x.device)] = torch.nan
    for name, known in zip(model.output_names_, truth.isfinite().any(0).tolist(), strict=True):
        if not known:
            raise DataError(f"No top-level run has a value of {name!r}, so there is nothing to validate against.")
    _warn_if_seen(state.data, x[truth.isfinite().any(1)])
    with _refitting():
        alone = refit_top_level(state, state.data) if expensive_only else []
    tables = _predict(state.outputs, alone, x, truth, torch.arange(len(x), device=x.device))
    return Validation(_join(tables, model.output_names_), None, fingerprint(model))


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

    :param expensive_only: also fit each fold's expensive runs alone, to show whether the cheap ones help.
    :param n_jobs: for the fits; by default the model's own.
    :param random_state: deals the runs into folds.
    :param on_fold: called with a fold's number, from 1, as it begins.
    """
    state = _state(model, n_jobs)
    data, folds = state.data, whole_number(folds, "folds", 2)
    top = (data.levels == model._level(None)) & data.y.isfinite().any(1)
    fold_of = _deal(data, top, folds, whole_number(random_state, "random_state", 0))
    tables = []
    with _refitting():
        for fold in range(folds):
            if on_fold is not None:
                on_fold(fold + 1)
            rest, held = with_rows(data, fold_of != fold), (top & (fold_of == fold)).nonzero()[:, 0]
            alone = refit_top_level(state, rest) if expensive_only else []
            tables += _predict(refit(state, rest), alone, data.x[held], data.y[held], held)
    return Validation(_join(tables, data.output_names), folds, fingerprint(model))


def _state(model: MultiFidelityGP, n_jobs: int | None) -> Saved:
    """The fit, with the settings for fitting again. A loaded model has no scheduler, whatever its file says."""
    state = model._state
    where = {"scheduler": model.scheduler, "n_jobs": (model.n_jobs or 1) if n_jobs is None else n_jobs}
    return state._replace(settings=ModelSettings.check(state.settings.model_dump() | where))


def _observed(y: "ArrayLike", rows: int, names: list[str]) -> np.ndarray:
    if isinstance(y, pd.DataFrame) and set(names) <= set(map(str, y.columns)):
        y = y.rename(columns=str)[names]
    truth = arrays.read_outputs(y, rows)[0]
    made_up = names in (["y"], [f"y{k}" for k in range(len(names))])
    if truth.named and not made_up and (missing := [name for name in names if name not in truth.names]):
        raise DataError(f"y lacks the output {listed(missing)}.{did_you_mean(missing[0], truth.names)}")
    if truth.values.shape[1] != len(names):
        raise DataError(f"y has {truth.values.shape[1]} outputs, but the model has {len(names)}: {listed(names)}.")
    return truth.values


def _warn_if_seen(data: TrainingData, x: Tensor) -> None:
    known = set(map(tuple, data.x[data.levels == len(data.labels) - 1].tolist()))
    if seen := sum(tuple(row) in known for row in x.tolist()):
        message = f"{seen:,} of the {len(x):,} held-out runs have the inputs of a training run, so the scores flatter."
        warnings.warn(message, DataWarning, stacklevel=3)


def _deal(data: TrainingData, top: Tensor, folds: int, seed: int) -> Tensor:
    """Each run's fold, or -1 if no top-level run shares its inputs."""
    fold_of = data.levels.new_tensor(assign_folds(data.x.cpu().numpy(), top.cpu().numpy(), folds, seed))
    for name, known in zip(data.output_names, data.y.isfinite().T, strict=True):
        if len(fold_of[top & known].unique()) < 2:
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
    outputs: Sequence[FittedOutput], alone: Sequence[FittedOutput], x: Tensor, y: Tensor, runs: Tensor
) -> list[pd.DataFrame]:
    tables = []
    for output, column in zip(outputs, y.T, strict=True):
        known = column.isfinite()
        if not known.any():
            continue
        fits: dict[str, Mixture] = {SURROGATE: output.mixture(x[known], output.model.num_levels - 1, True)}
        if (linear := linear_fit(output, x[known])) is not None:
            fits[LINEAR] = linear
        for each in alone:
            if each.name == output.name:
                fits[EXPENSIVE_ONLY] = each.mixture(x[known], 0, True)
        for fit, mixture in fits.items():
            observed = column[known]
            found = runs[known], observed, mixture.mean, *mixture.quantiles(ENDS).T, mixture.log_density(observed)
            cells = [output.name, fit, *(each.cpu().numpy() for each in found)]
            tables.append(pd.DataFrame(dict(zip(COLUMNS, cells, strict=True))))
    return tables


def _join(tables: list[pd.DataFrame], names: list[str]) -> pd.DataFrame:
    """One table in the order of outputs, fits and runs. A fit that missed a fold is dropped: it cannot be compared."""
    table = pd.concat(tables).sort_values("run")
    parts = []
    for name in names:
        own = [table[(table["output"] == name) & (table["fit"] == fit)] for fit in (SURROGATE, LINEAR, EXPENSIVE_ONLY)]
        parts += [part for part in own if len(part) == len(own[0])]
    return pd.concat(parts, ignore_index=True)
