"""Running several procedures side by side, on local processes or a Dask cluster, with progress and a checkpoint."""

import os
import threading
import time
import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import CancelledError
from contextlib import contextmanager, nullcontext
from functools import partial
from typing import Any, TypeVar
from uuid import uuid4

import psutil
from joblib import Parallel, delayed, parallel_config
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from mfgp_embed.errors import MfgpError, MfgpWarning, SettingsError, import_extra, warn
from mfgp_embed.execution.checkpoint import Checkpoint
from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task

_Answer = TypeVar("_Answer")
Workers = Callable[[list[Task]], list[Result]]

_CONNECT_SECONDS = 10


def connect(scheduler: str) -> Any:
    """A Dask client that leaves the user's default one alone."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from error


@contextmanager
def open_workers(n_jobs: int, scheduler: str | None) -> Iterator[Workers]:
    """A function that runs tasks: here, on `n_jobs` local processes, or on the cluster of a Dask `scheduler`."""
    if scheduler is not None:
        with connect(scheduler) as client:
            if not client.nthreads():
                raise SettingsError(f"The Dask scheduler at {scheduler!r} has no workers. Start some with dask worker.")
            yield partial(_on_cluster, client)
    elif n_jobs == 1:
        yield lambda tasks: [task() for task in tasks]
    else:
        options = {"inner_max_num_threads": 1, "initializer": _end_with_parent, "initargs": (os.getpid(),)}
        with parallel_config(backend="loky", n_jobs=n_jobs, **options), warnings.catch_warnings():
            # Loky replaces a worker whose heap has grown, between tasks and without harm, and warns of it.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            yield _on_processes


def _end_with_parent(pid: int) -> None:
    """Loky's workers would otherwise wait minutes for more tasks from a process that was killed."""

    def watch() -> None:
        while (parent := psutil.Process().parent()) and parent.pid == pid:
            time.sleep(1)
        os._exit(1)

    threading.Thread(target=watch, daemon=True).start()


def _on_processes(tasks: list[Task]) -> list[Result]:
    return Parallel(batch_size=1, pre_dispatch="all", max_nbytes=None)(delayed(task)() for task in tasks)


def _on_cluster(client: Any, tasks: list[Task]) -> list[Result]:
    # A task carries its own arguments, so the scheduler can run it again. Scattered data would be lost with a worker.
    try:
        futures = [client.submit(task, key=f"mfgp_embed-{uuid4().hex}") for task in tasks]
        for future in futures:
            while not future.done():
                try:
                    future.exception(_CONNECT_SECONDS)
                except TimeoutError:
                    if not client.nthreads():
                        warn("The Dask cluster has no workers, so the fit waits for some.", MfgpWarning)
        return client.gather(futures)
    except Exception as error:
        if client.status == "running" and not isinstance(error, CancelledError | OSError):
            raise
        raise MfgpError(
            "The connection to the Dask cluster was lost. Start it again, and go on from the checkpoint with --resume "
            "(resume=True in Python)."
        ) from error


def run_together(
    procedures: Mapping[str, Procedure[_Answer]], workers: Workers, checkpoint: Checkpoint | None, progress: bool
) -> dict[str, _Answer]:
    """Advance named procedures a batch at a time, pooling their tasks, and return their answers."""
    answers: dict[str, _Answer] = {}
    waiting: dict[str, Batch] = {}

    def advance(name: str, results: list[Result] | None) -> None:
        try:
            batch = waiting[name] = next(procedures[name]) if results is None else procedures[name].send(results)
            bars.update(bar_of[name], stage=batch.stage, completed=batch.done, total=batch.total or 1, refresh=True)
        except StopIteration as end:
            answers[name] = end.value
            waiting.pop(name, None)
            bars.update(bar_of[name], visible=False)

    with _progress_bars(progress) as bars, checkpoint or nullcontext():
        bar_of = {name: bars.add_task(name, stage="", total=1) for name in procedures}
        for name in procedures:
            advance(name, None)
        number = 0
        while waiting:
            tasks = [task for batch in waiting.values() for task in batch.tasks]
            results = checkpoint.replay(number, len(tasks)) if checkpoint else None
            if results is None:
                results = workers(tasks)
                if checkpoint:
                    checkpoint.record(results)
            remaining = iter(results)
            for name, batch in list(waiting.items()):
                advance(name, [next(remaining) for _ in batch.tasks])
            number += 1
    return {name: answers[name] for name in procedures}


def _progress_bars(wanted: bool) -> Progress:
    console = Console(stderr=True)
    stage = TextColumn("{task.description}: {task.fields[stage]}", markup=False)
    columns = stage, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not (wanted and console.is_terminal))
