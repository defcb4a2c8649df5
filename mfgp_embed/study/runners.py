"""Where runs go: supervised processes on this machine or on a Dask cluster, or a plain call in this process."""

import pickle
import subprocess
from collections.abc import Callable, Iterator
from concurrent.futures import FIRST_COMPLETED, Executor, Future, ThreadPoolExecutor, wait
from contextlib import contextmanager, suppress
from typing import Any

from mfgp_embed.execution.runner import connect
from mfgp_embed.study.simulator import LOG, Function, Job, Outcome, StudyError, call_function
from mfgp_embed.study.supervisor import python_command, supervise

# A wait ends this often, since a cluster may have gained workers that could be given runs.
_WAIT_SECONDS = 5.0


class Runner:
    """Calls a function in this process, one run after another."""

    slots = 1
    """How many runs can go at a time."""

    def __init__(self, function: Function) -> None:
        self._function = function
        self._queue: list[Job] = []

    def submit(self, job: Job) -> None:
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

    def __init__(self, executor: Executor, slots: int, living: list[subprocess.Popen[bytes] | None] | None) -> None:
        self._executor, self.slots, self._living = executor, slots, living
        self._futures: dict[Future[Outcome], int] = {}

    def submit(self, job: Job) -> None:
        self._futures[self._executor.submit(_under_supervisor, job, self._living)] = job.number

    def collect(self, block: bool) -> dict[int, Outcome]:
        done, _ = wait(self._futures, _WAIT_SECONDS * block, FIRST_COMPLETED)
        return {
            self._futures.pop(future): self._result(future) for future in sorted(done, key=self._futures.__getitem__)
        }

    def _result(self, future: Future[Outcome]) -> Outcome:
        return future.result()


class _OnCluster(_Supervised):
    def __init__(self, client: Any) -> None:
        super().__init__(client.get_executor(pure=False), 1, None)
        self._client = client
        self.collect(False)

    def collect(self, block: bool) -> dict[int, Outcome]:
        outcomes = super().collect(block)
        if self._client.status != "running":
            raise StudyError("The connection to the Dask scheduler was lost. Start it again, and then the study.")
        # A cluster that grows with demand has no worker until it has a task.
        self.slots = max(sum(self._client.nthreads().values()), 1)
        return outcomes

    def _result(self, future: Future[Outcome]) -> Outcome:
        try:
            return future.result()
        except StudyError:
            raise
        except Exception as error:
            raise StudyError(f"The Dask cluster lost a run ({error!r:.200}). Run the study again to go on.") from error


@contextmanager
def open_runner(workers: int, scheduler: str | None, say: Callable[[str], None]) -> Iterator[Runner]:
    """Supervised runs. Leaving ends those on this machine. Those on a cluster finish, and record their outcomes."""
    if scheduler is not None:
        with connect(scheduler) as client:
            if not client.nthreads():
                say(f"The Dask scheduler at {scheduler} has no workers yet, so the runs wait for some.")
            yield _OnCluster(client)
        return
    living: list[subprocess.Popen[bytes] | None] = []
    executor = ThreadPoolExecutor(workers)
    try:
        yield _Supervised(executor, workers, living)
    finally:
        executor.shutdown(wait=False, cancel_futures=True)
        living.append(None)
        for process in list(living):
            if process and process.stdin:
                with suppress(OSError):
                    process.stdin.close()
        executor.shutdown()


def _under_supervisor(job: Job, living: list[subprocess.Popen[bytes] | None] | None) -> Outcome:
    """Do a job. Its supervisor is listed in `living` meanwhile, where None says that the study is stopping."""
    if not job.ending.parent.is_dir():
        raise StudyError(f"A worker cannot see {job.out}. The study's folder must be on a file system that all share.")
    living, pipe = [] if living is None else living, subprocess.PIPE
    with subprocess.Popen(python_command(supervise), stdin=pipe, stderr=pipe, start_new_session=True) as process:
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


def _outcome(job: Job, complaint: str = "") -> Outcome:
    if (outcome := job.outcome()) is None:
        reason = f" ({complaint})" if complaint else ""
        raise StudyError(f"Run {job.number} was cut short{reason}. Run the study again to go on.")
    return outcome
