"""R-hat and effective sample size, from ArviZ, on the quantities that the data identifies."""

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.gp.model import Model, normalize_relevance
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.inference.draws import Draws
from mfgp_embed.stiefel import orthonormalize

GOOD_RHAT, GOOD_ESS = 1.05, 100.0
"""What the median over predictions must reach, or the fit warns."""

_FEWEST_DRAWS = 8
_PROJECTOR_INPUTS = 8


def rhat_and_ess(values: Tensor) -> tuple[np.ndarray, np.ndarray]:
    """Rank-normalised split R-hat and bulk effective sample size of each of `(chains, draws, k)`.

    A quantity that never varies agrees with itself, and counts as fully sampled. One that is NaN never does.
    """
    arviz, array = import_arviz(), values.cpu().numpy()
    if len(array) == 1:  # ArviZ wants two chains
        half = array.shape[1] // 2
        array = np.concatenate([array[:, :half], array[:, -half:]])
    rhat, ess = np.ones(array.shape[-1]), np.full(array.shape[-1], float(array[..., 0].size))
    with np.errstate(all="ignore"):
        for k in np.flatnonzero(~(np.ptp(array, axis=(0, 1)) <= 1e-10)):
            rhat[k], ess[k] = arviz.rhat(array[..., k]), arviz.ess(array[..., k])
    return np.nan_to_num(rhat, nan=1e6, posinf=1e6), np.nan_to_num(ess)  # a stuck chain has no variance


def identified(model: Model, vectors: Tensor, projections: Tensor) -> dict[str, Tensor]:
    """Rho, log noise and entries of the projector on the span of diag(tau) W, each `(chains, draws, k)`.

    The entries are those among the inputs that load most, since there are too many to check them all.
    """
    parts = model.unpack(vectors)
    found = {"rho": model.rho(vectors), "log_noise": parts["log_noise"]}
    if model.dim < model.input_dim:
        if model.relevance:
            projections = orthonormalize(normalize_relevance(parts["log_relevance"])[..., None] * projections)
        rows = projections[:, :, projections.square().sum((0, 1, 3)).argsort(descending=True)[:_PROJECTOR_INPUTS]]
        first, second = torch.triu_indices(rows.shape[2], rows.shape[2], device=rows.device)
        found["projector"] = (rows @ rows.mT)[..., first, second]
    return found


def diagnose(model: Model, draws: Draws) -> dict[str, float | None]:
    """The summary's diagnostics for the draws of one output; `None` where there are too few to tell."""
    if draws.vectors.shape[1] < _FEWEST_DRAWS:
        return dict.fromkeys(("max_rhat", "min_ess", "median_rhat", "median_ess"))
    probes = draws.probes.flatten(2)
    others = identified(model, draws.vectors, draws.projections).values()
    rhat, ess = rhat_and_ess(torch.cat([probes, draws.log_likelihood, *others], -1))
    return {
        "max_rhat": float(rhat.max()),
        "min_ess": float(ess.min()),
        "median_rhat": float(np.median(rhat[: probes.shape[-1]])),
        "median_ess": float(np.median(ess[: probes.shape[-1]])),
    }


def shortfall(draws: Draws) -> float:
    """By what factor the chains should grow for every output's predictions to be well sampled; up to 1 if none."""
    factors = []
    for probes in draws.probes.unbind(2):
        rhat, ess = (float(np.median(values)) for values in rhat_and_ess(probes))
        factors += [GOOD_ESS / max(ess, 1.0), (rhat - 1) / (GOOD_RHAT - 1)]
    return max(factors)
