"""A fitted output's draws for ArviZ, in the user's units."""

from typing import Any

from torch import Tensor

from mfgp_embed.inference.arviz_import import import_arviz
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.relevance import normalize
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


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


def to_arviz(fit: Fit, which: str | int | None = None) -> Any:
    """The draws as ArviZ's `InferenceData` (a `DataTree` from ArviZ 1.0 on)."""
    output, data = fit.output(which, or_curve=True), fit.data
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
