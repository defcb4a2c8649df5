"""Locks that the system frees when their process ends, however it ends."""

import errno
from pathlib import Path

from filelock import BaseFileLock, FileLock, Timeout


def lock_at(path: Path) -> BaseFileLock:
    """A lock that one owner may take several times over."""
    return FileLock(path, thread_local=False)


def take(lock: BaseFileLock, seconds: float) -> bool:
    """Whether the lock could be taken in time. Some cluster file systems have no locks, and there it always can."""
    try:
        lock.acquire(timeout=seconds)
    except Timeout:
        return False
    except NotImplementedError:
        pass
    except OSError as error:
        if error.errno not in (errno.ENOSYS, errno.ENOLCK, errno.EOPNOTSUPP):
            raise
    return True
