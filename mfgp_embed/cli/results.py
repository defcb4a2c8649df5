"""Saving a finished fit."""

from contextlib import suppress
from typing import TYPE_CHECKING, Any

import pandas as pd

from mfgp_embed.cli.config import FitSettings, format_config
from mfgp_embed.cli.folder import MODEL, SETTINGS, SUMMARY, read_summary, subspace_files
from mfgp_embed.cli.saving import staged
from mfgp_embed.cli.writing import format_json
from mfgp_embed.errors import ModelFileError
from mfgp_embed.files import write_atomically
from mfgp_embed.tables import write_csv

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP


def save_results(settings: FitSettings, model: "MultiFidelityGP", summary: dict[str, Any]) -> None:
    """Replace the fit in the folder `settings.out`. If any file cannot be written, the earlier fit stays as it was."""
    files, outdated = subspace_files(summary["outputs"]).values(), set()
    with suppress(OSError, ModelFileError):  # A file of directions that no earlier summary names is the user's own.
        outdated = set(subspace_files(read_summary(settings.out)["outputs"]).values()).difference(files)
    with staged(settings.out, outdated) as stage:
        model.save(stage / MODEL)
        write_atomically(stage / SETTINGS, format_config(settings))
        write_atomically(stage / SUMMARY, format_json(summary))
        for file, subspace in zip(files, model.subspace_, strict=True):
            frame = pd.DataFrame(subspace).rename(columns=lambda column: f"direction_{column + 1}")
            frame.insert(0, "input", list(model.input_names_))
            write_csv(stage / file, frame)
