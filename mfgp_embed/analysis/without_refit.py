"""An estimate of accuracy that needs no refit: each top-level run, predicted from the runs at all other designs.

At one draw of the hyperparameters and W, that prediction has a closed form. The draws have seen the run, however, so
its influence on them is estimated and taken back out.
"""

from collections.abc import Iterator
from dataclasses import replace
from functools import partial
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.conditioned import Conditioned
from mfgp_embed.analysis.folds import twins
from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, SURROGATE, Validation, fingerprint, joined, prediction_rows
from mfgp_embed.errors import DataError
from mfgp_embed.gp.blocks import EXACT_ROWS
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.curves.basis import Basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData

_FEWEST_DESIGNS = 3
# Enough for a score. A draw costs a factorisation, so a table of more than EXACT_ROWS runs gets fewer draws.
_MOST_RUNS, _MOST_COLUMNS, _MOST_DRAWS = 200, 400, 32
# The sampler sees only some of the slopes, so a factorisation of them all is costly beside the fit.
_DRAWS_WITH_SLOPES = 6
# The correction divides by one less the leverage, which a few draws give only roughly.
_MOST_LEVERAGE = 0.6


class LeaveOneOut(Validation):
    """A `Validation` whose runs the hyperparameters and W have seen. Its `folds` is `None`."""


class LeftOut(NamedTuple):
    """`(S, m, k)` predictions of k functions at m runs, by draw, on the process's scale."""

    means: Tensor
    variances: Tensor  # of the function
    noise: Tensor  # of a new run
    residuals: Tensor
    own_noise: Tensor  # what the fit gave the run, which is more for an outlier


@torch.inference_mode(False)
@torch.no_grad()
def leave_one_out(model: Fitted, *, corrected: bool = True) -> Validation:
    """Estimate the scores of `cross_validate` in a moment, without a refit. The estimate flatters.

    Each top-level run is predicted without any run at its inputs. `expensive only` is the same without the cheaper
    levels, but with the directions and hyperparameters that they taught.
    At most 200 runs, and 400 columns of a curve, are predicted. An output with fewer than three designs is left out.

    :param corrected: allow for each run's influence on the posterior's draws. A point estimate has none to correct.
    """
    fit = fit_of(model)
    tables: list[pd.DataFrame] = []
    for output in fit.outputs:
        tables += _scalar_rows(output, fit.data, corrected) if can_leave_out(output) else ()
    for curve in fit.curves:
        tables += _curve_rows(curve, fit.data, corrected) if can_leave_out(curve.overall) else ()
    if not tables:
        raise DataError(f"Leaving runs out takes top-level runs at {_FEWEST_DESIGNS} or more designs.")
    return LeaveOneOut(joined(tables, [each.name for each in fit.described]), None, fingerprint(model))


def can_leave_out(output: FittedOutput) -> bool:
    """Whether the top level has enough designs."""
    return len(output.runs.x[output.runs.levels == output.model.num_levels - 1].unique(dim=0)) >= _FEWEST_DESIGNS


def _scalar_rows(output: FittedOutput, data: TrainingData, corrected: bool) -> Iterator[pd.DataFrame]:
    few, held = _thinned(output), _held(output)
    rows, transform = data.rows_in(output.name, output.runs)[held], output.model.output(few.values)
    se = None if output.runs.se is None else output.runs.se[held]
    for fit, found in left_out(few, few.weights.unsqueeze(-1), held, se, corrected).items():
        sds = (found.variances + found.noise).sqrt()
        mixture = Mixture(found.means[..., 0], sds[..., 0], transform.at(output.model.num_levels - 1))
        yield prediction_rows(output.name, fit, rows, output.runs.y[held], mixture)


def _curve_rows(curve: FittedCurve, data: TrainingData, corrected: bool) -> Iterator[pd.DataFrame]:
    held, top, groups = _held(curve.overall), len(data.labels) - 1, []
    for group, weights in zip(curve.groups, curve.group_weights, strict=True):
        few, se = _thinned(group), weights.new_zeros(len(held))  # standard errors are added to the columns instead
        groups.append(left_out(few, weights[torch.isin(group.kept, few.kept)], held, se, corrected))
    own = data.with_outputs(data.curves[curve.name])
    rows = own.rows_with_any()
    rows = rows[own.levels[rows] == top][held - int((curve.overall.runs.levels < top).sum())]
    columns = own.y[rows].isfinite().any(0).nonzero()[:, 0]
    columns = columns[evenly_spaced(len(columns), _MOST_COLUMNS, columns.device)]
    own, names = own[rows].with_outputs(columns.tolist()), [curve.columns[k] for k in columns.tolist()]
    part = replace(curve, columns=names, basis=Basis(*(each[..., columns] for each in curve.basis)))
    for fit in groups[0]:
        found = LeftOut(*(torch.cat(each, -1) for each in zip(*(group[fit] for group in groups), strict=True)))
        variances = (found.variances + found.noise).mean(0) + found.means.var(0, correction=0)
        mixture = part.mixture_of(found.means.mean(0), variances, top, True, own.y_se)
        yield prediction_rows(curve.name, fit, rows, own.y, mixture, names)


def _thinned(output: FittedOutput) -> FittedOutput:
    most = _MOST_DRAWS if output.runs.size <= max(len(output.runs), EXACT_ROWS // 2) else _DRAWS_WITH_SLOPES
    output = replace(output, runs=replace(output.runs, exact=None))  # a run that is left out is not known
    return output.thinned(max(round(most * min(EXACT_ROWS / len(output.runs), 1) ** 2), 1))


def _held(output: FittedOutput) -> Tensor:
    top = (output.runs.levels == output.model.num_levels - 1).nonzero()[:, 0]
    return top[evenly_spaced(len(top), _MOST_RUNS, top.device)]


def left_out(
    output: FittedOutput, weights: Tensor, held: Tensor, se: Tensor | None, corrected: bool
) -> dict[str, LeftOut]:
    """By fit, the predictions of the `held` top-level runs.

    :param weights: `(S, rows, k)` K^-1 y of k functions that have the output's covariance.
    :param se: `(m,)` the standard errors that a new run's noise includes.
    """
    runs, top, done = output.runs, output.model.num_levels - 1, 0
    x = runs.x[held]
    pieces: dict[str, list[LeftOut]] = {}
    below = _below(runs.guide, x) if isinstance(runs.guide, LowerLevelPredictor) else None
    blind = output if below is None else replace(output, runs=runs.guided(partial(_unknown_below, top)))
    for batch, other in zip(output.batches(), blind.batches(), strict=True):
        own, done = weights[done : done + len(batch.weights)], done + len(batch.weights)
        whole, omitted, observed = _conditioned(batch, own, x, top, below), _at_designs(batch, x), batch.observed
        fits = {SURROGATE: whole.without(omitted)}
        if not (expensive := observed.levels == top).all():
            if below is not None:
                whole = _conditioned(other, torch.cholesky_solve(whole.values, other.factor), x, top, None)
            fits[EXPENSIVE_ONLY] = whole.given(expensive).without(omitted[:, expensive])
        rows = held if observed.values is None else observed.values[held]
        values, own_noise = whole.values[:, rows], observed.noise(batch.values).of_run[:, rows, None]
        for fit, (means, variances) in fits.items():
            noise = batch.run_noise(means[..., 0], top, se).unsqueeze(-1)
            found = torch.broadcast_tensors(means, variances.unsqueeze(-1), noise, values - means, own_noise)
            pieces.setdefault(fit, []).append(LeftOut(*found))
    by_fit = {fit: LeftOut(*map(torch.cat, zip(*own, strict=True))) for fit, own in pieces.items()}
    if not corrected or len(weights) == 1:
        return by_fit
    return {fit: without_influence(found, by_fit[SURROGATE]) for fit, found in by_fit.items()}


def without_influence(found: LeftOut, seen: LeftOut) -> LeftOut:
    """Some predictions, as they would be under draws that had not seen the run.

    The posterior is that of the other runs times N(r; 0, v), where r is the run's residual in `seen`. If r is normal
    over the draws, with the variance h v, then dividing by that factor divides its mean and its variance by 1 - h.
    The leverage h is that of a linear model. Other predictions follow by their regression on r.
    """
    centre = seen.residuals.mean(0)
    offsets = seen.residuals - centre
    spread = offsets.square().mean(0)
    leverage = (spread / (seen.variances + seen.own_noise).mean(0)).clamp_max(_MOST_LEVERAGE)
    change = centre / (1 - leverage) + offsets / (1 - leverage).sqrt() - seen.residuals
    change = change * ((offsets * found.residuals).mean(0) / spread).where(spread > 0, 0.0)
    return found._replace(means=found.means - change, residuals=found.residuals + change)


def _conditioned(process: Predictive, weights: Tensor, x: Tensor, level: int, below: Tensor | None) -> Conditioned:
    points = process.embed(x, level, below)
    return Conditioned(process.factor, weights, process.with_runs(points), process.between(points, points, diag=True))


def _at_designs(process: Predictive, x: Tensor) -> Tensor:
    """`(m, rows)` whether a row is the value or a slope of a run at a point, in the inputs that its level has."""
    model, runs = process.model, process.runs
    has = x.new_ones(model.num_levels, 1) if model.known is None else model.known
    return twins(model.inputs.affine(x), model.inputs.affine(runs.x), runs.levels, has)[:, process.observed.owners]


def _unknown_below(count: int, x: Tensor) -> Tensor:
    """What a nonlinear link would know of the levels below without any of their runs: a mean of 0 and an sd of 1."""
    return x.new_tensor([0.0, 1.0]).expand(count, len(x), 2)


def _below(guide: LowerLevelPredictor, x: Tensor) -> Tensor:
    """What a nonlinear link would know of the levels below, had they not been run at these points."""
    found = []
    for level, process in enumerate(guide.processes):
        whole = _conditioned(process, process.weights.unsqueeze(-1), x, level, None)
        means, variances = whole.without(_at_designs(process, x))
        found.append(torch.stack([means[:, 0], variances.sqrt()], -1))
    return torch.stack(found)
