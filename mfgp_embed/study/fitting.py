"""The model of a study's runs, and a trial of its settings before any run is paid for."""

import warnings
from contextlib import suppress
from dataclasses import replace
from itertools import product

import numpy as np
import torch

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import encode
from mfgp_embed.data.kinds import check_kinds, check_settings
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.recommendation import check_names
from mfgp_embed.settings import ModelSettings
from mfgp_embed.study.specification import LEVEL, Run, Specification
from mfgp_embed.surrogate.devices import resolve_device
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.problems import make_jobs
from mfgp_embed.surrogate.training_data import TrainingData

_TRIAL_DESIGNS = 8


def fit_runs(study: Specification, runs: list[Run], start: MultiFidelityGP | None) -> tuple[MultiFidelityGP, bool]:
    """A model, and whether it could start from the earlier one."""
    settings, checked = _arguments(study, runs)
    model = MultiFidelityGP.from_settings(settings, study.labels)
    if start is not None:
        with suppress(SettingsError):  # new runs may have changed which terms the model has
            return model.fit(checked, start_from=start), True
    return model.fit(checked), False


def check_fit(study: Specification, ended: list[Run]) -> None:
    """Refuse what a fit or a recommendation would, by setting up a fit that also has made-up runs across the bounds."""
    space, rng = study.space, np.random.default_rng(0)
    if study.model.objective == "restricted" and study.top:
        raise study.fault("Under 'model': objective 'restricted' needs nested runs, and suggested runs are not.")
    x = torch.cat([space.sample(_TRIAL_DESIGNS, rng), space.lower[None], space.upper[None]]).tolist()
    outputs = study.outputs_among(name for run in ended for name in run.usable)
    runs = [
        Run(row, level, "design", values={name: 1 + rng.random() for name in outputs})
        for level, row in product(range(study.top + 1), x)
    ]
    kinds = {"errors": study.errors, "gradients": study.gradients, "curves": study.curves, "labels": space.labels}
    try:
        check_names(space.columns, study.goal)
        check_kinds(study.model, lacking=False, **{kind: bool(each) for kind, each in kinds.items()})
        if study.scalars:
            with warnings.catch_warnings(action="ignore"):
                settings, checked = _arguments(study, [*ended, *runs])
                check_settings(settings, checked)
                data = TrainingData.of(checked, resolve_device(settings.device))
                make_jobs(data, settings, OwnParts(settings.base_kernel))
    except (SettingsError, DataError) as error:
        raise study.fault(f"A fit would refuse this study. {error}") from None


def _arguments(study: Specification, runs: list[Run]) -> tuple[ModelSettings, CheckedRuns]:
    """Failed runs are among them, so that the model knows where they are."""
    space, outputs = study.space, study.outputs_among(name for run in runs for name in run.usable)
    table, inputs = study.table(runs, outputs), space.to_frame(study.inputs(runs), blanks=False)
    y_se = gradients = None
    if errors := study.error_columns(outputs):
        y_se = table.reindex(columns=list(map(errors.get, outputs))).abs().to_numpy()
    if table[list(study.gradients.values())].notna().any(axis=None):
        slopes = table.reindex(columns=list(map(study.gradients.get, product(study.scalars, space.columns))))
        gradients = slopes.to_numpy().reshape(len(runs), len(study.scalars), -1)
    curves = [own for own in study.curves if matching(own, outputs)[1:]]
    kinds = {"categorical": list(space.labels), "curves": curves, "y_se": y_se, "gradients": gradients}
    checked = check_arguments(inputs, table[outputs], table[LEVEL], study.labels, **kinds)
    # A fit would have to guess the conditions from the blanks, so it gets them as they were declared.
    conditions = {name: Condition(**own) for name, own in space.conditions.items()}
    for name in conditions.keys() & space.labels.keys():
        label = space.labels[name][int(conditions[name]["filler"])]
        conditions[name]["filler"] = encode([label], checked.schema.categories[name]).item()
    given = study.model.model_dump(exclude_unset=True)
    logged = [name for name in study.log_inputs(given) if (inputs[name] > 0).all()]  # earlier runs may lie anywhere
    schema = replace(checked.schema, conditions=conditions)
    return ModelSettings.check({"log_inputs": logged} | given), replace(checked, schema=schema)
