"""The columns that a fit is told to take the logarithm of, checked while their files and rows are still known."""

import numpy as np

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.data.names import find
from mfgp_embed.data.table import describe_places
from mfgp_embed.errors import DataError, SettingsError, did_you_mean
from mfgp_embed.tables import CheckedRuns


def check_logarithms(settings: FitSettings, runs: CheckedRuns) -> FitSettings:
    """Refuse a value that is not positive. The settings come back with `log_inputs` spelt as the table has them."""
    names, inputs = [], list(runs.inputs)
    for typed in settings.log_inputs:
        if (name := find(typed, inputs, "--log-inputs")) is None:
            raise SettingsError(f"--log-inputs names {typed!r}, which is no input.{did_you_mean(typed, inputs)}")
        if name in runs.categories:
            raise SettingsError(f"--log-inputs names {name!r}, which holds labels.")
        names.append(name)
    columns = [("--log-inputs", name, runs.inputs[name]) for name in names]
    if settings.output_transform == "log":
        columns += [("--output-transform log", name, column) for name, column in runs.outputs.items()]
    for flag, name, column in columns:
        if rows := np.flatnonzero(column.to_numpy() <= 0).tolist():
            raise DataError(
                f"{describe_places(runs.places[row] for row in rows)}: {name!r} is "
                f"{f'{column.iloc[rows[0]]:g}, which is ' * (len(rows) == 1)}not positive, but {flag} takes its "
                "logarithm. Mend or remove such runs, or leave that setting out."
            )
    return settings.model_copy(update={"log_inputs": names})
