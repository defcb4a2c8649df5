"""`optimize` spends its budget on a real program, and survives that program's faults and its own death."""

import json
import os
import signal
import subprocess
import sys
import threading

import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.cli import main
from mfgp_embed.errors import SettingsError
from mfgp_embed.study import StudyError, optimize
from mfgp_embed.tables import read_runs

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]


def test_the_command_finds_the_minimum_and_a_larger_budget_goes_on(bench, capsys, monkeypatch):
    starts, fit = [], MultiFidelityGP.fit
    monkeypatch.setattr(MultiFidelityGP, "fit", lambda *a, **k: starts.append(k["start_from"]) or fit(*a, **k))
    assert main(["optimize", str(bench.write(sizes=[8, 3], budget=18))]) == 0
    printed = capsys.readouterr()
    assert "[18/18] Run" in printed.err
    assert "Spent 18 of 18." in printed.out
    runs = read_runs(bench.out / "runs.csv", "y")
    assert runs.count_runs()[0] + 2 * runs.count_runs()[1] == 18
    assert runs.inputs["x"][runs.outputs["y"].idxmin()] == pytest.approx(0.3, abs=0.03)
    assert runs.labels[-1] == "fine"
    assert pd.read_csv(bench.out / "recommended.csv")["x"][0] == pytest.approx(0.3, abs=0.03)
    assert json.loads((bench.out / "runs/0001/inputs.json").read_text()) == {
        "x": runs.inputs["x"][0],
        "fidelity": "coarse",
    }
    assert [start is None for start in starts] == [True] + [False] * (len(starts) - 1)

    fits, before = len(starts), bench.numbers("start")
    assert main(["optimize", str(bench.file)]) == 0
    assert (len(starts), bench.numbers("start")) == (fits, before)
    assert main(["optimize", str(bench.write(sizes=[8, 3], budget=19))]) == 0
    assert "goes on with the new 'budget'" in capsys.readouterr().err
    assert bench.numbers("start") == [*before, len(before) + 1]
    assert starts[-1] is not None
    with pytest.raises(SettingsError, match="'inputs' must stay the same"):
        optimize(bench.write(sizes=[8, 3], inputs={"x": [0, 2]}))


def test_every_kind_of_failure_is_paid_for_and_explained(bench):
    faults = {
        "crash": "exited with status 1",
        "garbage": "cannot be read as JSON",
        "nan": "nan, which is not a finite number",
        "word": "'1', which is not a finite number",
        "misnamed": "lack 'y' (it has 'Y')",
        "list": "not numbers by name",
        "silent": "wrote no outputs.json",
    }
    bench.trouble(dict(enumerate([*faults, "daemon"], 3)))
    lines = []
    study = optimize(bench.write(levels={"only": 1}, sizes=[11], budget=11, workers=2), progress=lines.append)
    assert study.runs["y"].isna().tolist() == [False] * 2 + [True] * 7 + [False] * 2
    assert lines[0] == "Starting on the first design, of 11 runs that cost 11."
    for number, fault in enumerate(faults.values(), 3):
        assert any(f"Run {number} failed" in line and fault in line for line in lines)
    assert (bench.out / "runs/0003/simulator.log").read_text() == "solving\nthe mesh is tangled\n"
    assert study.spent == 11
    assert bench.living() == []


def test_a_run_that_passes_its_time_limit_leaves_no_process(bench):
    bench.trouble({"all": "hang"})
    with pytest.raises(StudyError, match="passed the time limit of 3 s"):
        optimize(bench.write(levels={"only": 1}, sizes=[1], budget=1, timeout=3), progress=False)
    assert bench.living() == []


def test_a_simulator_that_always_fails_stops_the_study_and_can_be_mended(bench):
    bench.trouble({"all": "crash"})
    with pytest.raises(StudyError, match=r"Every run at level 'coarse' has failed.*the mesh is tangled"):
        optimize(bench.write(sizes=[30, 2], budget=34), progress=False)
    assert 5 <= len(bench.numbers("start")) < 20
    study = optimize(bench.file, lambda run: run["x"], progress=False)
    assert (study.spent, len(study.runs)) == (34, 32)


def test_a_slow_run_holds_up_no_other_and_a_kill_loses_nothing(bench):
    bench.trouble({1: "hang"})
    command = [sys.executable, "-m", "mfgp_embed", "optimize", bench.write(budget=11, workers=2)]
    with subprocess.Popen(command, start_new_session=True) as driver:
        try:
            bench.wait_until(lambda: 7 in bench.numbers("end") or driver.poll())  # the first suggested run
            with pytest.raises(StudyError, match="Another copy of the study is running"):
                optimize(bench.file)
        finally:
            os.killpg(driver.pid, signal.SIGKILL)
    bench.wait_until(lambda: not bench.living())
    bench.trouble({})
    study = optimize(bench.file, progress=False)
    assert bench.numbers("end") == list(range(1, len(study.runs) + 1))
    assert bench.numbers("start").count(1) == 2
    assert study.spent == 11 == study.runs["fidelity"].map({"coarse": 1, "fine": 2}).sum()
    assert study.runs["y"].notna().all()


def test_a_run_that_ended_unseen_is_not_repeated(bench):
    def interrupt(line):
        if "Run 3" in line:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimize(bench.write(), progress=interrupt)
    assert len(pd.read_csv(bench.out / "runs.csv")) < 3
    assert optimize(bench.file, progress=False).spent == 8
    assert bench.numbers("end") == [1, 2, 3, 4, 5, 6]


def test_a_function_in_processes_of_its_own_may_die(bench):
    def simulator(run):
        if run["x"] > 0.8:
            os._exit(3)
        return {"y": os.getpid()}

    study = optimize(bench.write(levels={0: 1}, sizes=[5], budget=5, workers=2), simulator, progress=False)
    assert study.runs["y"].isna().tolist() == (study.runs["x"] > 0.8).tolist()
    assert os.getpid() not in study.runs["y"].tolist()
    lock = threading.Lock()
    with pytest.raises(SettingsError, match="cannot be sent to another process"):
        optimize(bench.file, lambda run: lock)


def test_earlier_runs_labels_and_a_space_that_runs_out(bench):
    (bench.folder / "earlier.csv").write_text("Metal;ribs;y;who\n<b>;1;1,5;me\n<b>;2;2,5;me\n010;1;;me\n")
    (bench.folder / "more.csv").write_text("y,ribs,metal\n3,3,010\n")
    inputs = {"metal": {"choices": ["<b>", "010"]}, "ribs": {"integer": [1, 3]}}
    seen = []

    def simulator(run):
        seen.append(run)
        return {"y": run["ribs"] + 0.5 * (run["metal"] == "<b>")}

    file = bench.write(inputs=inputs, levels={"a": 1}, sizes=None, runs=["earlier.csv", "more.csv"])
    study = optimize(file, simulator, progress=False)
    assert sorted((run["metal"], run["ribs"], type(run["ribs"])) for run in seen) == [("010", 2, int), ("<b>", 3, int)]
    assert (study.spent, len(study.runs)) == (2, 6)
    assert study.recommend().loc[0, ["metal", "ribs", "confirmed"]].tolist() == ["<b>", 1, True]
    assert "<td>&lt;b&gt;</td>" in (bench.out / "report.html").read_text(encoding="utf-8")


@pytest.mark.parametrize(
    ("keys", "message"),
    [
        ({"simulator": ["no-such-solver"]}, "not on the PATH"),
        ({"simulator": ["solve.py"]}, "not executable"),
        ({"simulator": None}, "'simulator' is required"),
        ({"budget": 7}, "costs 8, but the budget is 7"),
        ({"runs": "study/runs.csv"}, "which the study itself writes"),
        ({"runs": ["runs.csv", 3]}, "a table's path, or a list of them"),
        ({"out": "."}, "holds runs.csv but no state.json"),
    ],
)
def test_bad_input_runs_and_overwrites_nothing(bench, keys, message):
    (bench.folder / "runs.csv").write_text("mine")
    with pytest.raises(SettingsError, match=message):
        optimize(bench.write(**keys))
    assert (bench.calls("start"), bench.out.exists(), (bench.folder / "runs.csv").read_text()) == ([], False, "mine")


def test_on_a_dask_cluster_a_run_outlives_the_study_and_is_not_repeated(bench):
    distributed = pytest.importorskip("distributed")
    options = {"host": "127.0.0.1", "dashboard_address": None, "local_directory": str(bench.folder / "dask")}
    bench.trouble({1: "hang"})

    def interrupt(line):
        if "Run 6" in line:
            bench.wait_until(lambda: 1 in bench.numbers("start"))
            raise KeyboardInterrupt

    def release(line):
        (bench.folder / "release").touch()

    with distributed.LocalCluster(n_workers=1, threads_per_worker=3, **options) as cluster:
        with pytest.raises(KeyboardInterrupt):
            optimize(bench.write(budget=10, scheduler=cluster.scheduler_address), progress=interrupt)
        assert bench.living()
        study = optimize(bench.file, progress=release)
    assert (study.spent, study.runs["y"].isna().sum()) == (10, 0)
    assert bench.numbers("start") == list(range(1, len(study.runs) + 1))
    assert bench.living() == []
