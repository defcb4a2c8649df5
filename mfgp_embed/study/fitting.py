"""A study's runs and settings as a fit takes them, and a trial of those before any run is paid for."""

import warnings
from dataclasses import replace
from itertools import compress, product
from typing import Any

import numpy as np
import torch

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.data.categories import encode
from mfgp_embed.data.kinds import check_kinds, check_settings
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.recommendation import check_names
from mfgp_embed.settings import ModelSettings
from mfgp_embed.study.runs import Run, screen
from mfgp_embed.study.specification import LEVEL, Specification
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.problems import make_jobs
from mfgp_embed.surrogate.training_data import TrainingData

_TRIAL_DESIGNS = 8


def fit_arguments(study: Specification, runs: list[Run]) -> tuple[ModelSettings, CheckedRuns]:
    """Failed runs are among them, so that the model knows where they are."""
    space, x, reported = study.space, study.inputs(runs), [name for run in runs for name in run.usable]
    table, outputs = study.table(runs, reported), list(study.outputs_among(reported))
    kinds: dict[str, Any] = {
        "categorical": list(space.labels),
        "curves": [own for own in study.curves if matching(own, outputs)[1:]],
    }
    if errors := study.error_columns(reported):
        kinds["y_se"] = (
            table.reindex(columns=list(map(errors.get, outputs))).abs().where(table[outputs].notna().values).values
        )
    if (slopes := table[list(study.gradients.values())]).notna().any(axis=None):
        columns = [study.gradients.get(pair) for pair in product(study.scalars, space.columns)]
        gradients = slopes.reindex(columns=columns).to_numpy().reshape(len(runs), len(study.scalars), -1)
        kinds["gradients"] = np.where(table[study.scalars].notna().to_numpy()[..., None], gradients, np.nan)
    # A fit would have to guess the conditions from the blanks, so it gets them as they were declared.
    checked = check_arguments(space.to_frame(x, blanks=False), table[outputs], table[LEVEL], study.labels, **kinds)
    conditions = {name: own.copy() for name, own in space.conditions.items()}
    for name in conditions.keys() & space.labels.keys():
        conditions[name]["filler"] = encode(
            [space.labels[name][int(conditions[name]["filler"])]], checked.categories[name]
        ).item()
    return _with_log_inputs(study, x), replace(checked, conditions=conditions)


def check_fit(study: Specification) -> None:
    """Refuse what a fit or a recommendation would, by setting up a fit to made-up runs that span the bounds."""
    space, settings, rng = study.space, study.model, np.random.default_rng(0)
    if settings.objective == "restricted" and len(study.labels) > 1:
        raise study.fault("Under 'model': objective 'restricted' needs nested runs, and suggested runs are not.")
    x = torch.cat([space.sample(_TRIAL_DESIGNS, rng), space.lower[None], space.upper[None]]).tolist()
    runs = [Run(row, level, "design") for level in range(len(study.labels)) for row in x]
    for run in runs:
        run.values = dict(zip(study.outputs, 1 + rng.random(len(study.outputs)), strict=True))
    earlier = study.earlier_runs()
    try:
        check_names(space.columns, study.goal)
        given = {"errors": study.errors, "gradients": study.gradients, "curves": study.curves, "labels": space.labels}
        check_kinds(settings, lacking=False, **{kind: bool(each) for kind, each in given.items()})
        if study.scalars:
            with warnings.catch_warnings(action="ignore"):
                screen(study, earlier, set())
                chosen, checked = fit_arguments(study, [*earlier, *runs])
                check_settings(chosen, checked)
                make_jobs(
                    TrainingData.of(checked, resolve_device(settings.device)), chosen, OwnParts(chosen.base_kernel)
                )
    except (SettingsError, DataError) as error:
        raise study.fault(f"A fit would refuse this study. {error}") from None


def _with_log_inputs(study: Specification, x: torch.Tensor) -> ModelSettings:
    """The fits' settings, with the study's `log` inputs logged unless its `model` names others or wants raw inputs."""
    model = study.model
    raw = model.input_transform == "none" or model.subspace_guess is not None or model.langevin is not None
    if raw or "log_inputs" in model.model_fields_set:
        return model
    logged = study.space.logarithmic & (x > 0).all(0)  # earlier runs may lie outside the bounds
    return model.model_copy(update={"log_inputs": list(compress(study.space.columns, logged.tolist()))})
