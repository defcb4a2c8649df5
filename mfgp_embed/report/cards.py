"""Which plots an output gets, and their captions."""

from collections.abc import Iterator

from mfgp_embed.analysis.scores import Validation
from mfgp_embed.report.accuracy import source
from mfgp_embed.report.chains import has_traces, plot_rho, plot_traces
from mfgp_embed.report.coordinates import numeric_inputs, typical_point
from mfgp_embed.report.curves import MOST_CURVES, TOP_ALONG, plot_activity, plot_curve_runs, plot_curves
from mfgp_embed.report.effects import TOP_EFFECTS, plot_effects
from mfgp_embed.report.label_effects import MOST_LABELS, TOP_LABELLED, labelled_inputs, plot_labels
from mfgp_embed.report.parity import plot_parity
from mfgp_embed.report.rendering import Card
from mfgp_embed.report.response import has_response, has_surface, plot_response, plot_surface
from mfgp_embed.report.scales import input_map, output_scale
from mfgp_embed.report.structure import SUPPORT, TOP_INPUTS, dimension_scores, plot_dimension, plot_loadings
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


def cards(fit: Fit, output: FittedOutput, validation: Validation | None) -> Iterator[Card]:
    """Of a scalar output, or of the curve that `output` describes."""
    name, is_curve = output.name, output.name in fit.data.curves
    yield from (_of_curve if is_curve else _of_scalar)(fit, output, validation)
    if output.varies:
        for labelled in labelled_inputs(fit, output)[:TOP_LABELLED]:
            figure = plot_labels(fit, name, input=labelled)
            yield Card(f"The labels of {labelled}", figure, _labels_caption(fit, labelled, is_curve))
        intervals = " Lines are 95% intervals; a pale bar could have either sign." * has_traces(output)
        labels = " A labelled input counts by the spread over its labels." * bool(fit.data.categories)
        caption = f"{_which(len(fit.data.input_names), TOP_INPUTS)}, standardised but on the scales that you gave."
        yield Card("What the directions are made of", plot_loadings(fit, name), caption + labels + intervals)
        yield Card("How many directions", plot_dimension(fit, name), _dimension_caption(output))
    leading = " This is for the curve's leading coefficient." * is_curve
    if output.model.num_levels > 1:
        yield Card("How the levels are related", plot_rho(fit, name), _rho_caption(output) + leading)
    if has_traces(output):
        caption = f"One colour per chain, after warm-up. Chains that agree overlap and do not drift.{leading}"
        yield Card("Traces", plot_traces(fit, name), caption)


def _of_scalar(fit: Fit, output: FittedOutput, validation: Validation | None) -> Iterator[Card]:
    name, held, labelled = output.name, _held_labels(fit, output), labelled_inputs(fit, output)
    ringed = " Suspect runs are ringed in red." * bool(output.notes["suspect_rows"])
    if has_response(output):
        bent = output_scale(output, [output.model.num_levels - 1]) is not None
        summed = "standardised inputs" if input_map(output).is_affine else "inputs on their learned scales"
        others = "noise, their labels and the other directions" if held else "noise and of the other directions"
        yield Card(
            "Along the first direction",
            plot_response(fit, name),
            "Lines are predictions, with 95% bands for the function itself. A direction is a weighted sum of the "
            + f"{summed}.{held}"
            + "".join(f" Dashed lines are the top level at other labels of {each}." for each in labelled[:1])
            + " The vertical axis has the learned scale, with ticks in your units." * bent
            + " Bars span two standard errors each way." * (output.runs.se is not None)
            + f" Runs lie off their line because of {others}.{ringed}",
        )
    if has_surface(output) and output.varies:
        cheap = " White specks are cheaper runs." * (output.model.num_levels > 1)
        unused = " The embedding has one direction; the second is the strongest of the rest." * (output.dim == 1)
        caption = f"The predicted surface. Circles are runs, coloured by their observed values.{cheap}{ringed}"
        yield Card("Over the first two directions", plot_surface(fit, name), caption + held + unused)
    if validation is not None:
        caption = f"From {source(validation, name)}. Perfect predictions would lie on the dashed line."
        yield Card("Predicted against observed", plot_parity(validation, name, model=fit), caption)
    if output.varies and (numeric := int(numeric_inputs(output).sum())):
        caption = (
            f"{_which(numeric, TOP_EFFECTS)}. Each moves over its range while the others stay at their medians.{held} "
            "Bands are 95% intervals for the function itself. An axis with uneven ticks has a learned scale."
        )
        yield Card("What the top inputs do", plot_effects(fit, name), caption)


def _of_curve(fit: Fit, output: FittedOutput, validation: Validation | None) -> Iterator[Card]:
    name = output.name
    if validation is not None:
        caption = (
            f"From {source(validation, name)}, ranked by their errors. Bands are 95% intervals for a new run, point by "
            "point. The right column is the same with the mean observed curve taken away."
        )
        yield Card("Predicted and observed curves", plot_curves(validation, fit, name), caption)
    yield Card("The runs", plot_curve_runs(fit, name), f"Up to {MOST_CURVES} observed curves of each level.")
    if output.varies:
        caption = (
            f"{_which(len(fit.data.input_names), TOP_ALONG)}. At each point of the curve, the shares "
            "of all the inputs add up to 100%, however little the curve varies there."
        )
        yield Card("Which inputs matter where", plot_activity(fit, name), caption)


def _held_labels(fit: Fit, output: FittedOutput) -> str:
    point, names = typical_point(output), labelled_inputs(fit, output)
    if len(names) > TOP_LABELLED:
        return " Labelled inputs are held at their most common labels."
    held = (f"{name} at “{fit.data.categories[name][int(point[fit.data.input_names.index(name)])]}”" for name in names)
    return f" The plot holds {' and '.join(held)}." * bool(names)


def _labels_caption(fit: Fit, name: str, is_curve: bool) -> str:
    count = len(fit.data.categories[name])
    left = "Left: means and 95% intervals, with the other inputs at their medians or most common labels. Right: the"
    return (
        f"The {MOST_LABELS} most common of {count:,} labels. "
        * (count > MOST_LABELS)
        + f"{'The' if is_curve else left} typical change from one label to another, over the spread of the "
        "predictions. Pale pairs act alike. Brackets count the runs."
    )


def _which(inputs: int, shown: int) -> str:
    return f"The {shown} most active of {inputs:,} inputs" if inputs > shown else "Most active input first"


def _dimension_caption(output: FittedOutput) -> str:
    caption = "Each direction's share of the gradient's mean square. Those in use are blue."
    kind, scores = dimension_scores(output)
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
    how = "estimated" if model.link.fixed is None else "fixed"
    where = " at the centre of the inputs" * model.link.sloped
    near_zero = " Near 0, the lower one says little." * (output.notes["link"] == "linear")
    return f"{meaning} Rho is {how} at {means}{where}.{near_zero}"
