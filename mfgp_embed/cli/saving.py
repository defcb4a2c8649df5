"""Saving a fit so that a failure, or a second fit, loses nothing."""

import itertools
import shutil
from collections.abc import Iterable, Iterator
from contextlib import ExitStack, contextmanager, suppress
from functools import partial
from pathlib import Path
from typing import TYPE_CHECKING, Any

import pandas as pd

from mfgp_embed.cli.config import FitSettings, format_config
from mfgp_embed.cli.folder import MODEL, REPORT, SETTINGS, SUMMARY, claimed, read_summary
from mfgp_embed.cli.writing import PAGE_SIGN, check_replaceable, format_json
from mfgp_embed.errors import ModelFileError, SettingsError
from mfgp_embed.files import write_atomically
from mfgp_embed.locking import lock_at, take
from mfgp_embed.tables.writing import encode_file_names, write_csv

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

_SIGNS = {MODEL: b"mfgp-embed model", SETTINGS: b"warm_start:", SUMMARY: b'"failed_runs"', REPORT: PAGE_SIGN}


@contextmanager
def reserved(folder: Path, outputs: Iterable[str]) -> Iterator[None]:
    """Hold a folder for a fit of these outputs, unless it has another fit running, or files that no fit wrote."""
    lock = lock_at(path := folder / ".fit.lock")
    with claimed(folder):
        if not take(lock, 0):
            raise SettingsError(f"Another fit is writing to {folder}. Wait for it, or choose another --out.")
        try:
            # A model alone was saved from Python or by a study.
            signs = _SIGNS | dict.fromkeys(_subspace_files(outputs), b"direction_1")
            check_replaceable(folder, signs, [SETTINGS, SUMMARY], "fit")
            yield
        finally:
            with suppress(OSError):  # Windows refuses, and deletes the file on release.
                path.unlink()
            lock.release()


def save_results(settings: FitSettings, model: "MultiFidelityGP", summary: dict[str, Any]) -> None:
    """Replace the fit in the folder `settings.out`. If any file cannot be written, the earlier fit stays as it was."""
    files, earlier = _subspace_files(summary["outputs"]), []
    with suppress(OSError, ModelFileError):  # A file of directions that no earlier summary names is the user's own.
        earlier = _subspace_files(read_summary(settings.out)["outputs"])
    with staged(settings.out) as stage:
        model.save(stage / MODEL)
        write_atomically(stage / SETTINGS, format_config(settings))
        write_atomically(stage / SUMMARY, format_json(summary))
        for file, subspace in zip(files, model.subspace_, strict=True):
            frame = pd.DataFrame(subspace, model.input_names_).rename(columns=lambda k: f"direction_{k + 1}")
            write_csv(stage / file, frame.reset_index(names="input"))
    for name in earlier:
        with suppress(OSError):
            # Where case is ignored, a file of the earlier fit may also be one of this fit's.
            if not any((settings.out / name).samefile(settings.out / own) for own in files):
                (settings.out / name).unlink()


@contextmanager
def staged(folder: Path) -> Iterator[Path]:
    """Give a folder to write into. Its files then replace those in `folder`: all of them or none, and the model last.

    If one cannot be replaced, that folder is kept, and a note on the error names it.
    """
    stage = next(itertools.filterfalse(Path.exists, (folder / f"unsaved_fit_{k}" for k in itertools.count(1))))
    stage.mkdir(mode=0o700)  # since the files that it replaces may be private
    with ExitStack() as undo:
        undo.callback(shutil.rmtree, stage)
        yield stage
        undo.pop_all()
        for new in sorted(stage.iterdir(), key=lambda each: each.name == MODEL):
            target = folder / new.name
            try:
                restore = partial(write_atomically, target, target.read_bytes()) if target.exists() else target.unlink
                write_atomically(target, new.read_bytes())
            except OSError as error:
                error.add_note(f"If another program has it open, close that. The new fit is saved in {stage}.")
                raise
            undo.callback(restore)
        undo.pop_all()
    shutil.rmtree(stage)


def _subspace_files(outputs: Iterable[str]) -> list[str]:
    return [f"subspace_{encoded}.csv" for encoded in encode_file_names(outputs)]
