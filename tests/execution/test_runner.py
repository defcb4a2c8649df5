import io
import os
import subprocess
import sys
import threading
from concurrent.futures import BrokenExecutor, ThreadPoolExecutor

import psutil
import pytest
import torch

from mfgp_embed.errors import MissingExtraError
from mfgp_embed.execution.runner import Workers, open_workers, run_together
from mfgp_embed.execution.tasks import Batch, Task


def double(value):
    return {"value": 2 * value}


def doubling(values, rounds):
    values = torch.tensor(values)
    for done in range(rounds):
        results = yield Batch([Task(double, (value,)) for value in values], "doubling", done, rounds)
        values = torch.stack([result["value"] for result in results])
    return values.tolist()


def test_procedures_get_their_own_results():
    with open_workers(1, None) as workers:
        procedures = {"long": doubling([1, 3], 3), "none": doubling([9], 0), "short": doubling([5, 7, 11], 1)}
        answers = run_together(procedures, workers, None, False)
    assert list(answers.items()) == [("long", [8, 24]), ("none", [9]), ("short", [10, 14, 22])]


def test_a_procedure_does_not_wait_for_another_one_s_task():
    last_began = threading.Event()

    def submit(task):
        if task.args[0] == 4:
            last_began.set()
        return pool.submit(lambda: task() if task.args[0] != 100 or last_began.wait(60) else None)

    with ThreadPoolExecutor(2) as pool:
        answers = run_together({"slow": doubling([100], 1), "fast": doubling([1], 3)}, Workers(submit), None, False)
    assert answers == {"slow": [200], "fast": [8]}


@pytest.mark.slow
def test_a_worker_that_dies_spoils_no_later_fit():
    with pytest.raises(BrokenExecutor), open_workers(2, None) as workers:
        workers.submit(Task(os._exit, (1,))).result()
    with open_workers(2, None) as workers:
        assert workers.submit(Task(dict, ())).result() == {}


@pytest.mark.parametrize(("terminal", "wanted"), [(True, True), (True, False), (False, True)])
def test_progress_bars_appear_on_a_terminal_only(monkeypatch, capsys, terminal, wanted):
    screen = type("Screen", (io.StringIO,), {"isatty": lambda self: terminal})()
    monkeypatch.setattr(sys, "stderr", screen)
    for name in ("FORCE_COLOR", "TTY_COMPATIBLE", "TTY_INTERACTIVE"):
        monkeypatch.delenv(name, raising=False)
    monkeypatch.setenv("TERM", "xterm")
    monkeypatch.setenv("COLUMNS", "100")
    with open_workers(1, None) as workers:
        run_together({"drag [/N]": doubling([1], 3)}, workers, None, wanted)
    if terminal and wanted:
        assert all(text in screen.getvalue() for text in ("drag [/N]: doubling", "0/3"))
    else:
        assert screen.getvalue() == ""
    assert capsys.readouterr().out == ""


def test_a_scheduler_without_the_extra(monkeypatch):
    monkeypatch.setitem(sys.modules, "distributed", None)
    with pytest.raises(MissingExtraError, match="'dask' extra"), open_workers(1, "tcp://127.0.0.1:1"):
        pass


@pytest.mark.slow
def test_workers_end_with_a_parent_that_is_killed():
    code = (
        "from mfgp_embed.execution.runner import Task, open_workers\n"
        "with open_workers(2, None) as run: run.submit(Task(dict, ())).result(); print(flush=True); input()"
    )
    with subprocess.Popen([sys.executable, "-c", code], stdin=subprocess.PIPE, stdout=subprocess.PIPE) as parent:
        parent.stdout.readline()
        assert len(psutil.Process(parent.pid).children()) >= 2
        parent.kill()
        parent.communicate(timeout=120)  # its output closes once they have gone. Idle workers would wait 300 s.
