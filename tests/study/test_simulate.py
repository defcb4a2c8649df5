"""Runs of a real program, with no fit: its faults, signals, processes and clusters."""

import os
import signal
import subprocess
import sys
import threading
from contextlib import contextmanager, suppress

import pandas as pd
import psutil
import pytest

from mfgp_embed.cli import main
from mfgp_embed.errors import SettingsError
from mfgp_embed.study import StudyError, simulate

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


def designs(count):
    return pd.DataFrame({"x": [k / 10 for k in range(count)]})


def run(bench, count, function=None, progress=False, **keys):
    return simulate(bench.write(**keys), designs(count), bench.out, function, progress=progress)


@contextmanager
def in_background(bench, count):
    """Yields the first run's supervisor. The study may end with a `StudyError`."""

    def work():
        with suppress(StudyError):
            run(bench, count)

    thread = threading.Thread(target=work)
    thread.start()
    bench.wait_until(lambda: bench.calls("start"))
    try:
        yield psutil.Process(bench.calls("start")[0]["pids"][0]).parent()
    finally:
        thread.join()


def test_the_command_runs_a_table_once(bench, capsys):
    (bench.folder / "table.csv").write_text("case;X\nfirst;0,5\nsecond;7\n")
    file, out = bench.write(inputs={"x": [0, 1], "mach": 0.8}), bench.folder / "checks"
    words = ["simulate", str(file), str(bench.folder / "table.csv"), "--out", str(out), "--level", "Coarse"]
    assert main(words) == main(words) == 0
    expected = {"x": [0.5, 7], "mach": 0.8, "fidelity": "coarse", "y": [0.14, 44.99]}
    pd.testing.assert_frame_equal(pd.read_csv(out / "runs.csv"), pd.DataFrame(expected))
    assert (bench.numbers("start"), bench.out.exists()) == ([1, 2], False)
    assert main(words[:-2]) == 2
    assert "'designs' must stay the same" in capsys.readouterr().err


def test_without_a_goal_every_number_is_kept_and_an_absent_input_is_none(bench):
    inputs = {"x": {"choices": [0, 0.1]}, "rib": {"integer": [1, 5]}}
    file = bench.write(objectives=None, inputs=inputs, conditions={"rib": {"x": 0.1}})
    seen, table = [], designs(2).assign(rib=[None, 2])
    runs = simulate(file, table, bench.out, lambda run: seen.append(run) or run | {"u": [1, 2], "note": "a"})
    assert [repr(run["rib"]) for run in seen] == ["None", "2"]
    assert list(runs) == ["x", "rib", "fidelity", "u[0]", "u[1]"]


def test_a_runs_own_files_are_never_those_beside_the_study(bench):
    (bench.folder / "inputs.json").write_text('{"x": 5}')
    assert run(
        bench,
        2,
        objectives={"x_read": "minimize"},
        simulator=["sh", "-c", 'sed s/x/x_read/ "$0" > "$1"', "./inputs.json", "outputs.json"],
    )["x_read"].tolist() == [0, 0.1]


@pytest.mark.slow
def test_every_kind_of_failure_is_explained(bench):
    faults = {
        2: ("crash", "exited with status 1"),
        3: ("garbage", "cannot be read as JSON"),
        4: ("nan", "nan, which is not a finite number"),
        6: ("word", "'1', which is not a finite number"),
        7: ("misnamed", "lack 'y' (it has 'Y')"),
        8: ("list", "not numbers by name"),
        9: ("silent", "wrote no outputs.json"),
    }
    bench.trouble({number: trouble for number, (trouble, _) in faults.items()} | {5: "daemon"})
    lines = []
    assert run(bench, 9, progress=lines.append)["y"].isna().tolist() == [number in faults for number in range(1, 10)]
    for number, (_, fault) in faults.items():
        assert any(f"Run {number} at level fine failed" in line and fault in line for line in lines)
    assert (bench.out / "runs/0002/simulator.log").read_text() == "solving\nthe mesh is tangled\n"
    assert bench.living() == []


def test_a_long_run_is_waited_for_aloud_and_leaves_no_process_at_its_time_limit(bench, monkeypatch):
    monkeypatch.setattr("mfgp_embed.study.progress._FIRST_REMINDER", 1)
    bench.trouble({"all": "hang"})
    lines = []
    run(bench, 1, progress=lines.append, timeout=2)
    assert "Still waiting for run 1, after 0:00:01." in lines
    assert "passed the time limit of 2 s" in lines[-1]
    assert bench.living() == []


def test_a_solver_that_catches_a_batch_systems_signal_gives_no_result(bench):
    bench.trouble({"all": "graceful"})
    with in_background(bench, 1) as supervisor:
        for process in [*supervisor.children(recursive=True), supervisor]:
            process.terminate()
    bench.trouble({})
    assert run(bench, 1)["y"].tolist() == [0.09]


def test_a_killed_supervisor_takes_its_solver_along(bench):
    bench.trouble({"all": "wrapper"})
    with in_background(bench, 1) as supervisor:
        bench.wait_until(lambda: len(supervisor.children()) == 2)
        supervisor.send_signal(signal.SIGKILL)
    bench.wait_until(lambda: not bench.living())


def test_a_wrapper_sees_its_detached_solver_end(bench):
    script = (
        "(sleep 0.2 & echo $! > pid); while kill -0 $(cat pid); do sleep 0.1; done; echo '{\"y\": 1}' > outputs.json"
    )
    assert run(bench, 1, simulator=["sh", "-c", script], timeout=60)["y"].tolist() == [1]


def test_a_function_in_processes_of_its_own_may_die(bench):
    runs = run(bench, 2, lambda run: os._exit(3) if run["x"] else os.getpid(), workers=2)
    assert runs["y"].isna().tolist() == [False, True]
    assert runs["y"][0] != os.getpid()
    lock = threading.Lock()
    with pytest.raises(SettingsError, match="cannot be sent to another process"):
        run(bench, 2, lambda run: lock, workers=2)


def test_a_function_from_a_script_may_use_a_pool(bench):
    script = {"__name__": "__main__"}
    source = """
import multiprocessing

def square(value):
    return value**2

def solve(run):
    with multiprocessing.get_context("fork").Pool(1) as pool:
        return sum(pool.map(square, [1, 2]))
"""
    exec(source, script)
    assert run(bench, 1, script["solve"], timeout=60)["y"].tolist() == [5]


@pytest.mark.slow
def test_on_a_dask_cluster(bench):
    """A run outlives the study, is started again if it is cut short, waits aloud for workers, and gets its threads."""
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(bench.folder / "dask")}
    bench.trouble({1: "hang"})

    def interrupt(line):
        if "Run 2" in line:
            bench.wait_until(lambda: 1 in bench.numbers("start"))
            raise KeyboardInterrupt

    with distributed.LocalCluster(n_workers=0, **options) as cluster:
        address, card = cluster.scheduler_address, ["--host", "127.0.0.1", "--no-dashboard", "--nthreads", "2"]
        environment = {name: value for name, value in os.environ.items() if not name.endswith("_NUM_THREADS")}
        workers = []

        def start_a_worker(line):
            if "has no workers" in line:
                command = [sys.executable, "-m", "dask", "worker", address, *card, "--local-directory", bench.folder]
                workers.append(subprocess.Popen(command, env=environment))
            interrupt(line)

        try:
            with pytest.raises(KeyboardInterrupt):
                run(bench, 2, progress=start_a_worker, scheduler=address)
            assert bench.living()
            (bench.folder / "release").touch()
            assert run(bench, 2, scheduler=address)["y"].count() == 2
            assert bench.numbers("start") == [1, 2]

            (bench.folder / "release").unlink()
            bench.out = bench.folder / "second"

            def signal_the_supervisor():
                bench.wait_until(lambda: len(bench.calls("start")) == 3)
                psutil.Process(bench.calls("start")[2]["pids"][0]).parent().terminate()
                bench.wait_until(lambda: len(bench.calls("start")) == 4)
                (bench.folder / "release").touch()

            threading.Thread(target=signal_the_supervisor, daemon=True).start()
            assert run(bench, 1, scheduler=address)["y"].tolist() == [0.09]
        finally:
            for worker in workers:
                worker.terminate()
                worker.wait()
    assert bench.numbers("start") == [1, 1, 1, 2]
    assert {call["threads"] for call in bench.calls("start")} == {None}
    assert bench.living() == []
