"""Saving a finished fit. Each function in `WRITERS` adds its files to the folder."""

from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.config_files import format_config
from mfgp_embed.cli.folder import MODEL, SETTINGS, SUMMARY, read_summary, subspace_files
from mfgp_embed.cli.saving import staged
from mfgp_embed.cli.writing import format_json
from mfgp_embed.errors import ModelFileError
from mfgp_embed.files import write_atomically
from mfgp_embed.tables import write_csv
from mfgp_embed.tables.held_out import HeldOut

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP


@dataclass(frozen=True, eq=False)
class Results:
    """A finished fit. `held_out` is the top-level test runs, if there are any."""

    settings: FitSettings
    model: "MultiFidelityGP"
    summary: dict[str, Any]
    held_out: HeldOut | None


def _write_model(results: Results, folder: Path) -> None:
    results.model.save(folder / MODEL)


def _write_settings(results: Results, folder: Path) -> None:
    write_atomically(folder / SETTINGS, format_config(results.settings))


def _write_subspaces(results: Results, folder: Path) -> None:
    model = results.model
    for file, subspace in zip(subspace_files(results.summary["outputs"]).values(), model.subspace_, strict=True):
        frame = pd.DataFrame(subspace).rename(columns=lambda column: f"direction_{column + 1}")
        frame.insert(0, "input", list(model.input_names_))
        write_csv(folder / file, frame)


def _write_summary(results: Results, folder: Path) -> None:
    write_atomically(folder / SUMMARY, format_json(results.summary))


WRITERS: list[Callable[[Results, Path], None]] = [
    _write_model,
    _write_settings,
    _write_subspaces,
    _write_summary,
]


def save_results(results: Results) -> None:
    """Replace the fit in the folder `settings.out`. If any file cannot be written, the earlier fit stays as it was."""
    folder = results.settings.out
    outdated = _earlier_subspace_files(folder) - set(subspace_files(results.summary["outputs"]).values())
    with staged(folder, outdated) as stage:
        for write in WRITERS:
            write(results, stage)


def _earlier_subspace_files(folder: Path) -> set[str]:
    """Those that the earlier summary accounts for. Any other file of such a name is the user's own."""
    try:
        return set(subspace_files(read_summary(folder)["outputs"]).values())
    except (OSError, ModelFileError):
        return set()
