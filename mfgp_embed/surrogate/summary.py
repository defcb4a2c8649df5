"""A fit as a summary for JSON, in the user's units."""

import copy
from typing import Any

from mfgp_embed.inference.intervals import chain_interval
from mfgp_embed.surrogate.fit import Fit


def summarize(fit: Fit) -> dict[str, Any]:
    """A new dictionary, with an entry for each scalar output and each curve."""
    outputs, data = {}, fit.data
    for output in fit.described:
        levels = data.levels[data.y[:, fit.columns[output.name]].isfinite().any(1)]
        chains, draws = output.draws.vectors.shape[:2]
        outputs[output.name] = {
            "dim": output.dim,
            "runs": levels.bincount(minlength=fit.top + 1).tolist(),
            "rho": output.rho_draws.mean((0, 1)).tolist(),
            "rho_interval": output.rho_interval,
            "noise_sd": output.noise_sd_draws.mean((0, 1)).tolist(),
            "noise_sd_interval": chain_interval(output.noise_sd_draws.cpu().numpy()).clip(min=0).T.tolist(),
            "direction_shares": output.subspace.shares.mean(0)[: output.dim].tolist(),
            "embedding_share": float(output.subspace.embedding_share.mean()),
            "chains": chains,
            "draws": draws,
            **output.notes,
        }
    return copy.deepcopy({"method": fit.settings.method, "levels": data.labels, "outputs": outputs})
