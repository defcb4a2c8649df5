"""Saving a fit so that a failure, or a second fit, loses nothing."""

import itertools
import os
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mfgp_embed.cli.config import FitSettings, format_config
from mfgp_embed.cli.folder import MODEL, SETTINGS, SUMMARY, read_summary, subspace_files
from mfgp_embed.cli.writing import format_json
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.files import copy_access, write_atomically
from mfgp_embed.locking import lock_at, take
from mfgp_embed.tables import write_csv

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

_LOCK, _STAGE = ".fit.lock", ".saving"


@contextmanager
def locked(folder: Path) -> Iterator[None]:
    """Refuse a second fit in `folder`. The system frees the lock when the process ends, however it ends."""
    lock = lock_at(folder / _LOCK)
    if not take(lock, 0):
        raise SettingsError(f"Another fit is writing to {folder}. Wait for it, or choose another --out.")
    try:
        yield
    finally:
        with suppress(OSError):  # Windows refuses, and deletes the file on release.
            (folder / _LOCK).unlink()
        lock.release()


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
            frame = pd.DataFrame(subspace, model.input_names_).rename(columns=lambda k: f"direction_{k + 1}")
            write_csv(stage / file, frame.reset_index(names="input"))


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Give a folder to write into. Its files then replace those in `folder`, and `outdated` go: all of them or none.

    Each file is replaced in one step and the model last, so that even a kill leaves a model in `folder`. If one cannot
    be replaced, the new files are kept in a folder of their own, which a note on the error names.
    """
    new, old = folder / _STAGE / "new", folder / _STAGE / "old"
    shutil.rmtree(folder / _STAGE, ignore_errors=True)  # what a killed process left
    for path in (folder / _STAGE, new, old):
        path.mkdir(mode=0o700)  # until each file has the mode of the one that it replaces
    try:
        yield new
        try:
            with ExitStack() as undo:
                for name in [*outdated, *sorted(os.listdir(new), key=MODEL.__eq__)]:
                    _replace(folder / name, new / name, old / name, undo)
                undo.pop_all()
        except OSError as error:
            places = (folder / f"unsaved_fit_{number}" for number in itertools.count(1))
            kept = new.rename(next(itertools.filterfalse(Path.exists, places)))
            fault = OSError(error.errno, error.strerror, os.fspath(folder / name))
            fault.add_note(f"If another program has it open, close that. The new fit is saved in {kept}.")
            raise fault from error
    finally:
        shutil.rmtree(folder / _STAGE, ignore_errors=True)


def _replace(target: Path, new: Path, backup: Path, undo: ExitStack) -> None:
    """Put `new` in the place of `target`, or remove that if there is no `new`, and tell `undo` how to go back."""
    if target.exists() and new.exists():
        copy_access(target, new)
        try:
            os.link(target, backup)  # which needs no room on the disk, but not every file system has links
        except OSError:
            shutil.copy2(target, backup)
    elif target.exists():
        target.replace(backup)
        undo.callback(backup.replace, target)
    if new.exists():
        new.replace(target)
        if backup.exists():
            undo.callback(backup.replace, target)
        undo.callback(target.replace, new)
