"""A small process that sees one run through: it starts the simulator, times it, and ends all that it started.

It is a process of its own so that it can still do that after the study has been killed. It learns of that when its
standard input closes. Every run waits for this module to be imported, so it must not import torch.
"""

import ctypes
import gc
import os
import pickle
import shutil
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import nullcontext, suppress
from pathlib import Path
from types import FunctionType
from typing import IO

import psutil

from mfgp_embed.execution.simulator import LOG, OUTPUTS, Simulation
from mfgp_embed.locking import lock_at, take

# Seconds: for a simulator to end by itself once asked, or once it has written its outputs; and between checks.
_GRACE, POLL = 2.0, 0.05
# A batch system signals a job's processes one by one. So a run has ended by itself only if no signal reaches this one
# within the first number of seconds after it, or the second if the study has gone or the run failed.
_SIGNAL_DELAYS = 0.2, 1.0
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP") if hasattr(signal, name)]
_PR_SET_CHILD_SUBREAPER = 36
# Kills a process group once its own input closes, which happens even if this process is killed outright.
_WATCHDOG = ["/bin/sh", "-c", 'read line; kill -s KILL -- "-$0"']


def python_command(function: Callable[[], None]) -> list[str]:
    """The words that run a function of this module in a new process, from this copy of the package."""
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import {function.__name__} as f; f()"
    return [sys.executable, "-P", "-c", code, str(Path(__file__).parents[2])]


class _Stop:
    """Why a run must stop: this process was `signalled`, or the study went at the time `orphaned`."""

    def __init__(self) -> None:
        self.signalled, self.orphaned = False, 0.0
        for number in _STOPS:
            signal.signal(number, lambda *_: setattr(self, "signalled", True))
        threading.Thread(target=self._watch_input, daemon=True).start()

    def __bool__(self) -> bool:
        return self.signalled or bool(self.orphaned)

    def _watch_input(self) -> None:
        with suppress(OSError):
            os.read(sys.stdin.fileno(), 1)
        self.orphaned = time.monotonic()


def supervise() -> None:
    """Do the job on standard input. No outcome is recorded for a run that is cut short."""
    job: Simulation = pickle.load(sys.stdin.buffer)
    stop, lock = _Stop(), lock_at(job.ending.with_suffix(".lock"))
    while not take(lock, POLL):  # an earlier attempt may still be running on a cluster, or be cleaning up
        if stop:
            return
    if job.outcome() is None and not stop:
        job.prepare()
        with (job.folder / LOG).open("ab") as log, tempfile.TemporaryFile() as stdin:
            stdin.write(job.stdin)
            stdin.seek(0)
            _run(job, stdin, log, stop)
    lock.release()


def serve_function() -> None:
    """Call the pickled function on standard input, as the simulator of the job that follows it."""
    sys.path[:], folder = pickle.load(sys.stdin.buffer)
    os.chdir(folder)
    function, job = pickle.load(sys.stdin.buffer), pickle.load(sys.stdin.buffer)
    # What came from the user's script must be found under its name, or multiprocessing could not pickle it.
    for each in gc.get_objects():
        if issubclass(type(each), FunctionType | type) and getattr(each, "__module__", None) == "__main__":
            setattr(sys.modules["__main__"], each.__qualname__, each)
    sys.exit(1 if job.call(function) else 0)


def _run(job: Simulation, stdin: IO[bytes], log: IO[bytes], stop: _Stop) -> None:
    if sys.platform == "linux":  # inherit the simulator's orphans, so that none can escape
        ctypes.CDLL(None).prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    command = [shutil.which(job.command[0]) or job.command[0], *job.command[1:]]  # Windows finds a .bat only so
    try:
        process = subprocess.Popen(command, cwd=job.folder, stdin=stdin, stdout=log, stderr=log, start_new_session=True)
    except OSError as error:
        job.finish(f"{job.command[0]} could not be started ({error.strerror})")
        return
    watchdog = None
    if os.name == "posix":
        words = [*_WATCHDOG, str(process.pid)]
        watchdog = subprocess.Popen(words, stdin=subprocess.PIPE, stderr=subprocess.DEVNULL, process_group=0)
    with watchdog or nullcontext():
        try:
            _watch(job, process, stop)
        finally:
            _end_descendants(watchdog.pid if watchdog else None)


def _watch(job: Simulation, process: subprocess.Popen[bytes], stop: _Stop) -> None:
    start, outputs = time.monotonic(), job.folder / OUTPUTS
    while (status := process.poll()) is None:
        if stop.signalled or (stop and (time.monotonic() > stop.orphaned + _GRACE or not outputs.exists())):
            return
        if job.timeout is not None and time.monotonic() - start > job.timeout:
            job.finish(f"it passed the time limit of {job.timeout:g} s")
            return
        _reap_orphans(process.pid)
        time.sleep(POLL)
    time.sleep(_SIGNAL_DELAYS[bool(stop or status)])
    if not (stop.signalled or (stop and status)):
        signalled = f"it was ended by signal {-status} ({signal.strsignal(-status)})" if status < 0 else None
        job.finish(f"it exited with status {status}" if status > 0 else signalled)


def _reap_orphans(simulator: int) -> None:
    """A wrapper that waits for a detached solver sees it end only once it has been reaped."""
    if sys.platform == "linux":
        while (ended := os.waitid(os.P_ALL, 0, os.WEXITED | os.WNOHANG | os.WNOWAIT)) and ended.si_pid != simulator:
            os.waitpid(ended.si_pid, 0)


def _end_descendants(spared: int | None) -> None:
    """Ask them to end, so that a launcher such as mpirun can pass that on, and then kill what is left."""
    for number in range(10):
        if not (children := [child for child in psutil.Process().children(recursive=True) if child.pid != spared]):
            break
        for child in children:
            with suppress(psutil.Error):
                child.kill() if number else child.terminate()
        psutil.wait_procs(children, _GRACE)
