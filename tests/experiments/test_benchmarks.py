"""The benchmark and calibration scripts, at a tiny size. Their timings are not judged here."""

import importlib
import sys
from functools import partial
from pathlib import Path
from unittest.mock import Mock

import numpy as np
import pandas as pd
import pytest
import torch
from sklearn.linear_model import LinearRegression

from experiments import calibration, coverage
from mfgp_embed.datasets import example2, turbine, wing_stand_in
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.surrogate import estimator
from tests.shortcuts import few_samples

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]
SHORT = {"dim": 1, "chains": 1, "warmup": 0, "draws": 2, "n_jobs": 1}


@pytest.fixture
def run(monkeypatch, capsys):
    """Run a script with every fit shortened, and return the rows of the tables that it prints."""
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    train = estimator.train
    monkeypatch.setattr(estimator, "train", lambda data, own, *rest: train(data, own.model_copy(update=SHORT), *rest))

    def call(name, *arguments, **replacements):
        script = importlib.import_module(name)
        for attribute, value in replacements.items():
            monkeypatch.setattr(script, attribute, value)
        monkeypatch.setattr(sys, "argv", [name, *map(str, arguments)])
        script.main()
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        return pd.DataFrame(rows, columns=header)

    with few_samples():
        yield call


@pytest.fixture
def plane():
    """A stand-in for the estimator, where a script's tables and scores are the subject. It keeps its `tables`."""

    class Plane:
        tables, dim_ = [], 1

        def __init__(self, **_):
            self.predict = (regression := LinearRegression()).predict
            self._fit = regression.fit

        def fit(self, X, y, fidelity=None, **_):
            X, y, levels = np.asarray(X), np.asarray(y), np.zeros(len(X)) if fidelity is None else np.asarray(fidelity)
            self.tables.append((X, y, levels))
            self._fit(X[levels == levels.max()], y[levels == levels.max()])
            return self

        def predict_interval(self, X, noise):
            return (mean := self.predict(X)), None, mean - 1, mean + 1

        def summary(self):
            return {"outputs": {"y": {"median_ess": 1}}}

    return Plane


@pytest.mark.parametrize("options", [["--start=truth"], ["--start=warm-up", "--link"]], ids=" ".join)
def test_calibration_saves_its_groups_and_goes_on_from_them(run, tmp_path, options):
    tiny = "--replications=2", "--warmup=2", "--thinning=1", "--jobs=1", f"--out={tmp_path}", *options
    table = run("calibration", *tiny, DRAWS=2).set_index("fault")
    assert list(table.index) == ["none", "stale-cache", "no-acceptance"]
    assert table.astype(float).stack().between(0, 1).all()
    assert len(list(tmp_path.iterdir())) == 3
    assert run("calibration", *tiny, Sampler=None).set_index("fault").equals(table)


def test_the_estimate_is_set_beside_test_runs_and_cross_validation(run, tmp_path):
    x = np.random.default_rng(0).random((24, 2))
    table = pd.DataFrame({"a": x[:, 0], "b": x[:, 1], "fidelity": np.arange(24) // 10 > 0, "y": x.sum(1)}).astype(float)
    for folder in ("cases/plane", "models/plane-y"):
        (tmp_path / folder).mkdir(parents=True)
    table[:18].to_csv(tmp_path / "cases/plane/train.csv", index=False)
    table[18:].to_csv(tmp_path / "cases/plane/test.csv", index=False)
    model = estimator.MultiFidelityGP(effort="quick", start="random", link="linear")
    model.fit(table[:18][["a", "b"]], table["y"][:18], table["fidelity"][:18]).save(tmp_path / "models/plane-y")
    options = "--cross-validate=plane", "--folds=2", f"--out={tmp_path / 'rows.csv'}"
    found = run("leave_one_out", tmp_path / "cases", tmp_path / "models", *options)
    rmse = pd.read_csv(tmp_path / "rows.csv").set_index("method")["rmse"]
    for measure in ("test", "cross-validation"):
        assert float(found[f"{measure} over estimate"][0]) == pytest.approx(rmse[measure] / rmse["estimate"], rel=0.01)


def test_calibrations_p_values_see_a_shift_and_a_wrong_spread_but_not_ties():
    generator = torch.Generator().manual_seed(0)
    values = torch.randn(calibration.DRAWS + 1, 2000, 4, generator=generator)
    values[0, :, 0] += 0.3
    values[0, :, 1] *= 1.4
    values[..., 2] = values[..., 2] > 1
    p = calibration.p_values(calibration.rank(values[0], values[1:], generator).numpy())
    assert p[:2].max() < 1e-6
    assert p[2:].min() > 1e-3


def test_nuts_is_given_the_density_that_our_chain_samples(run):
    script = importlib.import_module("cross_check")
    spies = {"Posterior": Mock(wraps=script.Posterior), "NUTS": Mock(wraps=partial(script.NUTS, max_tree_depth=1))}
    assert list(run("cross_check", "--draws=5", **spies)["quantity"]) == list(calibration.QUANTITIES[:-1])
    [problem], potential = spies["Posterior"].call_args.args, spies["NUTS"].call_args.kwargs["potential_fn"]
    (mean, sd), gaps = problem.normal_prior(), []
    for vector, w in zip(*calibration.draw_from_prior(problem, 3, torch.Generator().manual_seed(0)), strict=True):
        gaps.append(float(Posterior(problem)(vector, w)[0] + potential({"white": (vector - mean) / sd, "matrix": w})))
    assert gaps == pytest.approx([gaps[0]] * 3, abs=1e-5)


def test_scale_adds_only_runs_or_idle_inputs(run, plane, tmp_path):
    wing, test = wing_stand_in()
    pd.concat([wing, wing[:10]]).to_csv(tmp_path / "larger.csv", index=False)
    table = run("scale", tmp_path / "larger.csv", "--only=wing", MultiFidelityGP=plane)
    (X, y, levels), (more_runs, *_), (more_inputs, same, _) = plane.tables
    assert [each.shape for each in (X, more_runs, more_inputs)] == [(235, 85), (245, 85), (235, 850)]
    np.testing.assert_array_equal(np.c_[more_inputs[:, :85], same], np.c_[X, y])
    miss = plane().fit(X, y, levels).predict(test.iloc[:, :85].to_numpy()) - test["lift_to_drag"]
    expected = [np.sqrt(np.mean(miss**2)) / test["lift_to_drag"].std(ddof=0), np.mean(abs(miss) <= 1)]
    assert table.loc[0, ["error", "coverage"]].astype(float).tolist() == pytest.approx(expected, 0.01)


def test_kinds_cost_sets_each_kind_beside_the_same_table_without_it(run, plane, tmp_path):
    script = importlib.import_module("kinds_cost")
    given = {"MultiFidelityGP": plane, "in_own_process": script.measure}
    table = run("kinds_cost", "--only", "gradients", "curve", "--out", tmp_path / "rows.csv", **given)
    assert list(table["fit"]) == ["scalar", "gradients", "scalar", "curve"]
    (_, plain, _), (X, y, _), (_, scalar, _), (_, curve, _) = plane.tables
    np.testing.assert_array_equal(np.r_[plain, scalar], np.r_[y, curve[:, 50]])
    arguments, new, truth = script.gradient_table(True)
    miss, gradients = plane().fit(X, y).predict(new) - truth, arguments["gradients"]
    assert float(table["error"][1]) == pytest.approx(np.sqrt(np.mean(miss**2)) / truth.std(), rel=0.01)
    by_trapezoids = ((gradients[1:] + gradients[:-1]) / 2 * np.diff(X, axis=0)).sum(1)  # exact but for the sine
    assert np.corrcoef(by_trapezoids, np.diff(y))[0, 1] > 0.6


def test_speed(run):
    small = {"example1": lambda seed: example2(seed, (12, 8, 4)), "wing_stand_in": lambda: [wing_stand_in()[0][::10]]}
    table = run("speed", "--rounds=1", "--points=10", **small, WARMUP=2)
    assert table[["rows", "inputs"]].to_numpy().tolist() == [["24", "85"], ["24", "10"]]
    assert table.filter(like="over").astype(float).gt(0).all(axis=None)


def test_gpu_speed(run):
    train, test = turbine()
    table = run("gpu_speed", "--device=cpu", "--chains", 1, turbine=lambda: (train[::8], test))
    assert list(table["device"]) == ["cpu", "cpu"]
    assert table["error"][0] == table["error"][1]  # the same fit


def test_refit(run):
    train, test = wing_stand_in()
    table = run("refit", wing_stand_in=lambda: (train[::5], test))
    assert table[["runs", "warm"]].to_numpy().tolist() == [["43", "False"], ["47", "True"], ["47", "False"]]


def test_export_speed(run):
    saved = Path(__file__).parents[1] / "surrogate/formats/format_2/paper.safetensors"
    table = run("export_speed", "--model", saved, "--points=20").set_index("")
    assert float(table.loc["default", "error of sd"]) < 1e-5
    assert float(table.loc["`--mean-only`", "MB"]) < float(table.loc["default", "MB"])


def test_the_coverage_study_saves_each_replication_and_goes_on_from_there(run, tmp_path):
    for _ in range(2):
        coverage.main(["--replications", "1", "--effort", "quick", "--out", str(tmp_path / "rows.csv")])
    rows = pd.read_csv(tmp_path / "rows.csv").set_index("interval")
    assert rows.index.is_unique
    assert {name.split(",")[0] for name in rows.index} >= {"predictions", "rho", "loadings", "activity", "propagate"}
    assert rows["coverage"].between(0, 1).all()
