"""Writing into a fit's folder so that a failure, or a second fit, loses nothing."""

import itertools
import os
import shutil
import uuid
from collections.abc import Iterable, Iterator
from contextlib import contextmanager, suppress
from pathlib import Path

from mfgp_embed.cli.folder import MODEL
from mfgp_embed.errors import SettingsError
from mfgp_embed.files import copy_access
from mfgp_embed.locking import lock_at, take

_LOCK, _STAGE, _BACKUP = ".fit.lock", ".saving", ".replaced"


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


@contextmanager
def staged(folder: Path, outdated: Iterable[str] = ()) -> Iterator[Path]:
    """Give a folder to write into. Its files then replace those in `folder`, and `outdated` go: all of them or none.

    If one cannot be replaced, the new files are kept in a folder of their own, which a note on the error names.
    """
    stage, backup = folder / _STAGE, folder / _BACKUP
    for path in (stage, backup):
        shutil.rmtree(path, ignore_errors=True)  # what a killed process left
    stage.mkdir(mode=0o700)  # until each file has the mode of the one that it replaces
    try:
        yield stage
        try:
            _swap(stage, folder, backup, outdated)
        except OSError as error:
            error.add_note(f"If another program has it open, close that. The new fit is saved in {_keep(stage)}.")
            raise
    finally:
        shutil.rmtree(stage, ignore_errors=True)


def _swap(stage: Path, folder: Path, backup: Path, outdated: Iterable[str]) -> None:
    """Each file is replaced in one step and the model last, so that even a kill leaves a model in `folder`."""
    new = sorted((path.name for path in stage.iterdir()), key=lambda name: (name == MODEL, name))
    backup.mkdir(exist_ok=True)
    done: list[str] = []
    try:
        for name in [*outdated, *new]:
            try:
                if (folder / name).exists():
                    _duplicate(folder / name, backup / name)
                    if name in new:
                        copy_access(folder / name, stage / name)
                if name in new:
                    _put(stage / name, folder / name)
                else:
                    (folder / name).unlink(missing_ok=True)
            except OSError as error:
                raise OSError(error.errno, error.strerror, os.fspath(folder / name)) from error
            done.append(name)
    except BaseException:
        for name in done:
            if (backup / name).exists():
                (backup / name).replace(folder / name)
            else:
                (folder / name).unlink(missing_ok=True)
        shutil.rmtree(backup, ignore_errors=True)
        raise
    shutil.rmtree(backup, ignore_errors=True)


def _put(source: Path, target: Path) -> None:
    """Replace `target` with `source`, which also stays where it is."""
    scratch = source.with_name(f".{uuid.uuid4().hex}.part")
    try:
        _duplicate(source, scratch)
        scratch.replace(target)
    finally:
        scratch.unlink(missing_ok=True)


def _duplicate(source: Path, target: Path) -> None:
    """A hard link needs no room on the disk, but not every file system has them."""
    try:
        os.link(source, target)
    except OSError:
        shutil.copy2(source, target)


def _keep(stage: Path) -> Path:
    names = (stage.with_name(f"unsaved_fit_{number}") for number in itertools.count(1))
    return stage.rename(next(path for path in names if not path.exists()))
