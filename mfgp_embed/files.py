"""Writing a file so that a kill or a full disk leaves the earlier one whole, and no protected file is lost."""

import errno
import itertools
import os
import shutil
import uuid
from collections.abc import Iterator, Mapping
from contextlib import contextmanager, suppress
from contextvars import ContextVar
from pathlib import Path

from mfgp_embed.errors import SettingsError

_PROTECTED: ContextVar[Mapping[Path, str]] = ContextVar("protected")


@contextmanager
def protecting(files: Mapping[Path, str]) -> Iterator[None]:
    """Refuse to replace these files, by whatever path or link they are named. Each maps to what it is."""
    token = _PROTECTED.set(files)
    try:
        yield
    finally:
        _PROTECTED.reset(token)


def check_unprotected(path: Path) -> None:
    """Refuse a file that `protecting` names, or that is read-only."""
    if path.is_file():
        for other, what in _PROTECTED.get({}).items():
            if other.exists() and path.samefile(other):
                raise SettingsError(
                    f"Cannot write {path}: it is {what}, and would be lost. Give the result a new name."
                )
        if not os.access(path, os.W_OK):
            raise SettingsError(f"Cannot write {path}: it is write-protected.")


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot take a file."""
    if path.exists() and not path.is_file():
        raise SettingsError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not path.parent.is_dir():
        raise SettingsError(f"Cannot write {path}: there is no folder {path.parent}.")
    check_unprotected(path)


def spare_name(path: Path, word: str) -> Path:
    """A free name for keeping what a file held: `runs.WORD.csv`, then `runs.WORD1.csv` and so on."""
    names = (path.with_stem(f"{path.stem}.{word}{number or ''}") for number in itertools.count())
    return next(itertools.filterfalse(Path.exists, names))


def copy_access(old: Path, new: Path) -> None:
    """Give a file the group and the mode of the one that it will replace."""
    with suppress(OSError, AttributeError):  # The user may not be in that group, and Windows has none.
        os.chown(new, -1, old.stat().st_gid)
    with suppress(PermissionError):  # Some file systems have no modes.
        shutil.copymode(old, new)


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write `content` (text as UTF-8) beside `path`, flush it to disk, then rename it into place."""
    check_unprotected(Path(path))
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # renaming would replace a device such as /dev/null
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file", os.fspath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as stream:
            if target.exists():
                copy_access(target, scratch)
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        if scratch.exists():
            scratch.unlink()
