"""The report of a fit: a row for each output, and then each one's verdict, plots and tables."""

from collections.abc import Callable, Iterator, Mapping, Sequence
from contextlib import suppress
from functools import partial
from typing import Any

import torch
from matplotlib.figure import Figure

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, SURROGATE, Validation, fingerprint
from mfgp_embed.analysis.sensitivity import directions_of, leading_count
from mfgp_embed.analysis.without_refit import can_leave_out, leave_one_out
from mfgp_embed.data.table import Place
from mfgp_embed.errors import SettingsError
from mfgp_embed.report import accuracy, curves, labels, parameters, response, verdict
from mfgp_embed.report.rendering import Card, StrPath, write_page
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

_MOST_LABELLED = 4
_LABELS = (
    "A difference is the typical change from one label to another, over the spread of the predictions, so pale pairs "
    "act alike. Brackets count the runs."
)
_PLOTS: dict[str, tuple[Callable[..., Figure], str]] = {
    "Along the first direction": (
        response.plot_response,
        "Lines are predictions through the centre of the design, with 95% bands for the function itself. Runs lie off "
        "them because of noise, labels and other directions. A red ring marks a suspect run, and a bar two standard "
        "errors each way.",
    ),
    "Over the first two directions": (
        response.plot_surface,
        "The predicted surface. Circles are runs in the colours of their values, and white specks are cheaper runs.",
    ),
    "What the top inputs do": (
        response.plot_effects,
        "Each moves over its range while the others stay at their medians. Bands are 95% intervals.",
    ),
    "The runs": (curves.plot_curve_runs, "Some observed curves of each level."),
    "Which inputs matter where": (
        curves.plot_activity,
        "At each point of the curve, the shares of all the inputs add up to 100%, however little it varies there.",
    ),
    "What the directions are made of": (
        parameters.plot_loadings,
        "The most active inputs, standardised. Lines are 95% intervals, and a pale bar could have either sign.",
    ),
    "How many directions": (parameters.plot_dimension, "Shares of the gradient's mean square. What is in use is blue."),
    "How the levels are related": (parameters.plot_rho, "Rho is a level's mean slope on the one below, in your units."),
    "Traces": (parameters.plot_traces, "One colour per chain. Chains that agree overlap and do not drift."),
}


@torch.inference_mode(False)
def write_report(
    model: Fitted,
    path: StrPath,
    validation: Validation | Sequence[Validation] = (),
    *,
    places: Mapping[int, tuple[str, int]] | None = None,
) -> None:
    """Write a page that needs no network: a row for each output, then each one's verdict, plots and tables.

    :param validation: of this model, from `validate` or `cross_validate`. With several, the verdict rests on the one
        with the most runs. What they leave unmeasured, the page estimates by `leave_one_out`.
    :param places: the file and row of training runs, by their positions, so that suspect runs can be named by those.
    """
    fit = fit_of(model)
    validations = [validation] if isinstance(validation, Validation) else list(validation)
    if any(each.fingerprint != fingerprint(fit) for each in validations):
        raise SettingsError("The validation is of another fit. Validate this model, or write the report without one.")
    measured = any(not fit.top or EXPENSIVE_ONLY in each.scores.index.unique("fit") for each in validations)
    if not measured and any(map(can_leave_out, fit.described)):
        validations.append(leave_one_out(fit))
    outputs = [_section(fit, each, accuracy.ranked(validations, each.name), places or {}) for each in fit.described]
    counts = fit.data.levels.bincount(minlength=fit.top + 1).tolist()
    write_page(path, "page.html", fit=fit, counts=counts, outputs=outputs, design=list(verdict.of_design(fit)))


def _section(fit: Fit, output: FittedOutput, validations: list[Validation], places: Mapping[int, Place]) -> Any:
    name, directions = output.name, directions_of(fit, output, leading_count(output))
    findings = [accuracy.accuracy(name, validations, has_draws=len(output.kept) > 1)]
    if not output.notes["unused_levels"]:
        findings.append(accuracy.cheap_runs(name, fit.top + 1, validations))
    advice, gains = verdict.advice(fit, output)
    findings += [*gains, *verdict.of_output(fit, output, places)]
    return {
        "name": name,
        "unit": fit.data.units.get(fit.data.output_names[fit.columns[name][0]]),
        "advice": advice,
        "findings": [*findings, *(verdict.of_inputs(fit, output, directions) if output.varies else ())],
        "cards": cards(fit, output, validations),
        "best": validations[0].scores.loc[(name, SURROGATE)] if validations else None,
        "scores": {accuracy.source(each, name): each.scores.loc[name] for each in validations},
        "directions": directions if output.varies else None,
    }


def cards(fit: Fit, output: FittedOutput, validations: list[Validation]) -> Iterator[Card]:
    """The plots that apply to an output, each made only when the page comes to it."""
    name = output.name
    for validation in validations[:1]:
        plot = partial(curves.plot_curves if name in fit.data.curves else response.plot_parity, validation, model=fit)
        caption = f"From {accuracy.source(validation, name)}. Intervals are 95%, for a new run."
        yield Card("Predicted and observed", plot(output=name), caption)
    for title, (draw, caption) in _PLOTS.items():
        with suppress(SettingsError):  # which says that it does not apply
            yield Card(title, draw(fit, name), caption)
    for labelled in labels.labelled_inputs(fit, output)[:_MOST_LABELLED] if output.varies else ():
        yield Card(f"The labels of {labelled}", labels.plot_labels(fit, name, input=labelled), _LABELS)
