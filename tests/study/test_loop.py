"""`optimize` spends its budget on a real program, and survives its own death."""

import json
import os
import signal
import subprocess
import sys
import warnings

import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import SearchWarning
from mfgp_embed.cli import main
from mfgp_embed.errors import SettingsError
from mfgp_embed.study import StudyError, optimize
from mfgp_embed.tables import read_runs

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")


@pytest.mark.slow
def test_the_command_finds_the_minimum_and_a_larger_budget_goes_on(bench, quick, no_page, capsys, monkeypatch):
    starts, fit = [], MultiFidelityGP.fit
    monkeypatch.setattr(MultiFidelityGP, "fit", lambda *a, **k: starts.append(k.get("start_from")) or fit(*a, **k))
    keys = {"sizes": [8, 3], "model": quick | {"method": "mcmc", "chains": 1, "warmup": 8, "draws": 4}}
    assert main(["optimize", str(bench.write(**keys, budget=18))]) == 0
    printed = capsys.readouterr()
    assert "[18/18] Run" in printed.err
    assert "Spent 18 of 18." in printed.out
    assert "best run" in printed.out
    runs = read_runs(bench.out / "runs.csv", "y")
    assert runs.count_runs()[0] + 2 * runs.count_runs()[1] == 18
    assert runs.inputs["x"][runs.outputs["y"].idxmin()] == pytest.approx(0.3, abs=0.03)
    assert runs.levels[-1] == "fine"
    assert pd.read_csv(bench.out / "recommended.csv")["x"][0] == pytest.approx(0.3, abs=0.03)
    assert json.loads((bench.out / "runs/0001/inputs.json").read_text()) == {
        "x": runs.inputs["x"][0],
        "fidelity": "coarse",
    }
    assert [start is None for start in starts] == [True] + [False] * (len(starts) - 1)

    fits, before = len(starts), bench.numbers("start")
    assert main(["optimize", str(bench.file)]) == 0
    assert (len(starts), bench.numbers("start")) == (fits, before)
    assert main(["optimize", str(bench.write(**keys, budget=19))]) == 0
    assert "goes on with the new 'budget'" in capsys.readouterr().err
    assert bench.numbers("start") == [*before, len(before) + 1]
    assert starts[-1] is not None
    with pytest.raises(SettingsError, match="'inputs' must stay the same"):
        optimize(bench.write(sizes=[8, 3], inputs={"x": [0, 2]}))


def test_an_outage_stops_the_study_and_its_runs_are_done_again(bench, no_page):
    calls, keys = [], {"levels": {"only": 1}, "sizes": [20], "budget": 20}

    def simulator(run):
        calls.append(run["x"])
        return 1 / 0 if 8 < len(calls) <= 13 else run["x"]

    with pytest.raises(StudyError, match=r"The last 5 runs have failed.*division by zero"):
        optimize(bench.write(**keys), simulator, progress=False)
    assert len(calls) == 13
    study = optimize(bench.file, simulator, progress=False)
    assert (study.spent, study.runs["y"].count(), calls[8:13]) == (20, 20, calls[13:18])


def test_an_output_that_the_top_level_never_gives_stops_the_study(bench):
    file = bench.write(levels={"only": 1}, sizes=[20], budget=20, constraints={"stress": [None, 1]})
    with pytest.raises(StudyError, match=r"The last 5 runs.*lack 'stress' .it has 'strss'"):
        optimize(file, lambda run: {"y": 1, "strss": 2}, progress=False)


@pytest.mark.slow
def test_standard_errors_gradients_curves_and_an_output_that_a_level_lacks(bench, no_page):
    def simulator(run):
        x, fine = run["x"], run["fidelity"] == "fine"
        outputs = {"y": (x - 0.3) ** 2, "y_se": 1e-3, "dy/dx": 2 * (x - 0.3), "u": [x, 2 * x, x * x], "other": 1}
        return outputs | ({"g": x} if fine else {})

    keys = {"se": {"y": "y_se"}, "gradient": "d{output}/d{input}", "curve": "u[*]", "budget": 14, "sizes": [6, 3]}
    keys["constraints"] = {"g": [None, 0.9], "u[1]": [None, 0.4]}
    optimize(bench.write(**keys | {"budget": 12}), simulator, progress=False)
    study = optimize(bench.write(**keys), simulator, progress=False)
    assert list(study.runs) == ["x", "fidelity", "y", "g", "u[0]", "u[1]", "u[2]", "y_se", "dy/dx", "dg/dx"]
    data = study.model.fit_.data
    assert (data.y_se[:, 0] == 1e-3).all()
    assert data.gradients[:, 0, 0].tolist() == study.runs["dy/dx"].tolist()
    assert study.model.curves_ == {"u[*]": ["u[0]", "u[1]", "u[2]"]}
    assert study.recommend()["x"][0] == pytest.approx(0.2, abs=0.05)
    assert main(["check", str(bench.out / "runs.csv"), "--study", str(bench.file)]) == 0


@pytest.mark.slow
def test_a_slow_run_holds_up_no_other_and_a_kill_loses_nothing(bench, no_page):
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


def test_a_run_that_ended_unseen_is_not_repeated(bench, no_page):
    def interrupt(line):
        if "Run 3" in line:
            raise KeyboardInterrupt

    with pytest.raises(KeyboardInterrupt):
        optimize(bench.write(), progress=interrupt)
    assert len(pd.read_csv(bench.out / "runs.csv")) < 3
    assert optimize(bench.file, progress=False).spent == 8
    assert bench.numbers("end") == [1, 2, 3, 4, 5, 6]


def test_the_answer_is_written_before_its_warnings_are_given(bench, no_page):
    file = bench.write(constraints={"g": [None, -5]})
    with warnings.catch_warnings(action="error", category=SearchWarning), pytest.raises(SearchWarning):
        optimize(file, lambda run: {"y": run["x"], "g": run["x"] ** 2}, progress=False)
    assert (bench.out / "recommended.csv").exists()


def test_a_simulator_may_be_an_empty_collection(bench, no_page):
    class Recorder(list):
        def __call__(self, run):
            self.append(run)
            return run["x"]

    assert len(optimize(bench.write(), recorder := Recorder(), progress=False).runs) == len(recorder) == 6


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
        ({"inputs": {"coating": {"choices": ["-", "zinc"]}, "x": [0, 1]}}, "as a blank"),
        ({"model": {"dim": 2}}, "A fit would refuse"),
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
