"""Running several procedures side by side, on local processes or a Dask cluster, with progress and a checkpoint."""

import warnings
from collections.abc import Callable, Iterator, Mapping
from concurrent.futures import FIRST_COMPLETED, CancelledError, Future, wait
from contextlib import contextmanager, nullcontext
from itertools import chain
from typing import Any, NamedTuple, TypeVar
from uuid import uuid4

from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn

from mfgp_embed.errors import MfgpError, MfgpWarning, SettingsError, import_extra, warn
from mfgp_embed.execution.checkpoint import Checkpoint
from mfgp_embed.execution.processes import process_pool
from mfgp_embed.execution.tasks import Procedure, Result, Task

_Answer = TypeVar("_Answer")
_CONNECT_SECONDS = 10


class Workers(NamedTuple):
    """:param check: is called whenever no task has ended for a while."""

    submit: Callable[[Task], Future[Result]]
    check: Callable[[], None] = lambda: None


def connect(scheduler: str) -> Any:
    """A Dask client that leaves the user's default one alone."""
    distributed = import_extra("distributed", "dask")
    try:
        return distributed.Client(scheduler, timeout=_CONNECT_SECONDS, set_as_default=False)
    except (OSError, ValueError) as error:
        raise SettingsError(f"Cannot reach a Dask scheduler at {scheduler!r}: {error}") from error


@contextmanager
def open_workers(n_jobs: int, scheduler: str | None) -> Iterator[Workers]:
    """Workers in this process, in `n_jobs` local ones, or on the cluster of a Dask `scheduler`."""
    if scheduler is not None:
        yield from _on_cluster(scheduler)
    elif n_jobs == 1:
        yield Workers(lambda task: _finished(task()))
    else:
        yield from _on_processes(n_jobs)


def _finished(result: Result) -> Future[Result]:
    future: Future[Result] = Future()
    future.set_result(result)
    return future


def _on_processes(count: int) -> Iterator[Workers]:
    pool = process_pool(count)
    try:
        with warnings.catch_warnings():
            # Loky replaces a worker whose heap has grown, between tasks and without harm, and warns of it.
            warnings.filterwarnings("ignore", "A worker stopped while some jobs")
            yield Workers(pool.submit)
    except BaseException:
        pool.shutdown(kill_workers=True)
        raise


def _on_cluster(scheduler: str) -> Iterator[Workers]:
    def check() -> None:
        if not client.nthreads():
            warn("The Dask cluster has no workers, so the fit waits for some.", MfgpWarning)

    with connect(scheduler) as client:
        if not client.nthreads():
            raise SettingsError(f"The Dask scheduler at {scheduler!r} has no workers. Start some with dask worker.")
        executor = client.get_executor()
        try:
            # A task carries its own arguments, so the scheduler can run it again. Scattered data would be lost with a
            # worker.
            yield Workers(lambda task: executor.submit(task, key=f"mfgp_embed-{uuid4().hex}"), check)
        except Exception as error:
            of_connection = isinstance(error, OSError) and error.errno is None  # unlike that of a checkpoint
            if client.status == "running" and not (of_connection or isinstance(error, CancelledError)):
                raise
            raise MfgpError(
                "The connection to the Dask cluster was lost. Start it again, and go on from the checkpoint with "
                "--resume (resume=True in Python)."
            ) from error


def run_together(
    procedures: Mapping[str, Procedure[_Answer]], workers: Workers, checkpoint: Checkpoint | None, progress: bool
) -> dict[str, _Answer]:
    """The answers of named procedures. Each goes on as soon as its own batch is done, so that no worker idles."""
    answers: dict[str, _Answer] = {}
    running: dict[str, list[Future[Result]]] = {}

    def advance(name: str, results: Any) -> None:
        """Go on to the first batch that the checkpoint lacks, and submit it."""
        try:
            batch = procedures[name].send(results)
            while checkpoint and (results := checkpoint.replay(name, len(batch.tasks))) is not None:
                batch = procedures[name].send(results)
        except StopIteration as end:
            answers[name] = end.value
            bars.update(bar_of[name], visible=False)
        else:
            bars.update(bar_of[name], stage=batch.stage, completed=batch.done, total=batch.total or 1, refresh=True)
            running[name] = [workers.submit(task) for task in batch.tasks]

    with _progress_bars(progress) as bars, checkpoint or nullcontext():
        bar_of = {name: bars.add_task(name, stage="", total=1) for name in procedures}
        for name in procedures:
            advance(name, None)
        while running:
            unfinished = {name: [each for each in own if not each.done()] for name, own in running.items()}
            for name in (name for name, own in unfinished.items() if not own):
                results = [future.result() for future in running.pop(name)]
                if checkpoint:
                    checkpoint.record(name, results)
                advance(name, results)
            if all(unfinished.values()) and not wait(chain(*unfinished.values()), _CONNECT_SECONDS, FIRST_COMPLETED)[0]:
                workers.check()
    return {name: answers[name] for name in procedures}


def _progress_bars(wanted: bool) -> Progress:
    console = Console(stderr=True)
    stage = TextColumn("{task.description}: {task.fields[stage]}", markup=False)
    columns = stage, BarColumn(), MofNCompleteColumn(), TimeElapsedColumn()
    return Progress(*columns, console=console, transient=True, disable=not (wanted and console.is_terminal))
