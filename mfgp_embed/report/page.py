"""The report of a fit: for each output a verdict, plots and tables."""

import os
from collections.abc import Mapping, Sequence
from typing import Any

import torch

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, Validation, fingerprint
from mfgp_embed.analysis.sensitivity import directions_of, leading_count
from mfgp_embed.analysis.without_refit import can_leave_out, leave_one_out
from mfgp_embed.data.places import Place
from mfgp_embed.errors import SettingsError
from mfgp_embed.report.accuracy import ranked, source
from mfgp_embed.report.cards import cards
from mfgp_embed.report.rendering import write_page
from mfgp_embed.report.verdict import verdict
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput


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
        with the most runs. What they leave unmeasured, the page estimates by `leave_one_out`.
    :param places: the file and row of training runs, by their positions, so that suspect runs can be named by those.
    """
    validations = [validation] if isinstance(validation, Validation) else list(validation)
    if validations and {each.fingerprint for each in validations} != {fingerprint(model)}:
        raise SettingsError("The validation is of another fit. Validate this model, or write the report without one.")
    state = model.fit_
    compared = any(EXPENSIVE_ONLY in each.scores.index.unique("fit") for each in validations)
    measured = compared or (validations and len(model.levels_) == 1)
    if not measured and any(map(can_leave_out, state.described)):
        validations.append(leave_one_out(model))
    write_page(
        path,
        "page.html",
        outputs=[_section(model, output, validations, places or {}) for output in state.described],
        inputs=model.n_features_in_,
        levels=list(zip(model.levels_, state.data.levels.bincount(minlength=len(model.levels_)).tolist(), strict=True)),
        method=state.settings.method,
    )


def _section(
    model: MultiFidelityGP, output: FittedOutput, validations: list[Validation], places: Mapping[int, Place]
) -> dict[str, Any]:
    name = output.name
    validations = ranked(validations, name)
    directions = directions_of(output, model.input_names_, leading_count(output))
    loadings = directions.loadings["loading"].unstack("direction").loc[directions.activity.index]
    return {
        "name": name,
        "findings": verdict(model, output, directions, validations, places),
        "cards": cards(model, output, next(iter(validations), None)),
        "scores": [(source(each, name), list(each.scores.loc[name].itertuples())) for each in validations],
        "directions": list(loadings.columns),
        "inputs": list(zip(directions.activity.itertuples(), loadings.to_numpy().tolist(), strict=True))
        * output.varies,
    }
