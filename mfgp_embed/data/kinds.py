"""The settings that cannot go with the runs: with their kinds of data, or with values that have no logarithm."""

import numpy as np

from mfgp_embed.data.names import find
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.data.table import describe_places
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.settings import ModelSettings

_KINDS = {
    "labels": "labelled inputs",
    "lacking": "inputs that a level lacks",
    "errors": "standard errors",
    "gradients": "gradients",
    "curves": "a curve",
}
_PLAIN_RUNS_ONLY = {"method": "paper", "objective": "restricted"}
_SCALARS_ONLY = {"shared_projection": True, "link": "nonlinear", "noise_model": "heavy"}


def check_settings(settings: ModelSettings, runs: CheckedRuns) -> list[str]:
    """Refuse `settings` that cannot work with these runs, and return their `log_inputs` as the runs spell them."""
    schema, given = runs.schema, {"errors": runs.y_se is not None, "gradients": runs.gradients is not None}
    check_kinds(settings, labels=schema.categories, lacking=schema.lacking, curves=schema.curves, **given)
    names = []
    for typed in settings.log_inputs:
        if (name := find(typed, list(runs.inputs), "log_inputs")) is None:
            raise SettingsError(f"log_inputs names {typed!r}, which is no input.{did_you_mean(typed, runs.inputs)}")
        if name in schema.categories:
            raise SettingsError(f"log_inputs names {name!r}, which holds labels.")
        names.append(name)
    logged = {"log_inputs": runs.inputs[names]}
    logged |= {"output_transform='log'": runs.outputs} if settings.output_transform == "log" else {}
    for setting, columns in logged.items():
        for name, column in columns.loc[:, (columns <= 0).any()].items():
            row, *others = np.flatnonzero(column <= 0).tolist()
            where = describe_places([runs.places[row]]) if runs.places else f"row {row} (counting from 0)"
            raise DataError(
                f"{setting} takes the logarithm of {name!r}, but {where} has {column[row]:g}, which is not positive"
                f"{f', and so do {len(others):,} more' * bool(others)}. Mend such runs, or leave that setting out."
            )
    return names


def check_kinds(settings: ModelSettings, **kinds: object) -> None:
    """Refuse `settings` that cannot work with the kinds of data that the runs have. `_KINDS` has the keywords."""
    for kind in filter(kinds.get, _KINDS):
        for key, value in (_PLAIN_RUNS_ONLY | (_SCALARS_ONLY if kind == "curves" else {})).items():
            if getattr(settings, key) == value:
                raise SettingsError(f"The setting {key}={value!r} cannot be used with {_KINDS[kind]}. Leave it out.")
