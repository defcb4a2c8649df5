"""The scripts on calibration and on cheap runs, at a tiny size and with a made-up bracket."""

import importlib
import sys
from functools import partial
from pathlib import Path

import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.calibration import fitting
from mfgp_embed.surrogate.estimator import Interval

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")]

BRACKET = """
import numpy as np, pandas as pd
BOUNDS = dict.fromkeys(["L", "kj", "hfilm", "kcond"], (1, 2))
NOMINAL = dict.fromkeys(BOUNDS, 1.5)
def box(count, seed):
    return pd.DataFrame(np.random.default_rng(seed).uniform(1, 2, (count, 4)), columns=list(BOUNDS))
def run(t, mesh):
    stress = np.sin(9 * t.L * t.kj) * (1 if mesh == "beam" else 2)
    return t.assign(freq=t.kj / t.L, Ttc=t.L + t.hfilm / t.kcond, stress=stress)
"""


@pytest.fixture
def run(monkeypatch, capsys, save):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    monkeypatch.setattr(fitting, "_PARTICLES", 20)

    def call(name, *arguments, **replacements):
        script, point = importlib.import_module(name), partial(MultiFidelityGP, method="map", embedding=False)
        point.load = MultiFidelityGP.load
        for attribute, value in ({"MultiFidelityGP": point} | replacements).items():
            monkeypatch.setattr(script, attribute, value)
        monkeypatch.setattr(sys, "argv", [name, *map(str, (save(BRACKET), *arguments))])
        script.main()
        lines = [line for line in capsys.readouterr().out.splitlines() if line.startswith("|")]
        header, _, *rows = ([cell.strip() for cell in line.split("|")[1:-1]] for line in lines)
        return pd.DataFrame(rows, columns=header)

    return call


def test_a_calibration_is_set_beside_the_simulator(run, tmp_path):
    table = run("rig_tests", tmp_path, "--truths=1", CHEAP_RUNS=40, REALITIES={"fine": 8}).set_index("method")
    assert float(table.loc["simulator", "width ratio"]) < float(table.loc["ours", "width ratio"]) < 0.5
    assert float(table.loc["ours", "error of Ttc over uncalibrated"]) < 1


class Doubling:
    """A stand-in for the estimator. It predicts twice the cheap values that it was given, and 0 without any."""

    fit_ = None

    def __init__(self, mean=0.0, **_):
        self._mean = mean

    def fit(self, *_):
        return self

    def condition(self, X, y, fidelity):
        assert fidelity == 0
        return Doubling(2 * y)

    def predict_interval(self, X):
        return Interval(self._mean, 0.0, self._mean - 1e-9, self._mean + 1e-9)


def test_the_same_designs_are_scored_before_and_after_their_cheap_runs(run):
    given = {"MultiFidelityGP": Doubling, "cheap_run_gain": lambda *_: 0.5, "TIMED": [5]}
    [row] = run("cheap_run", "--seeds=1", **given).astype(float).to_dict("records")
    assert [row[key] for key in ("coverage before", "error after", "coverage after")] == [0, 0, 1]
    assert (row["error before"], row["expected after"]) == pytest.approx((1, 0.5), rel=0.05)  # the stress has mean 0
