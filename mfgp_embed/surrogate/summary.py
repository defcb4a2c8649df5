"""A fit as a summary for JSON, in the user's units."""

import copy
from typing import Any

from torch import Tensor

from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


def _interval(draws: Tensor) -> list[list[float]]:
    """The central 95% of each of `(chains, draws, k)`."""
    flat = draws.flatten(0, 1)
    return flat.quantile(flat.new_tensor([0.025, 0.975]), 0).mT.tolist() if flat.numel() else []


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
        "rho_interval": _interval(output.rho_draws),
        "noise_sd": output.noise_sd_draws.mean((0, 1)).tolist(),
        "direction_shares": output.subspace.shares.mean(0)[: output.dim].tolist(),
        "embedding_share": float(output.subspace.embedding_share.mean()),
        "chains": chains,
        "draws": draws,
        **output.notes,
    }
