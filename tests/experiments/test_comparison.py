"""The comparison with peers: its scores, its cases, and that it goes on from its saved rows."""

import importlib
import json
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from scipy.stats import norm


@pytest.fixture
def script(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    return importlib.import_module


@pytest.fixture
def run(script, monkeypatch, capsys):
    """Run a script, and return the last table that it prints."""

    def call(name, *arguments):
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        script(name).main()
        lines = capsys.readouterr().out.split("\n\n")[-1].splitlines()
        cells = [[cell.strip() for cell in line.split("|")[1:-1]] for line in lines if line.startswith("|")]
        return pd.DataFrame(cells[2:], columns=cells[0]) if cells else None

    return call


@pytest.fixture
def folder(run, tmp_path):
    run("nonlinear_link", tmp_path, "--seeds=3", "--cheap=12", "--expensive=8")
    return tmp_path


def test_scores_of_a_gaussian_are_its_closed_forms(script):
    scoring, truth = script("scoring"), np.array([-2.5, -0.3, 1.0, 1.9]) * 7
    found, z = scoring.scores(scoring.Prediction.normal(np.zeros(4), np.full(4, 49.0)), truth), truth / 7
    crps = z * (2 * norm.cdf(z) - 1) + 2 * norm.pdf(z) - 1 / np.sqrt(np.pi)
    expected = {"error": np.sqrt(np.mean(z**2)) / z.std(), "CRPS": crps.mean() / z.std(), "coverage": 0.75}
    assert found == pytest.approx(expected, rel=2e-3)


def test_a_comparison_goes_on_from_its_rows_and_quotes_cases_apart(run, folder):
    (folder / "peers.json").write_text(json.dumps({"square_2": {"y": {"earlier": 0.5}}}))
    out = folder / "rows.csv"
    run("compare_peers", folder, "square_0", "--methods", "ridge", "--out", out)
    pd.read_csv(out).assign(error=9.0).to_csv(out, index=False)
    short = ["--set", "embedding=false", "chains=1", "warmup=1", "draws=2", "n_jobs=1"]
    methods = ["--methods", "ridge", "mfgp_embed"]
    summary = run("compare_peers", folder, *methods, *short, "--set-aside", "square_2", "--out", out)
    errors = pd.read_csv(out).pivot(index="case", columns="method", values="error")
    assert errors.columns[0] == "mfgp_embed chains=1 draws=2 embedding=false n_jobs=1 warmup=1"
    ours, ridge = errors.to_numpy().T
    assert ridge[0] == 9
    assert list(summary["cases"]) == ["set aside"] * 2 + ["the rest"] * 2
    expected = [ours[2] / 0.5, ridge[2] / 0.5, np.sqrt(np.prod(ours[:2] / ridge[:2])), 1]
    assert list(summary["error ratio"].astype(float)) == pytest.approx(expected, rel=0.01)
    redone = run("compare_peers", folder, "square_0", "--methods", "ridge", "--redo", "--out", out)
    assert float(redone["error ratio"][0]) == pytest.approx(ours[0] / pd.read_csv(out)["error"].iloc[-1], rel=0.01)


def test_a_failure_is_reported_and_the_rest_is_saved(run, folder, capsys):
    out = folder / "rows.csv"
    with pytest.raises(SystemExit, match="1 of the fits failed"):
        run("compare_peers", folder, "square_0", "--methods", "mfgp_embed", "ridge", "--set", "dim=9", "--out", out)
    assert "only 4 inputs" in capsys.readouterr().err
    assert list(pd.read_csv(out)["method"]) == ["ridge"]
    with pytest.raises(SystemExit, match="has no case 'cube'"):
        run("compare_peers", folder, "--set-aside", "cube", "--out", out)


@pytest.mark.parametrize(
    ("columns", "outputs"),
    [
        ("a b y fidelity", ["y"]),
        ("a b fidelity y z", ["y", "z"]),
        ("y y_se a b", ["y"]),
        ("a b y z d_y_d_a d_z_d_a", ["y", "z"]),
        ("a b u@1 u@2 fidelity", ["u@*"]),
    ],
)
def test_outputs_are_found_without_peers_json(script, tmp_path, columns, outputs):
    (tmp_path / "case").mkdir()
    for name in ("train.csv", "test.csv"):
        pd.DataFrame(1.0, index=[0], columns=columns.split()).to_csv(tmp_path / "case" / name, index=False)
    [case] = script("cases").read_cases(tmp_path)
    assert (list(case.outputs), case.inputs) == (outputs, ["a", "b"])


def smooth_problem(script):
    """Two levels in units far from the standard ones, and the top level's values at new points."""
    x, levels = np.random.default_rng(0).uniform(1, 10, (38, 2)), np.repeat([0, 1], [20, 18])
    y = (1 + levels) * (500 + 30 * x[:, 0] + x[:, 1] ** 2)
    return script("cases").Problem(x[:28], y[:28], levels[:28], x[28:]), y[28:]


@pytest.mark.filterwarnings("ignore")
@pytest.mark.parametrize("name", ["emukit_linear", "emukit_nonlinear", "smt_mfkpls", "ridge"])
def test_a_peer_answers_in_raw_units(script, name):
    peer, (problem, truth) = script("peers").PEERS[name], smooth_problem(script)
    for module in peer.modules:
        pytest.importorskip(module)
    found = script("scoring").scores(peer.predict(problem), truth)
    assert max(found["error"], found["CRPS"]) < 0.2


def test_logarithms_make_a_power_law_easy_for_botorch(script):
    x = np.exp(np.random.default_rng(0).uniform(0, 5, (20, 1)))
    truth = 300 / x[:, 0] ** 2
    prediction = script("peers").botorch_logged(script("cases").Problem(x[:12], truth[:12], np.zeros(12, int), x[12:]))
    np.testing.assert_allclose(prediction.mean, truth[12:], rtol=0.3)


def test_a_curve_is_predicted_through_its_components(script):
    problem = smooth_problem(script)[0]
    curves = problem._replace(y=np.outer(problem.y, [1, -2, 3]))
    ridge = script("peers").ridge
    found, alone = script("compare_peers").predict(ridge, curves), ridge(problem)
    np.testing.assert_allclose(found.mean, np.outer(alone.mean, [1, -2, 3]), rtol=1e-6)
    np.testing.assert_allclose(found.sd, np.outer(alone.sd, [1, 2, 3]), rtol=1e-6)


def test_fit_time_sums_the_medians_of_saved_and_new_rounds(run, script, folder, monkeypatch):
    seconds = iter([1, 1, 10, 2, 3, 1, 20, 4])
    monkeypatch.setattr(script("fit_time"), "wall_time", lambda *arguments: next(seconds))
    arguments = "fit_time", folder, "square_0", "square_1", "--out", folder / "times.csv"
    run(*arguments)
    table = run(*arguments, "--rounds=2").set_index("case").astype(float)
    assert table.loc["all"].tolist() == [17, 4, 4.25]
