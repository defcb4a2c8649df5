"""The reader of format 1, which is frozen. It lists the hyperparameters in the order of the file's flat vectors."""

import math
from typing import Any

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.gp.base_kernels import KernelEmbedding
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT, has_stuck_chain
from mfgp_embed.inference.draws import Draws
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.model.link import Link
from mfgp_embed.model.model import Model
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.constant import Constant
from mfgp_embed.model.terms.embedding import Embedding
from mfgp_embed.model.terms.nugget import Nugget
from mfgp_embed.model.terms.residual import Linear, Residual
from mfgp_embed.model.terms.term import Term
from mfgp_embed.model.transform import Transform
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import InputScaling, OutputScaling
from mfgp_embed.surrogate.subspace import Subspace
from mfgp_embed.tensor_files import under

SETTINGS = {
    "main_effects": False,
    "level_relevance": False,
    "link": "linear",
    "output_transform": "none",
    "input_transform": "none",
    "noise_model": "gaussian",
}
"""What the file does not say, since these parts did not exist. A refit or a cross-validation is of the same model."""

_ORDER = (
    "relevance",
    "lengthscale",
    "base_kernel",
    "amplitude",
    "noise",
    "rho",
    "rho_slope",
    "linear_amplitude",
    "residual_amplitude",
    "residual_lengthscale",
    "nugget",
)


def read_output(
    name: str, entry: dict[str, Any], tensors: dict[str, Tensor], kernels: tuple[Any, ...] | None
) -> FittedOutput | None:
    """One output, from its entry in the header and its tensors; `None` if the kernels do not fit its draws."""
    inputs, scaling = InputScaling(**under(tensors, "input_scaling")), OutputScaling(**under(tensors, "scaling"))
    model = _model(entry["model"], inputs, scaling, kernels)
    stored, layout = tensors["draws/vectors"], model.layout
    if stored.shape[-1] != layout.size:
        return None
    vectors = torch.empty_like(stored)
    vectors[..., file_order(model)] = stored

    # The file has the runs and what the draws give in standardised units. It has no standard deviations at the probes.
    levels, (centre, scale), values = tensors["runs/levels"], scaling, layout.values(vectors)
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
        (model.link.rho(values) * scaling.rho_unit).unsqueeze(2),
        (model.noise.by_level(values).sqrt() * scale).unsqueeze(2),
    )
    rest = tensors["kept"], tensors["weights"], Subspace(**under(tensors, "subspace")), _completed(notes, model, draws)
    return FittedOutput(name, model, runs, inputs, scaling, model.dim, draws, *rest)


def _completed(notes: dict[str, Any], model: Model, draws: Draws) -> dict[str, Any]:
    """The notes with what later fits also say. The Monte Carlo error was not recorded, so R-hat and ESS judge both."""

    def good(rhat: float | None, ess: float) -> bool | None:
        return None if rhat is None else rhat <= GOOD_RHAT and ess >= GOOD_ESS and not has_stuck_chain(model, draws)

    return notes | {
        "rho_interval": plain_interval(draws.rho),
        "prediction_error": None,
        "predictions_settled": good(notes["median_rhat"], notes["median_ess"]),
        "parameters_converged": good(notes["max_rhat"], notes["min_ess"]),
        "link": "linear",
        "suspect_rows": [],
        "scales": [],
    }


def plain_interval(rho: Tensor) -> list[list[float]]:
    """The interval that formats 1 and 2 give each link, from its `(chains, draws, 1, L - 1)` draws."""
    return np.quantile(rho.flatten(0, 2).cpu().numpy(), ENDS, axis=0).T.tolist()


def file_order(model: Model) -> Tensor:
    """Where each entry of the file's vector lies in the model's. Parameters that came later follow, by name."""
    positions = model.layout.unpack(torch.arange(model.layout.size, device=model.device))
    names = [name for name in _ORDER if name in positions] + sorted(positions.keys() - _ORDER)
    return torch.cat([positions[name].flatten() for name in names])


def _model(has: dict[str, Any], inputs: InputScaling, scaling: OutputScaling, kernels: tuple[Any, ...] | None) -> Model:
    plain = not has["embedding"]
    terms: list[Term] = [Embedding(plain=plain) if kernels is None else KernelEmbedding(plain=plain, kernels=kernels)]
    terms += [Linear(), Residual()] * has["residual"] + [Nugget()] * has["nugget"] + [Constant()] * has["constant"]
    return Model(
        has["input_dim"],
        has["dim"],
        has["num_levels"],
        inputs.centre.device,
        Transform(inputs.centre, inputs.gain),
        Transform(scaling.centre, 1 / scaling.scale),
        tuple(terms),
        Relevance() if has["relevance"] else None,
        Link(None if has["fixed_rho"] is None else tuple(has["fixed_rho"]), has["linear_rho"]),
    )
