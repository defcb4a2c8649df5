"""A fit as a summary for JSON, in the user's units."""

import copy
from typing import Any

from mfgp_embed.inference.intervals import chain_interval
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


def summarize(fit: Fit) -> dict[str, Any]:
    """A new dictionary, with an entry for each scalar output and each curve."""
    outputs, data = {}, fit.data
    for output in fit.described:
        runs = data.levels[data.y[:, fit.columns[output.name]].isfinite().any(1)].bincount(minlength=fit.top + 1)
        outputs[output.name] = _entry(output, runs.tolist())
    return copy.deepcopy({"method": fit.settings.method, "levels": data.labels, "outputs": outputs})


def _entry(output: FittedOutput, runs: list[int]) -> dict[str, Any]:
    """One output's entry in the summary, given its number of runs at each level."""
    chains, draws = output.draws.vectors.shape[:2]
    return {
        "dim": output.dim,
        "runs": runs,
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
