"""Whether the predictions have settled, and whether the chains have converged on what the runs identify."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.inference.draws import Draws
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel import orthonormalize

GOOD_RHAT, GOOD_ESS = 1.05, 100.0
"""What a quantity must reach to count as converged."""

SETTLED = 0.3
"""Predictions have settled when their Monte Carlo error is at most this share of their standard deviation."""

FEWEST_DRAWS = 8
"""Shorter chains cannot be checked."""

_PROJECTOR_INPUTS = 8
_BATCHES_PER_CHAIN = 3
# An end of the 95% interval lies this many standard deviations out, and may be this many times as uncertain.
_END, _END_ALLOWANCE = 1.96, 1.5
# No prediction needs to be known more closely than this share of the predictions' spread.
_LEAST_SD = 1e-3


def rhat_and_ess(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective sample size of each of `(chains, draws, k)`.

    A quantity that never varies, as a fixed rho, agrees with itself and counts as fully sampled. One that is NaN
    never does.
    """
    arviz, array = import_arviz(), values.cpu().numpy()
    if len(array) == 1:  # ArviZ wants two chains
        half = array.shape[1] // 2
        array = np.concatenate([array[:, :half], array[:, -half:]])
    rhat, ess = np.ones(array.shape[-1]), np.full(array.shape[-1], float(array[..., 0].size))
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(~(np.ptp(array, axis=(0, 1)) <= 1e-12 * np.abs(array).max((0, 1)))):
            own = array[..., k] / np.abs(array[..., k]).max()  # ArviZ takes tiny values for constants
            rhat[k], ess[k] = arviz.rhat(own), arviz.ess(own)
    return np.nan_to_num(rhat, nan=1e6, posinf=1e6), np.nan_to_num(ess)  # a stuck chain has no variance


def prediction_error(means: Tensor, sds: Tensor) -> float:
    """The Monte Carlo error of `(chains, draws, k)` predictions, as a share of their standard deviation.

    It is the standard error of the means and of the intervals' ends, at the median point. Batches
    of successive draws give one estimate and whole chains another, and the larger counts.
    """
    # The unit is a median, so that one huge prediction of a skewed output cannot make all the others look precise.
    means = means - means.median()
    unit = means.abs().median().maximum(sds.median()).clamp_min(1e-300)
    means, sds = means / unit, sds / unit

    def summary(own_means: Tensor, own_sds: Tensor) -> Tensor:
        mean, sd = own_means.mean(1), (own_sds.square().mean(1) + own_means.var(1, correction=0)).sqrt()
        return torch.stack([mean, (mean - _END * sd) / _END_ALLOWANCE, (mean + _END * sd) / _END_ALLOWANCE], 1)

    pieces = zip(means.tensor_split(_BATCHES_PER_CHAIN, 1), sds.tensor_split(_BATCHES_PER_CHAIN, 1), strict=True)
    groups = [torch.cat([summary(*piece) for piece in pieces]), summary(means, sds)]
    variance = (sds.square().mean((0, 1)) + means.var((0, 1), correction=0)).clamp_min(_LEAST_SD**2)
    error = max(
        float((each.var(0) / len(each) / variance).quantile(0.5, -1).max().sqrt()) for each in groups if len(each) > 1
    )
    return error if math.isfinite(error) else 1e6


def has_stuck_chain(model: Model, draws: Draws) -> bool:
    """Whether some chain's hyperparameters, or its W, never moved. Its draws then agree, but show nothing."""
    blocks = [draws.noise_sd.log()] + [draws.projections] * model.projection_moves
    return any(bool((each.diff(dim=1).abs().flatten(1).amax(1) < 1e-12).any()) for each in blocks)


def shortfall(model: Model, draws: Draws, needs_ess: bool) -> float:
    """By what factor the chains should grow for every output's predictions to be well sampled; up to 1 if none."""
    factors = [2.0 * has_stuck_chain(model, draws)]
    for means, sds in zip(draws.probes.unbind(2), draws.probe_sds.unbind(2), strict=True):
        factors.append((prediction_error(means, sds) / SETTLED) ** 2)
        if needs_ess:
            rhat, ess = (float(np.median(values)) for values in rhat_and_ess(means))
            factors += [GOOD_ESS / max(ess, 1.0), (rhat - 1) / (GOOD_RHAT - 1)]
    return max(factors)


def projector_entries(model: Model, draws: Draws, dim: int) -> Tensor:
    """`(chains, draws, k)` entries of the projector on the span of diag(tau) W, which is what the runs identify.

    Of a model with idle columns, the span is that of the `dim` directions with the shortest lengthscales. The entries
    are those among the inputs that load most, since there are too many to check them all.
    """
    values, spans = model.layout.values(draws.vectors), draws.projections
    if dim >= model.input_dim:
        return spans.new_empty(*spans.shape[:2], 0)
    if model.relevance is not None:
        spans = model.layout.select(draws.vectors, Role.RELEVANCE).exp().unsqueeze(-1) * spans
    if dim < model.dim and Role.LENGTHSCALE in model.layout:
        spans = torch.linalg.svd(spans * model.embedding.slopes(values).unsqueeze(-2), full_matrices=False)[0]
    spans = orthonormalize(spans[..., :dim])
    rows = spans[:, :, spans.square().sum((0, 1, 3)).argsort(descending=True)[:_PROJECTOR_INPUTS]]
    first, second = torch.triu_indices(rows.shape[2], rows.shape[2], device=rows.device)
    return (rows @ rows.mT)[..., first, second]


def diagnose(model: Model, draws: Draws, dim: int) -> dict[str, Any]:
    """The summary's diagnostics for the draws of one output; `None` where there are too few to tell."""
    names = "max_rhat", "min_ess", "median_rhat", "median_ess", "prediction_error", "predictions_settled"
    if draws.vectors.shape[1] < FEWEST_DRAWS:
        return dict.fromkeys((*names, "parameters_converged"))
    probes, stuck = draws.probes[:, :, 0], has_stuck_chain(model, draws)
    others = draws.log_likelihood, draws.rho[:, :, 0], draws.noise_sd[:, :, 0], projector_entries(model, draws, dim)
    rhat, ess = rhat_and_ess(torch.cat([probes, *others], -1))
    if stuck:
        rhat, ess = np.full_like(rhat, 1e6), np.ones_like(ess)
    count, error = probes.shape[-1], prediction_error(probes, draws.probe_sds[:, :, 0])
    found = rhat.max(), ess.min(), np.median(rhat[:count]), np.median(ess[:count])
    summary = dict(
        zip(names, (*map(float, found), None if stuck else error, error <= SETTLED and not stuck), strict=True)
    )
    return summary | {"parameters_converged": bool(rhat[count:].max() <= GOOD_RHAT and ess[count:].min() >= GOOD_ESS)}
