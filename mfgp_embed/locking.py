"""Locks that the system frees when their process ends, however it ends."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


def lock_at(path: Path) -> BaseFileLock:
    """A lock that one owner may take several times over.

    It never falls back to a marker file, which would outlive a killed owner and which no other host could break.
    """
    return FileLock(path, thread_local=False, fallback_to_soft=False)


def take(lock: BaseFileLock, seconds: float) -> bool:
    """Whether the lock could be taken in time. Some cluster file systems have no locks, and there it always can."""
    try:
        lock.acquire(timeout=seconds)
    except Timeout:
        return False
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    return True
