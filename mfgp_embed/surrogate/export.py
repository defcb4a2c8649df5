"""A fitted output as a summary for JSON, and as draws for ArviZ. Both are in the user's units."""

from typing import Any

from torch import Tensor

from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.relevance import normalize
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData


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


def _in_units(values: Tensor, parameter: Parameter, output: FittedOutput) -> Tensor:
    """`(chains, draws, ...)` values of a parameter. An amplitude with no axis of levels takes the top level's units."""
    if parameter.units == "none":
        return values
    scale, first = output.scaling.scale, next(iter(parameter.axes), None)
    by_axis = {"level": scale, "lower_level": scale[:-1], "upper_level": scale[1:]}
    if parameter.units == "rho":
        by_axis = dict.fromkeys(("lower_level", "upper_level"), output.scaling.rho_unit)
    if first not in by_axis:
        return values * scale[-1] if parameter.units == "output" else values
    return values * by_axis[first].view(-1, *[1] * (len(parameter.axes) - 1))


def to_arviz(output: FittedOutput, data: TrainingData) -> Any:
    """The draws as ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0 on)."""
    draws, model, labels = output.draws, output.model, data.labels
    variables = {
        "rho": (output.rho_draws, ["upper_level"]),
        "noise_sd": (output.noise_sd_draws, ["level"]),
        "projection": (draws.projections, ["input", "direction"]),
        "total_log_likelihood": (draws.log_likelihood[..., 0], []),
        "prediction": (draws.probes[:, :, 0], ["point"]),
    }
    values = model.layout.values(draws.vectors)
    for name, transform, axis in (("input_power", model.inputs, "input"), ("output_power", model.output, "level")):
        if isinstance(transform, PowerTransform):
            variables[name] = (transform.powers(values).expand(*draws.vectors.shape[:2], -1), [axis])
    rows, order = (data.rows_in(output.name, output.runs) if "outlier" in values else output.runs.numbers).sort()
    for name, parameter in model.layout.parameters.items():
        if name not in variables and name != "noise":
            own = _in_units(values[name], parameter, output)
            own = normalize(own) if name == "relevance" else own[..., order] if name == "outlier" else own
            variables[name] = (own, list(parameter.axes))
    posterior = {name: own.cpu().numpy().copy() for name, (own, _) in variables.items() if own.numel()}
    labelling = {
        "coords": {
            "input": list(data.input_names),
            "run": rows.tolist(),
            "label": [f"{name}={label}" for name, own in data.categories.items() for label in own],
            "labelled_input": list(data.categories),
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
