"""The local worker processes. This file imports no torch, so that a program can start them before it does."""

import gc
import os
import signal
import threading
import time
from functools import lru_cache, partial
from importlib import import_module

import psutil
from joblib import effective_n_jobs
from joblib.externals.loky import ProcessPoolExecutor

from mfgp_embed.settings import ModelSettings

_IDLE_SECONDS = 300
_ONE_THREAD = dict.fromkeys(("OMP_NUM_THREADS", "MKL_NUM_THREADS", "OPENBLAS_NUM_THREADS"), "1")
# The search for starts has this many tasks at a time, however few the chains.
_START_TASKS = 4


def useful_processes(n_jobs: int, problems: int, chains: int) -> int:
    """How many of the processes that `n_jobs` allows a fit can keep busy."""
    return min(effective_n_jobs(n_jobs), problems * max(chains, _START_TASKS))


def start_early(settings: ModelSettings, outputs: int) -> None:
    """Start the processes that a fit will use, so that they import torch while this one does."""
    size = useful_processes(settings.n_jobs, 1 if settings.shared_projection else outputs, settings.chains)
    if size > 1 and settings.device == "cpu" and settings.scheduler is None:
        process_pool(size)


def process_pool(size: int) -> ProcessPoolExecutor:
    """Processes that begin their imports at once. They are those of the last call, if all of them still work."""
    try:
        _last_pool(size).submit(int)
    except RuntimeError:  # it is broken, or was shut down
        _last_pool.cache_clear()
        _last_pool(size).submit(int)
    return _last_pool(size)


@lru_cache(maxsize=1)
def _last_pool(size: int) -> ProcessPoolExecutor:
    start = partial(_prepare, os.getpid())
    return ProcessPoolExecutor(size, timeout=_IDLE_SECONDS, initializer=start, env=_ONE_THREAD)


def _prepare(parent: int) -> None:
    signal.signal(signal.SIGINT, signal.SIG_IGN)  # the parent ends them
    threading.Thread(target=_end_with, args=(parent,), daemon=True).start()
    # Searching the libraries' lasting objects for garbage would slow the import, the tasks and the exit.
    gc.disable()
    import_module("mfgp_embed.inference.methods")
    gc.freeze()
    gc.enable()


def _end_with(pid: int) -> None:
    """A worker would otherwise wait minutes for more tasks from a process that was killed."""
    while (parent := psutil.Process().parent()) and parent.pid == pid:
        time.sleep(1)
    os._exit(1)
