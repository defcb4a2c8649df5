"""A fitted output as a summary for JSON, and as draws for ArviZ. Both are in the user's units."""

from collections.abc import Sequence
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.tables.levels import Label


def _interval(draws: Tensor) -> list[list[float]]:
    """The central 95% of each of `(chains, draws, k)`."""
    flat = draws.flatten(0, 1)
    return flat.quantile(flat.new_tensor([0.025, 0.975]), 0).mT.tolist() if flat.numel() else []


def summarize(output: FittedOutput) -> dict[str, Any]:
    """One output's entry in the summary."""
    chains, draws = output.draws.vectors.shape[:2]
    return {
        "dim": output.model.dim,
        "runs": output.runs.counts(output.model.num_levels),
        "rho": output.rho_draws.mean((0, 1)).tolist(),
        "rho_interval": _interval(output.rho_draws),
        "noise_sd": output.noise_sd_draws.mean((0, 1)).tolist(),
        "direction_shares": output.subspace.shares.mean(0)[: output.model.dim].tolist(),
        "embedding_share": float(output.subspace.embedding_share.mean()),
        "chains": chains,
        "draws": draws,
        **output.notes,
    }


def to_arviz(output: FittedOutput, input_names: Sequence[str], labels: Sequence[Label]) -> Any:
    """The draws as ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0 on)."""
    draws, (centre, scale) = output.draws, output.scaling
    parts = output.model.unpack(draws.vectors)
    variables = {
        "rho": (output.rho_draws, ["upper_level"]),
        "noise_sd": (output.noise_sd_draws, ["level"]),
        "projection": (draws.projections, ["input", "direction"]),
        "total_log_likelihood": (draws.log_likelihood[..., 0] - scale.log()[output.runs.levels].sum(), []),
        "prediction": (centre[-1] + scale[-1] * draws.probes[:, :, 0], ["point"]),
    }
    for name, part in parts.items():
        axes = ["upper_level" if name == "rho_slope" else "level", "direction"][: part.ndim - 2]
        if name == "log_relevance":
            variables["relevance"] = (normalize_relevance(part), ["input"])
        elif name == "base":
            variables["base_kernel"] = (part, ["base_parameter"])
        elif name == "rho_slope":
            variables[name] = (part * output.scaling.rho_unit[:, None], axes)
        elif name == "log_nugget":
            variables["nugget"] = (torch.exp(part) * scale[:-1], ["lower_level"])
        elif name not in ("rho", "log_noise"):
            unit = scale if name.endswith("amplitude") else 1.0
            variables[name.removeprefix("log_")] = (torch.exp(part) * unit, axes)
    posterior = {name: values.cpu().numpy().copy() for name, (values, _) in variables.items() if values.numel()}
    layout = {
        "coords": {
            "input": list(input_names),
            "level": list(labels),
            "lower_level": list(labels[:-1]),
            "upper_level": list(labels[1:]),
        },
        "dims": {name: variables[name][1] for name in posterior},
    }
    arviz = import_arviz()
    if arviz.__version__.startswith("0."):
        return arviz.from_dict(posterior=posterior, **layout)
    return arviz.from_dict({"posterior": posterior}, **layout)
