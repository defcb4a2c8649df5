"""Where runs go: supervised processes on this machine or on a Dask cluster, or a plain call in this process."""

import os
import pickle
import subprocess
from collections import Counter
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from functools import partial
from typing import Any

import psutil

from mfgp_embed.execution.runner import connect
from mfgp_embed.execution.simulator import LOG, Function, Outcome, Simulation, StudyError, call_function
from mfgp_embed.execution.supervisor import python_command, supervise

# A wait ends this often, since a cluster may have gained workers that could be given runs.
_WAIT_SECONDS = 5.0
# A run that a cluster cuts short, as at a job's wall time, is started this many times in all.
_MOST_ATTEMPTS = 3

Living = list[subprocess.Popen[bytes] | None]
"""The supervisors that are running. None among them says that the study is stopping."""


class _CutShort(StudyError):
    """A run was stopped from outside, and has no outcome."""


class Runner:
    """Calls a function in this process, one run after another."""

    slots = 1
    """How many runs can go at a time."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._queue: list[Simulation] = []

    def submit(self, job: Simulation) -> None:
        """Queue a run."""
        self._queue.append(job)

    def collect(self, block: bool) -> dict[int, Outcome]:
        """The outcomes, by number, of runs that have ended since the last call. With `block`, wait a while for one."""
        if not block or not self._queue:
            return {}
        job = self._queue.pop(0)
        job.prepare()
        job.finish(None if call_function(self._function, job) else f"it raised an exception, which is in its {LOG}")
        return {job.number: _outcome(job)}


class _Supervised(Runner):
    """Gives each run a supervisor process, on whichever machine the executor's threads are."""

    def __init__(self, executor: Executor, slots: int, work: Callable[[Simulation], Outcome]) -> None:
        self._executor, self.slots, self._work = executor, slots, work
        self._futures: dict[Future[Outcome], Simulation] = {}

    def submit(self, job: Simulation) -> None:
        self._futures[self._executor.submit(self._work, job)] = job

    def collect(self, block: bool) -> dict[int, Outcome]:
        done, _ = wait(self._futures, _WAIT_SECONDS * block, FIRST_COMPLETED)
        jobs = {future: self._futures.pop(future) for future in done}
        return {job.number: outcome for future, job in jobs.items() if (outcome := self._result(future, job))}

    def _result(self, future: Future[Outcome], job: Simulation) -> Outcome | None:
        return future.result()


class _OnCluster(_Supervised):
    def __init__(self, client: Any, say: Callable[[str], None]) -> None:
        super().__init__(client.get_executor(pure=False), 1, _on_worker)
        self._client, self._say, self._threads = client, say, 1
        self._attempts: Counter[int] = Counter()
        self.collect(False)

    def collect(self, block: bool) -> dict[int, Outcome]:
        outcomes = super().collect(block)
        if self._client.status != "running":
            raise StudyError("The connection to the Dask scheduler was lost. Start it again, and then the study.")
        before, self._threads = self._threads, sum(self._client.nthreads().values())
        if before and not self._threads:
            self._say("The Dask cluster has no workers, so the runs wait for some.")
        self.slots = max(self._threads, 1)  # a cluster that grows with demand has no worker until it has a task
        return outcomes

    def _result(self, future: Future[Outcome], job: Simulation) -> Outcome | None:
        self._attempts[job.number] += 1
        try:
            return future.result()
        except StudyError as error:
            if not isinstance(error, _CutShort) or self._attempts[job.number] >= _MOST_ATTEMPTS:
                raise
        except Exception as error:
            raise StudyError(f"The Dask cluster lost a run ({error!r:.200}). Run the study again to go on.") from error
        self._say(f"The cluster cut run {job.number} short, so it starts again.")
        self.submit(job)
        return None


@contextmanager
def open_runner(workers: int, scheduler: str | None, say: Callable[[str], None]) -> Iterator[Runner]:
    """Supervised runs. Leaving ends those on this machine. Those on a cluster finish, and record their outcomes."""
    if scheduler is not None:
        with connect(scheduler) as client:
            yield _OnCluster(client, say)
        return
    living: Living = []
    executor = ThreadPoolExecutor(workers)
    try:
        yield _Supervised(executor, workers, partial(_under_supervisor, living))
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        living.append(None)
        for process in list(living):
            if process and process.stdin:
                with suppress(OSError):
                    process.stdin.close()
        executor.shutdown()


def _on_worker(job: Simulation) -> Outcome:
    """Do a job without the limits of one thread that Dask's nanny sets, unless the nanny was started with them."""
    from distributed import get_worker

    if not job.ending.parent.is_dir():
        raise StudyError(f"A worker cannot see {job.out}. The study's folder must be on a file system that all share.")
    nanny = psutil.Process().parent() if get_worker().nanny else None
    own = nanny.environ() if nanny else os.environ
    limits = {name for name, value in os.environ.items() if name.endswith("_NUM_THREADS") and value == "1"} - set(own)
    return _under_supervisor([], job, {name: value for name, value in os.environ.items() if name not in limits})


def _under_supervisor(living: Living, job: Simulation, environment: dict[str, str] | None = None) -> Outcome:
    command, pipe = python_command(supervise), subprocess.PIPE
    with subprocess.Popen(command, stdin=pipe, stderr=pipe, env=environment, start_new_session=True) as process:
        assert process.stdin is not None
        assert process.stderr is not None
        living.append(process)
        with suppress(OSError, ValueError):
            if None in living:
                process.stdin.close()
            process.stdin.write(pickle.dumps(job))
            process.stdin.flush()
        complaint = process.stderr.read().decode(errors="replace").strip().rpartition("\n")[2]
        living.remove(process)
    return _outcome(job, complaint)


def _outcome(job: Simulation, complaint: str = "") -> Outcome:
    if (outcome := job.outcome()) is None:
        reason = f" ({complaint})" if complaint else ""
        raise _CutShort(f"Run {job.number} was cut short{reason}. Run the study again to go on.")
    return outcome
