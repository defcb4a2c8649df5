"""A fitted output as a summary for JSON, and as draws for ArviZ. Both are in the user's units."""

from collections.abc import Sequence
from typing import Any

from torch import Tensor

from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.model.relevance import normalize
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.tables.levels import Label


def _interval(draws: Tensor) -> list[list[float]]:
    """The central 95% of each of `(chains, draws, k)`."""
    flat = draws.flatten(0, 1)
    return flat.quantile(flat.new_tensor([0.025, 0.975]), 0).mT.tolist() if flat.numel() else []


def summarize(output: FittedOutput, runs: list[int]) -> dict[str, Any]:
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


def to_arviz(output: FittedOutput, input_names: Sequence[str], labels: Sequence[Label]) -> Any:
    """The draws as ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0 on)."""
    draws, layout, scale = output.draws, output.model.layout, output.scaling.scale
    variables = {
        "rho": (output.rho_draws, ["upper_level"]),
        "noise_sd": (output.noise_sd_draws, ["level"]),
        "projection": (draws.projections, ["input", "direction"]),
        "total_log_likelihood": (draws.log_likelihood[..., 0], []),
        "prediction": (draws.probes[:, :, 0], ["point"]),
    }
    for name, values in layout.values(draws.vectors).items():
        parameter = layout.parameters[name]
        if parameter.units != "none":
            units = {"output": scale, "rho": output.scaling.rho_unit}[parameter.units]
            units = units[1:] if parameter.units == "output" and "upper_level" in parameter.axes else units
            values = values * units[: parameter.shape[0]].view(-1, *[1] * (len(parameter.axes) - 1))
        if name not in ("rho", "noise"):
            variables[name] = (normalize(values) if name == "relevance" else values, list(parameter.axes))
    posterior = {name: values.cpu().numpy().copy() for name, (values, _) in variables.items() if values.numel()}
    labelling = {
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
        return arviz.from_dict(posterior=posterior, **labelling)
    return arviz.from_dict({"posterior": posterior}, **labelling)
