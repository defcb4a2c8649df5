"""The report of a fit: a row for each output, and then each one's verdict, plots and tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, SURROGATE, Validation, fingerprint
from mfgp_embed.analysis.sensitivity import Directions, directions_of, leading_count
from mfgp_embed.analysis.without_refit import can_leave_out, leave_one_out
from mfgp_embed.data.table import Place
from mfgp_embed.errors import SettingsError
from mfgp_embed.report.accuracy import ranked, source
from mfgp_embed.report.cards import cards
from mfgp_embed.report.design import advice, design_findings
from mfgp_embed.report.rendering import number, percent, write_page
from mfgp_embed.report.verdict import verdict
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput


@torch.inference_mode(False)
def write_report(
    model: Fitted,
    path: str | os.PathLike[str],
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
    if validations and {each.fingerprint for each in validations} != {fingerprint(fit)}:
        raise SettingsError("The validation is of another fit. Validate this model, or write the report without one.")
    compared = any(EXPENSIVE_ONLY in each.scores.index.unique("fit") for each in validations)
    measured = compared or (validations and len(fit.data.labels) == 1)
    if not measured and any(map(can_leave_out, fit.described)):
        validations.append(leave_one_out(fit))
    write_page(
        path,
        "page.html",
        outputs=[_section(fit, output, validations, places or {}) for output in fit.described],
        inputs=len(fit.data.input_names),
        levels=list(zip(fit.data.labels, fit.data.levels.bincount(minlength=fit.top + 1).tolist(), strict=True)),
        design=list(design_findings(fit)),
        method=fit.settings.method,
    )


def _section(
    fit: Fit, output: FittedOutput, validations: list[Validation], places: Mapping[int, Place]
) -> dict[str, Any]:
    name = output.name
    validations = ranked(validations, name)
    directions = directions_of(fit, output, leading_count(output))
    findings = verdict(fit, output, directions, validations, places)
    return {
        "name": name,
        "unit": fit.data.units.get(fit.data.output_names[fit.columns[name][0]]),
        "grade": findings[0],
        "headline_scores": validations[0].scores.loc[(name, SURROGATE)] if validations else None,
        "advice": advice(fit, output),
        "findings": findings,
        "cards": cards(fit, output, next(iter(validations), None)),
        "scores": [(source(each, name), _score_rows(each, name)) for each in validations],
        "inputs": _input_table(directions, fit.data.units) if output.varies else None,
    }


def _score_rows(validation: Validation, name: str) -> list[list[str]]:
    rows = validation.scores.loc[name].itertuples()
    return [[r.Index, percent(r.error), number(r.rmse), percent(r.coverage), number(r.log_density)] for r in rows]


def _input_table(directions: Directions, units: Mapping[str, str]) -> tuple[list[str], list[list[str]]]:
    loadings, rows = directions.loadings["loading"].unstack("direction"), []
    for name, activity, lower, upper in directions.activity.itertuples():
        title = f"{name} [{units[name]}]" if name in units else name
        interval = percent(lower) + f" to {percent(upper)}" * (upper >= 0)
        rows.append([title, percent(activity), interval, *(number(each, ".3f") for each in loadings.loc[name])])
    return ["input", "activity", "95% interval", *(f"direction {each}" for each in loadings)], rows
