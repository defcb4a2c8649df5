"""The benchmark and calibration scripts, at a tiny size. Their timings are not judged here."""

import importlib
import sys
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
import torch

from experiments import calibration, coverage
from mfgp_embed.datasets import example2, turbine, wing_stand_in
from mfgp_embed.surrogate import estimator

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]
SHORT = {"dim": 1, "chains": 1, "warmup": 2, "draws": 8, "n_jobs": 1}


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

    return call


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


def test_cross_check(run):
    assert np.isfinite(run("cross_check", "--draws=8").set_index("quantity").astype(float)).all(axis=None)


def test_cheap_levels(run):
    table = run("cheap_levels", "--seeds=1", "--jobs=1", CHEAP=20, EXPENSIVE=10)
    assert table[["alone", "noise", "misleading"]].astype(float).iloc[0].nunique() == 3


def test_scale(run, tmp_path):
    wing, test = wing_stand_in()
    wing[::5].to_csv(tmp_path / "larger.csv", index=False)
    table = run("scale", tmp_path / "larger.csv", "--only=wing", wing_stand_in=lambda: (wing[::10], test))
    assert list(table["rows"]) == ["24", "47", "24"]


def test_kinds_cost(run, tmp_path):
    script = importlib.import_module("kinds_cost")
    small = {"GRADIENT_RUNS": 3, "CURVE_RUNS": (8, 5), "TEST_RUNS": 4, "POINTS": {"curve": 2}}
    table = run("kinds_cost", "--out", tmp_path / "rows.csv", in_own_process=script.measure, **small)
    assert list(table["fit"]) == ["scalar", "gradients", "scalar", "curve"]
    assert table["error"].nunique() == 4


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
