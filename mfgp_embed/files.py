"""Writing a file so that a kill or a full disk leaves the earlier one whole."""

import errno
import os
import uuid
from pathlib import Path

from mfgp_embed.errors import SettingsError


def check_writable(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot take a file."""
    if path.exists() and not path.is_file():
        raise SettingsError(f"Cannot write {path}: it is a folder or a device. Name a file.")
    if not path.parent.is_dir():
        raise SettingsError(f"Cannot write {path}: there is no folder {path.parent}.")


def write_atomically(path: str | os.PathLike[str], content: bytes | str) -> None:
    """Write `content` (text as UTF-8) beside `path`, flush it to disk, then rename it into place."""
    target = Path(os.path.realpath(path))
    if target.exists() and not target.is_file():  # renaming would replace a device such as /dev/null
        raise OSError(errno.EISDIR if target.is_dir() else errno.EINVAL, "Not a regular file", os.fspath(path))
    scratch = target.with_name(f".{uuid.uuid4().hex}.part")
    try:
        with scratch.open("xb") as stream:
            stream.write(content.encode() if isinstance(content, str) else content)
            stream.flush()
            os.fsync(stream.fileno())
        scratch.replace(target)
    except OSError as error:
        raise OSError(error.errno, error.strerror, os.fspath(path)) from error
    finally:
        if scratch.exists():
            scratch.unlink()
