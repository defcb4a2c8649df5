"""A small process that sees one run through: it starts the simulator, times it, and ends all that it started.

It is a process of its own so that it can still do that after the study has been killed. It learns of that when its
standard input closes.
"""

import ctypes
import os
import pickle
import signal
import subprocess
import sys
import tempfile
import threading
import time
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import IO

import psutil

from mfgp_embed.locking import lock_at, take
from mfgp_embed.study.simulator import LOG, OUTPUTS, Job, call_function

# Seconds: for a simulator to end by itself once asked, or once it has written its outputs; and between checks.
_GRACE, _POLL = 2.0, 0.05
_STOPS = [getattr(signal, name) for name in ("SIGINT", "SIGTERM", "SIGHUP", "SIGKILL") if hasattr(signal, name)]
_PR_SET_PDEATHSIG, _PR_SET_CHILD_SUBREAPER = 1, 36


def python_command(function: Callable[[], None]) -> list[str]:
    """The words that run a function of this module in a new process, from this copy of the package."""
    code = f"import sys; sys.path.insert(0, sys.argv[1]); from {__name__} import {function.__name__} as f; f()"
    return [sys.executable, "-P", "-c", code, str(Path(__file__).parents[2])]


def supervise() -> None:
    """Do the job on standard input. No outcome is recorded for a run that is cut short."""
    job: Job = pickle.load(sys.stdin.buffer)
    stop = threading.Event()
    for number in set(_STOPS) - {getattr(signal, "SIGKILL", None)}:
        # A handler must not take the event's lock, which the thread that it interrupts may hold.
        signal.signal(number, lambda *_: threading.Thread(target=stop.set).start())
    threading.Thread(target=_set_when_input_closes, args=(stop,), daemon=True).start()
    # An earlier attempt may still be running, on a cluster, or be cleaning up.
    lock = lock_at(job.ending.with_suffix(".lock"))
    while not take(lock, _POLL):
        if stop.is_set():
            return
    if job.outcome() is None and not stop.is_set():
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
    sys.exit(0 if call_function(function, job) else 1)


def _set_when_input_closes(stop: threading.Event) -> None:
    with suppress(OSError):
        os.read(sys.stdin.fileno(), 1)
    stop.set()


def _run(job: Job, stdin: IO[bytes], log: IO[bytes], stop: threading.Event) -> None:
    try:
        process = subprocess.Popen(
            job.command,
            cwd=job.folder,
            stdin=stdin,
            stdout=log,
            stderr=log,
            start_new_session=True,
            preexec_fn=_adopt(),
        )
    except OSError as error:
        job.finish(f"{job.command[0]} could not be started ({error.strerror})")
        return
    ended, start = threading.Event(), time.monotonic()

    def watch() -> None:
        process.wait()
        ended.set()

    threading.Thread(target=watch, daemon=True).start()
    try:
        while not ended.wait(_POLL):
            if stop.is_set():
                if not (job.folder / OUTPUTS).exists() or not ended.wait(_GRACE):
                    return
            elif job.timeout is not None and time.monotonic() - start > job.timeout:
                job.finish(f"it passed the time limit of {job.timeout:g} s")
                return
        status = process.returncode
        # A signal that ends the simulator may be on its way to the study too, as when a batch job ends.
        if not ((-status in _STOPS or status - 128 in _STOPS) and stop.wait(_GRACE / 2)):
            job.finish(_explain(status))
    finally:
        _end_descendants(process.pid)


def _explain(status: int) -> str | None:
    if status < 0:
        return f"it was ended by signal {-status} ({signal.strsignal(-status)})"
    return f"it exited with status {status}" if status else None


def _adopt() -> Callable[[], object] | None:
    """On Linux, inherit the simulator's orphans, and return what makes it die if this process is killed."""
    if sys.platform != "linux":
        return None
    prctl = ctypes.CDLL(None).prctl
    prctl(_PR_SET_CHILD_SUBREAPER, 1, 0, 0, 0)
    return lambda: prctl(_PR_SET_PDEATHSIG, int(signal.SIGKILL), 0, 0, 0)


def _end_descendants(group: int) -> None:
    """Ask them to end, so that a launcher such as mpirun can pass that on, and then kill what is left."""
    for number in range(10):
        children = psutil.Process().children(recursive=True)
        for child in children:
            with suppress(psutil.Error):
                child.kill() if number else child.terminate()
        if not children:
            break
        psutil.wait_procs(children, _GRACE)
    if hasattr(os, "killpg"):  # where orphans are not inherited, they are still in the simulator's group
        with suppress(OSError):
            os.killpg(group, signal.SIGKILL)
