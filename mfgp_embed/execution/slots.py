"""Where a simulator's runs go: each under a supervisor process, on this machine or on a Dask cluster."""

import os
import pickle
import subprocess
import threading
from collections.abc import Callable, Iterator
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import contextmanager, suppress
from functools import partial
from typing import NamedTuple

import psutil

from mfgp_embed.execution.runner import connect
from mfgp_embed.execution.simulator import Outcome, Simulation, StudyError
from mfgp_embed.execution.supervisor import POLL, python_command, supervise

_RETRIES = 2  # of a run that a cluster cuts short, as at a job's wall time


class Slots(NamedTuple):
    """A function that queues a run, and one that says how many can go at a time."""

    start: Callable[[Simulation], Future[Outcome]]
    size: Callable[[], int]


@contextmanager
def open_slots(workers: int, scheduler: str | None) -> Iterator[Slots]:
    """Leaving ends the runs on this machine. Those on a cluster finish, and record their outcomes."""
    if scheduler is None:
        stop, executor = threading.Event(), ThreadPoolExecutor(workers)
        try:
            yield Slots(lambda job: executor.submit(_under_supervisor, job, stop), lambda: workers)
        finally:
            stop.set()
            executor.shutdown(cancel_futures=True)
        return

    def threads() -> int:
        if client.status != "running":
            raise StudyError("The connection to the Dask scheduler was lost. Start it again, and then the study.")
        return sum(client.nthreads().values())

    with connect(scheduler) as client:
        yield Slots(partial(client.get_executor(pure=False, retries=_RETRIES).submit, _on_worker), threads)


def _on_worker(job: Simulation) -> Outcome:
    """Do a job without the limits of one thread that Dask's nanny sets, unless the nanny was started with them."""
    from distributed import get_worker

    if not job.ending.parent.is_dir():
        raise StudyError(f"A worker cannot see {job.out}. The study's folder must be on a file system that all share.")
    nanny = psutil.Process().parent() if get_worker().nanny else None
    own = nanny.environ() if nanny else os.environ
    limits = {name for name, value in os.environ.items() if name.endswith("_NUM_THREADS") and value == "1"} - set(own)
    return _under_supervisor(job, threading.Event(), {name: os.environ[name] for name in os.environ.keys() - limits})


def _under_supervisor(job: Simulation, stop: threading.Event, environment: dict[str, str] | None = None) -> Outcome:
    command, pipe = python_command(supervise), subprocess.PIPE
    process = subprocess.Popen(command, stdin=pipe, stderr=pipe, env=environment, start_new_session=True)
    assert process.stdin is not None
    with suppress(OSError):
        process.stdin.write(pickle.dumps(job))
        process.stdin.flush()
    while process.poll() is None and not stop.wait(POLL):
        pass
    complaint = process.communicate()[1].decode(errors="replace").strip().rpartition("\n")[2]  # This closes its input.
    if (outcome := job.outcome()) is None:
        reason = f" ({complaint})" if complaint else ""
        raise StudyError(f"Run {job.number} was cut short{reason}. Run the study again to go on.")
    return outcome
