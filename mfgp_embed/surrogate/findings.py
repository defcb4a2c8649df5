"""What a fit learned besides its predictions: scales, suspect runs and levels without weight. All is ready for JSON."""

from typing import Any

import torch
from torch import Tensor

from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Values
from mfgp_embed.model.power import PowerTransform
from mfgp_embed.model.terms.nonlinear_link import LinkTerm
from mfgp_embed.model.transform import Transform

# A power is put into words if its interval leaves out 1, and it moves some value by this many standard deviations.
_NOTABLE_BEND = 0.1
_NEAR_LOGARITHM = 0.05
# An input with less of the gradient's mean square than this is not worth a sentence.
_LEAST_ACTIVITY = 0.002
# A level has no weight if the interval of its standardised rho holds zero and stays below this size.
_WEAK_RHO = 0.5


def _ends(draws: Tensor) -> Tensor:
    return draws.quantile(draws.new_tensor([0.025, 0.975]), 0)


def learned_scales(model: Model, values: Values, name: str, input_names: list[str], activity: Tensor) -> dict[str, Any]:
    """The powers of the top level and of each input under `(draws, ...)` values, and sentences for those that matter."""
    output, inputs = _powers(model.output, values), _powers(model.inputs, values)
    sentences = []
    if output and output[-1]["notable"]:
        sentences.append(f"{name} is simplest as {_words(output[-1], 'itself')}.")
    for k in activity.argsort(descending=True).tolist():
        if inputs and inputs[k]["notable"] and activity[k] >= _LEAST_ACTIVITY:
            sentences.append(f"{name} acts like a function of {_words(inputs[k], input_names[k])}.")
    return {
        "output_power": output[-1]["power"] if output else 1.0,
        "input_powers": {own: inputs[k]["power"] if inputs else 1.0 for k, own in enumerate(input_names)},
        "scales": sentences,
    }


def _powers(transform: Transform, values: Values) -> list[dict[str, Any]]:
    if not isinstance(transform, PowerTransform):
        return []
    draws = torch.atleast_2d(transform.powers(values))
    mean, (lower, upper), reference = draws.mean(0), _ends(draws), transform.reference
    bend = (transform.at_powers(mean)(reference) - transform.affine(reference)).abs().amax(0)
    notable = ((lower > 1) | (upper < 1)) & (bend > _NOTABLE_BEND)
    columns = zip(mean.tolist(), notable.tolist(), (transform.origin > 0).tolist(), strict=True)
    return [dict(zip(("power", "notable", "positive"), column, strict=True)) for column in columns]


def _words(found: dict[str, Any], name: str) -> str:
    if not found["positive"]:
        return f"a Yeo-Johnson power {found['power']:.2f} of {name}"
    if abs(found["power"]) < _NEAR_LOGARITHM:
        return f"the logarithm of {name}"
    return f"a power {found['power']:.2f} of {name}"


def suspect_rows(values: Values, rows: Tensor) -> list[int]:
    """Of the `rows` that the runs came from, those that are outliers in most draws."""
    return sorted(rows[values["outlier"].mean(0) > 0.5].tolist()) if "outlier" in values else []


def levels_without_weight(model: Model, values: Values) -> int:
    """How many of the cheapest levels lie below a rho that the posterior cannot tell from zero."""
    if model.link.fixed is not None or model.link.sloped or model.has(LinkTerm) or len(values["rho"]) == 1:
        return 0
    lower, upper = _ends(values["rho"]) if model.num_levels > 1 else values["rho"].new_empty(2, 0)
    weak = ((lower < 0) & (upper > 0) & (upper.maximum(-lower) < _WEAK_RHO)).nonzero()
    return int(weak.max()) + 1 if len(weak) else 0
