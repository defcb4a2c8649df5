"""The report of a fit: which findings, plots and tables each output gets."""

import os
from collections.abc import Iterator, Mapping, Sequence
from typing import Any

import torch

from mfgp_embed.analysis.scores import Validation, fingerprint
from mfgp_embed.analysis.sensitivity import directions_of, leading_count
from mfgp_embed.errors import SettingsError
from mfgp_embed.report.chains import has_traces, plot_rho, plot_traces
from mfgp_embed.report.effects import TOP_EFFECTS, plot_effects
from mfgp_embed.report.parity import plot_parity
from mfgp_embed.report.rendering import Card, write_page
from mfgp_embed.report.response import has_surface, plot_response, plot_surface
from mfgp_embed.report.scales import input_map, output_scale
from mfgp_embed.report.structure import SUPPORT, TOP_INPUTS, dimension_scores, plot_dimension, plot_loadings
from mfgp_embed.report.verdict import source, verdict
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.tables.places import Place


@torch.inference_mode(False)
def write_report(
    model: MultiFidelityGP,
    path: str | os.PathLike[str],
    validation: Validation | Sequence[Validation] = (),
    *,
    places: Mapping[int, tuple[str, int]] | None = None,
) -> None:
    """Write a page that needs no network: for each output a verdict in plain words, then its plots and tables.

    :param validation: of this model, from `validate` or `cross_validate`. With several, the verdict rests on the one
        with the most runs. With none, the page says that accuracy is unmeasured.
    :param places: the file and row of training runs, by their positions, so that suspect runs can be named by those.
    """
    validations = [validation] if isinstance(validation, Validation) else list(validation)
    if validations and {each.fingerprint for each in validations} != {fingerprint(model)}:
        raise SettingsError("The validation is of another fit. Validate this model, or write the report without one.")
    state = model._state
    write_page(
        path,
        "page.html",
        outputs=[_section(model, output, validations, places or {}) for output in state.outputs],
        inputs=model.n_features_in_,
        levels=list(zip(model.levels_, state.data.levels.bincount(minlength=len(model.levels_)).tolist(), strict=True)),
        method=state.settings.method,
    )


def _section(
    model: MultiFidelityGP, output: FittedOutput, validations: list[Validation], places: Mapping[int, Place]
) -> dict[str, Any]:
    name = output.name
    validations = sorted(validations, key=lambda each: -each.scores.loc[name, "runs"].max())
    directions = directions_of(output, model.input_names_, leading_count(output))
    loadings = directions.loadings["loading"].unstack("direction").loc[directions.activity.index]
    return {
        "name": name,
        "findings": verdict(model, output, directions, validations, places),
        "cards": _cards(model, output, validations),
        "scores": [(source(each, name), list(each.scores.loc[name].itertuples())) for each in validations],
        "directions": list(loadings.columns),
        "inputs": list(zip(directions.activity.itertuples(), loadings.to_numpy().tolist(), strict=True))
        * output.varies,
    }


def _cards(model: MultiFidelityGP, output: FittedOutput, validations: list[Validation]) -> Iterator[Card]:
    name, several, inputs = output.name, output.model.num_levels > 1, output.model.input_dim
    ringed = " Suspect runs are ringed in red." * bool(output.notes["suspect_rows"])
    bent = output_scale(output, [output.model.num_levels - 1]) is not None
    summed = "standardised inputs" if input_map(output).is_affine else "inputs on their learned scales"
    yield Card(
        "Along the first direction",
        plot_response(model, name),
        f"Lines are predictions, with 95% bands for the function itself. A direction is a weighted sum of the {summed}."
        + " The vertical axis has the learned scale, with ticks in your units." * bent
        + f" Runs lie off their line because of noise and of the other directions.{ringed}",
    )
    if has_surface(output) and output.varies:
        cheap = " White specks are cheaper runs." * several
        unused = " The embedding has one direction; the second is the strongest of the rest." * (output.dim == 1)
        caption = f"The predicted surface. Circles are runs, coloured by their observed values.{cheap}{ringed}{unused}"
        yield Card("Over the first two directions", plot_surface(model, name), caption)
    if validations:
        caption = f"From {source(validations[0], name)}. Perfect predictions would lie on the dashed line."
        yield Card("Predicted against observed", plot_parity(validations[0], name, model=model), caption)
    if output.varies:
        caption = (
            f"{_which(inputs, TOP_EFFECTS)}. Each moves over its range while the others stay at their medians. Bands "
            "are 95% intervals for the function itself. An axis with uneven ticks has a learned scale."
        )
        yield Card("What the top inputs do", plot_effects(model, name), caption)
        intervals = " Lines are 95% intervals; a pale bar could have either sign." * has_traces(output)
        caption = f"{_which(inputs, TOP_INPUTS)}, standardised but on the scales that you gave.{intervals}"
        yield Card("What the directions are made of", plot_loadings(model, name), caption)
        yield Card("How many directions", plot_dimension(model, name), _dimension_caption(output))
    if several:
        yield Card("How the levels are related", plot_rho(model, name), _rho_caption(output))
    if has_traces(output):
        caption = "One colour per chain, after warm-up. Chains that agree overlap and do not drift."
        yield Card("Traces", plot_traces(model, name), caption)


def _which(inputs: int, shown: int) -> str:
    return f"The {shown} most active of {inputs:,} inputs" if inputs > shown else "Most active input first"


def _dimension_caption(output: FittedOutput) -> str:
    caption, (kind, scores) = (
        "Each direction's share of the gradient's mean square. Those in use are blue.",
        dimension_scores(output),
    )
    if scores and kind == SUPPORT:
        return f"{caption} Right: the share of the posterior's draws that have each number of directions."
    return caption + " Right: higher is better, and a further direction is taken only for a clear gain." * bool(scores)


def _rho_caption(output: FittedOutput) -> str:
    model, means = output.model, ", ".join(f"{rho:.4g}" for rho in output.rho_draws.mean((0, 1)).tolist())
    meaning = "A level is rho times the one below, plus a correction."
    if output.notes["link"] == "nonlinear" or not model.output(output.values).is_affine:
        meaning = "Rho is a level's slope on the one below, in your units and averaged over its runs."
    if output.notes["unused_levels"] and not output.rho_draws.flatten(0, 1).any(0).all():
        return f"{meaning} Rho is {means}. It was set to 0 above the runs that were left out."
    how, where = (
        "estimated" if model.link.fixed is None else "fixed",
        " at the centre of the inputs" * model.link.sloped,
    )
    near_zero = " Near 0, the lower one says little." * (output.notes["link"] == "linear")
    return f"{meaning} Rho is {how} at {means}{where}.{near_zero}"
