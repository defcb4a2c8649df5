"""The reader of format 1, which is frozen. It lists the hyperparameters in the order of the file's flat vectors."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT, has_stuck_chain
from mfgp_embed.inference.draws import Draws
from mfgp_embed.model.model import Model
from mfgp_embed.model.part import KINDS
from mfgp_embed.model.transform import Transform
from mfgp_embed.surrogate.formats.format_3 import MismatchError, assemble
from mfgp_embed.surrogate.output import FittedOutput

SETTINGS = {
    "main_effects": False,
    "level_relevance": False,
    "link": "linear",
    "output_transform": "none",
    "input_transform": "none",
    "noise_model": "gaussian",
}
"""What the file does not say, since these parts did not exist. A refit or a cross-validation is of the same model."""

_ORDER = ["relevance", "lengthscale", "base_kernel", "amplitude", "noise", "rho", "rho_slope"]
_ORDER += ["linear_amplitude", "residual_amplitude", "residual_lengthscale", "nugget"]
# The parts, by their names in later formats, that each of the file's switches stands for.
_TERMS = {"residual": ["Linear", "Residual"], "nugget": ["Nugget"], "constant": ["Constant"]}


def read_output(entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None) -> FittedOutput:
    """One output, from its entry in the header and its tensors."""
    centre, scale, levels = tensors["scaling/centre"], tensors["scaling/scale"], tensors["runs/levels"]
    inputs = Transform(tensors["input_scaling/centre"], tensors["input_scaling/gain"])
    model, stored = _model(entry["model"], inputs, Transform(centre, 1 / scale), kernels), tensors["draws/vectors"]
    if stored.shape[-1] != model.layout.size:
        raise MismatchError
    values = model.layout.values(vectors := stored[..., file_order(model).argsort()])

    # The file has the runs and what the draws give in standardised units. It has no standard deviations at the probes.
    x = inputs.centre + torch.where(inputs.gain > 0, tensors["runs/x"] / inputs.gain, 0.0)
    runs = Runs(x, centre[levels] + scale[levels] * tensors["runs/y"], levels)
    # Its log likelihood is that of the levels in use. The earliest files used all, and do not say so.
    notes = {"unused_levels": []} | entry["notes"]
    draws = Draws(
        vectors,
        tensors["draws/projections"],
        tensors["draws/log_likelihood"] - scale.log()[levels[levels >= len(notes["unused_levels"])]].sum(),
        centre[-1] + scale[-1] * tensors["draws/probes"],
        torch.full_like(tensors["draws/probes"], math.nan),
        (model.link.rho(values) * (scale[1:] / scale[:-1])).unsqueeze(2),
        (model.noise.by_level(values).sqrt() * scale).unsqueeze(2),
    )
    return assemble(entry | {"dim": model.dim, "notes": _completed(notes, model, draws)}, tensors, model, runs, draws)


def _completed(notes: dict[str, Any], model: Model, draws: Draws) -> dict[str, Any]:
    """The notes with what later fits also say. The Monte Carlo error was not recorded, so R-hat and ESS judge both."""

    def good(rhat: float | None, ess: float) -> bool | None:
        return None if rhat is None else rhat <= GOOD_RHAT and ess >= GOOD_ESS and not has_stuck_chain(model, draws)

    return notes | {
        "prediction_error": None,
        "predictions_settled": good(notes["median_rhat"], notes["median_ess"]),
        "parameters_converged": good(notes["max_rhat"], notes["min_ess"]),
        "link": "linear",
        "suspect_rows": [],
        "scales": [],
    }


def file_order(model: Model) -> Tensor:
    """Where each entry of the file's vector lies in the model's. Parameters that came later follow, by name."""
    positions = model.layout.unpack(torch.arange(model.layout.size, device=model.device))
    names = [name for name in _ORDER if name in positions] + sorted(positions.keys() - _ORDER)
    return torch.cat([positions[name].flatten() for name in names])


def _model(has: dict[str, Any], inputs: Transform, output: Transform, kernels: tuple[Any, ...] | None) -> Model:
    kinds: dict[str, Any] = KINDS
    kind, own = ("Embedding", {}) if kernels is None else ("KernelEmbedding", {"kernels": kernels})
    terms = [kinds[kind](plain=not has["embedding"], **own)]
    terms += [kinds[name]() for switch, names in _TERMS.items() for name in names if has[switch]]
    link = kinds["Link"](None if has["fixed_rho"] is None else tuple(has["fixed_rho"]), has["linear_rho"])
    sizes = has["input_dim"], has["dim"], has["num_levels"], inputs.centre.device
    return Model(*sizes, inputs, output, tuple(terms), kinds["Relevance"]() if has["relevance"] else None, link)
