"""An estimate of accuracy that needs no refit: each top-level run, predicted from the runs at all other designs.

At one draw of the hyperparameters and W, that prediction has a closed form. The draws have seen the run, however, so
its influence on them is estimated and taken back out.
"""

from collections.abc import Iterator
from dataclasses import replace
from typing import NamedTuple

import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.folds import twins
from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, SURROGATE, Validation, fingerprint, joined, prediction_rows
from mfgp_embed.errors import DataError
from mfgp_embed.gp.blocks import EXACT_ROWS
from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.predictive import Predictive, draws_at_a_time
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
    residuals: Tensor
    noise: Tensor  # of a new run
    own_noise: Tensor  # what the fit gave the run, which is more for an outlier


@torch.inference_mode(False)
@torch.no_grad()
def leave_one_out(model: Fitted, *, corrected: bool = True) -> Validation:
    """Estimate the scores of `cross_validate` in a moment, without a refit. The estimate can flatter.

    Each top-level run is predicted without any run at its inputs. `expensive only` is the same without the cheaper
    levels, but with the directions and hyperparameters that they taught.
    At most 200 runs, and 400 columns of a curve, are predicted. An output with fewer than three designs is left out.

    :param corrected: allow for each run's influence on the posterior's draws. A point estimate has none to correct.
    """
    fit = fit_of(model)
    tables = [own for each in fit.outputs if can_leave_out(each) for own in _scalar_rows(each, fit.data, corrected)]
    tables += [own for c in fit.curves if can_leave_out(c.overall) for own in _curve_rows(c, fit.data, corrected)]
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
    for fit, found in _left_out(few, few.weights.unsqueeze(-1), held, se, corrected).items():
        sds = (found.variances + found.noise).sqrt()
        mixture = Mixture(found.means[..., 0], sds[..., 0], transform.at(output.model.num_levels - 1))
        yield prediction_rows(output.name, fit, rows, output.runs.y[held], mixture)


def _curve_rows(curve: FittedCurve, data: TrainingData, corrected: bool) -> Iterator[pd.DataFrame]:
    held, top, groups = _held(curve.overall), len(data.labels) - 1, []
    for group, weights in zip(curve.groups, curve.group_weights, strict=True):
        few, se = _thinned(group), weights.new_zeros(len(held))  # standard errors are added to the columns instead
        groups.append(_left_out(few, weights[torch.isin(group.kept, few.kept)], held, se, corrected))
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


def _left_out(
    output: FittedOutput, weights: Tensor, held: Tensor, se: Tensor | None, corrected: bool
) -> dict[str, LeftOut]:
    """By fit, the predictions of the `held` top-level runs.

    :param weights: `(S, rows, k)` K^-1 y of k functions that have the output's covariance.
    :param se: `(m,)` the standard errors that a new run's noise includes.
    """
    runs, top, x, below, blind = output.runs, output.model.num_levels - 1, output.runs.x[held], None, output
    if isinstance(runs.guide, LowerLevelPredictor):
        # A nonlinear link must not know the cheap runs at a design either. With none at all, it knows N(0, 1).
        lower = [_without(own, _values(own, own.weights[:, None]), x, k) for k, own in enumerate(runs.guide.processes)]
        below = torch.stack([torch.cat([means, variances.sqrt()], -1) for means, variances in lower])
        blind = replace(output, runs=runs.guided(lambda x: x.new_tensor([0.0, 1.0]).expand(top, len(x), 2)))
    pieces, batches = dict[str, list[LeftOut]](), zip(output.batches(), blind.batches(), strict=True)
    for (batch, alone), own in zip(batches, weights.split(draws_at_a_time(runs)), strict=True):
        values, observed = _values(batch, own), batch.observed
        fits = {SURROGATE: _without(batch, values, x, top, below)}
        if not (expensive := observed.levels == top).all():
            fits[EXPENSIVE_ONLY] = _without(alone, values, x, top, among=expensive)
        rows = held if observed.values is None else observed.values[held]
        for fit, (means, variances) in fits.items():
            noises = batch.run_noise(means[..., 0], top, se), observed.noise(batch.values).of_run[:, rows]
            found = torch.broadcast_tensors(means, variances, values[:, rows] - means, *(n[..., None] for n in noises))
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


def _values(process: Predictive, weights: Tensor) -> Tensor:
    """`(..., rows, k)` y, from K^-1 y."""
    return process.factor @ (process.factor.mT @ weights)


def _without(
    process: Predictive, values: Tensor, x: Tensor, level: int, below: Tensor | None = None, among: Tensor | None = None
) -> tuple[Tensor, Tensor]:
    """The `(..., m, k)` means and `(..., m, 1)` variances at m points, each without the rows at its own design.

    With K = L L', a point's covariances c give the mean (L^-1 c)' L^-1 y. Leaving out the rows G takes from L^-1 c its
    projection on those columns of L^-1, so the factor is used as it is.

    :param among: a mask of the only rows to use.
    """
    model, runs, points = process.model, process.runs, process.embed(x, level, below)
    has = x.new_ones(model.num_levels, 1) if model.known is None else model.known
    omitted = twins(model.inputs.affine(x), model.inputs.affine(runs.x), runs.levels, has)[:, process.observed.owners]
    factor, cross = process.factor, process.with_runs(points)
    if among is not None:
        factor = stable_cholesky(factor[..., among, :] @ factor[..., among, :].mT)
        cross, values, omitted = cross[..., among], values[..., among, :], omitted[:, among]
    # The sets G are padded to one size with entries that `real` switches off.
    used = omitted.any(0).nonzero()[:, 0]
    real, index = omitted[:, used].to(factor).topk(int(omitted.sum(1).max()))
    units = torch.nn.functional.one_hot(used, factor.shape[-1]).to(factor)
    cross, values, units = (torch.linalg.solve_triangular(factor, a, upper=False) for a in (cross.mT, values, units.mT))
    columns = units.mT[..., index, :] * real[..., None]
    solved = torch.linalg.solve(columns @ columns.mT + (1 - real).diag_embed(), columns @ cross.mT.unsqueeze(-1))
    kept = cross.mT - (solved * columns).sum(-2)
    variance = process.between(points, points, diag=True) - kept.square().sum(-1)
    return kept @ values, variance.clamp_min(0).unsqueeze(-1)
