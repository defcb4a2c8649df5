"""The benchmark of optimisation loops scores what it says, and goes on from what it has saved."""

import importlib
from pathlib import Path

import numpy as np
import pandas as pd
import pytest

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore")]


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module("next_runs")


def test_only_feasible_top_level_runs_score_and_all_runs_cost(script):
    runs = pd.DataFrame({"fidelity": [0, 1, 1, 1], "a": [9, 8, 1, 2.0], "b": [1, 5, 2, 1.0]})
    banded = script.Problem({}, None, ["a"], {"b": [0, 3]}).progress(runs, 31)
    assert banded[[20, 21, 30, 31]].tolist() == [-np.inf, 1, 1, 2]
    front = script.Problem({}, None, ["a", "b"], {}, [0, 0]).progress(runs.drop(index=1), 21)
    assert front[[10, 11, 21]].tolist() == [0, 2, 3]


def test_the_summary_has_the_cost_of_reaching_the_better_peer(script):
    steps = np.arange(11.0)
    curves = {"study": np.outer([0, 1, 9], steps), "one": np.outer([0.2], steps), "two": np.outer([0.4], steps)}
    cells = ["2 (2 to 2)", "4 (4 to 4)", "5 (0 to 45)", "10 (0 to 90)", 4]
    assert list(script.summary(curves, 10).values()) == cells
    assert list(script.summary(curves | {"one": np.outer([2], steps)}, 10).values())[-1] == "over 10"
    assert list(script.summary({"study": curves["study"]}, 10, peer=7).values())[-1] == 7
    short = script.summary(curves | {"study": curves["study"][:, :4]}, 10)
    assert list(short.items())[2:] == [("study at 3", "3 (0 to 27)"), ("cost to reach the better peer", "over 3")]


def test_the_bracket_comes_from_a_module_and_only_feasible_fine_runs_score(script, tmp_path):
    (tmp_path / "part.py").write_text(
        "BOUNDS = {kind + str(k): (1, 9) for kind in 'ht' for k in range(1, 7)}\nNOMINAL = {'load': 600}\n"
        "def simulate(p, mesh): return {'mass': p['h1'], 'stress': p['load'] / p['h1'], 'freq': 400 * (mesh == 'fine')}"
    )
    problem = script.bracket(tmp_path / "part.py")
    rows = [dict.fromkeys(problem.bounds, size) | {"fidelity": level} for size, level in [(3, 0), (2, 1), (4, 1)]]
    assert problem.progress(pd.DataFrame([row | problem.run(row) for row in rows]), 17)[-2:].tolist() == [-np.inf, -4]


def test_a_study_stops_at_a_cost_and_goes_on_from_there(script, tmp_path):
    problem = script.Problem({"x": [2.0, 4.0]}, lambda x, level: {"y": level - (x[0] - 3) ** 2}, ["y"], {})
    script.run_study(problem, 400, 0, tmp_path, "quick", 30)
    first = pd.read_csv(tmp_path / "runs.csv")
    assert script.spent(problem, tmp_path) == 30
    script.run_study(problem, 400, 0, tmp_path, "quick", 50)
    assert script.spent(problem, tmp_path) == 50
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv")[: len(first)], first)


def test_a_peer_goes_on_from_its_saved_runs(script, tmp_path):
    problem = script.Problem({"x": [2.0, 4.0]}, lambda x, level: {"y": level - (x[0] - 3) ** 2}, ["y"], {})
    script.run_peer(problem, 43, 0, tmp_path, multi_fidelity=False)
    whole = pd.read_csv(tmp_path / "runs.csv")
    assert whole["fidelity"].tolist() == [1] * 4
    (tmp_path / "runs.csv").write_text("".join((tmp_path / "runs.csv").read_text().splitlines(keepends=True)[:-1]))
    calls = []
    counted = problem._replace(simulate=lambda x, level: calls.append(x) or problem.simulate(x, level))
    script.run_peer(counted, 43, 0, tmp_path, multi_fidelity=False)
    assert len(calls) == 1
    pd.testing.assert_frame_equal(pd.read_csv(tmp_path / "runs.csv"), whole)


@pytest.mark.parametrize(("budget", "levels"), [(400, [[0] * 20, [1] * 2]), (48, [[1]]), (45, [[]])])
def test_the_multi_fidelity_peer_ends_at_the_top_level_and_within_its_budget(script, monkeypatch, budget, levels):
    loops = importlib.import_module("botorch_loops")
    for search in ("SEARCH", "LOOKAHEAD"):
        monkeypatch.setattr(loops, search, {"num_restarts": 1, "raw_samples": 4, "options": {"maxiter": 2}})
    runs = pd.DataFrame({"x": np.linspace(2, 4, 9), "fidelity": [0, 1, 0] * 3}).eval("y = x + fidelity\nc = x * x")
    step = loops.next_runs(script.Problem({"x": [2.0, 4.0]}, None, ["y"], {"c": [8, 10]}), runs, budget, True)
    assert [run["fidelity"] for run in step] in levels
    assert all(2 <= run["x"] <= 4 for run in step)
