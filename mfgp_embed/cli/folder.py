"""The folder that `fit` writes and the other commands read."""

import json
import tempfile
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings, read_config
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.files import write_atomically

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

MODEL = "model.safetensors"
SETTINGS = "settings.yaml"
SUMMARY = "summary.json"
REPORT = "report.html"
CHECKPOINT = "checkpoint.safetensors"

FolderArgument = Annotated[Path, typer.Argument(metavar="DIR", help="Folder that fit wrote.", show_default=False)]
DeviceOption = Annotated[str, typer.Option(metavar="NAME", help="Torch device, such as 'cpu' or 'cuda'.")]


def load_model(folder: Path, device: str = "cpu") -> "MultiFidelityGP":
    """Return the model in `folder`, which may also be the model's own file."""
    if not folder.is_file() and not (folder / MODEL).exists():
        if (folder / CHECKPOINT).exists():
            raise ModelFileError(f"The fit in {folder} is not finished. Run its command again with --resume.")
        fault = f"holds no {MODEL}" if folder.exists() else "does not exist"
        if (folder / "calibration.safetensors").exists():
            fault = "holds a calibration, which only predict and suggest take"
        raise ModelFileError(f"{folder} {fault}. Name the folder that was given to fit as --out.")
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

    return MultiFidelityGP.load(folder, device=device)


def read_settings(path: Path) -> FitSettings | None:
    """The settings of the fit that `path` names, by its folder or its model's file, if the command line made it."""
    file = (path.parent if path.name == MODEL else path) / SETTINGS
    return read_config(file) if file.is_file() else None


def read_summary(folder: Path) -> dict[str, Any]:
    """Return the summary of the fit in `folder`."""
    with suppress(ValueError, RecursionError):
        summary = json.loads((folder / SUMMARY).read_bytes())
        if isinstance(summary, dict) and isinstance(summary.get("outputs"), dict):
            return summary
    raise ModelFileError(f"{folder / SUMMARY} is damaged, or was not written by fit.")


@contextmanager
def claimed(folder: Path) -> Iterator[None]:
    """Create `folder` and prove that it can be written. Folders made here are removed again if they stay empty."""
    if folder.is_file():
        raise SettingsError(f"Cannot write to the folder {folder}: it is a file.")
    created = [path for path in (folder, *folder.parents) if not path.exists()]
    try:
        try:
            folder.mkdir(parents=True, exist_ok=True)
            with tempfile.TemporaryDirectory(prefix=".probe", dir=folder) as scratch:
                write_atomically(Path(scratch, "probe"), b"probe")
        except OSError as error:
            raise SettingsError(f"Cannot write to the folder {folder}: {error.strerror}.") from None
        yield
    finally:
        with suppress(OSError):
            for path in created:
                path.rmdir()


def level_index(level: str | None, labels: list[Any]) -> int:
    """The index that `--level` gives; the top level's without it."""
    indices = [str(index) for index in range(len(labels))]
    if level is not None and level not in indices:
        choices = ", ".join(f"{index} for {label!r}" for index, label in enumerate(labels))
        raise SettingsError(f"Unknown level {level!r}. --level is an index from the cheapest: {choices}.")
    return int(level or indices[-1])
