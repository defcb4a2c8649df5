"""The peer in the benchmark of failure probabilities starts from a study's first design, and finds a plain limit."""

import importlib
from pathlib import Path

import pytest
from scipy import stats


@pytest.mark.slow
@pytest.mark.filterwarnings("ignore")
def test_the_peer_estimates_a_linear_limit(monkeypatch):
    monkeypatch.syspath_prepend(Path(__file__).parents[2] / "experiments")
    script = importlib.import_module("failure_studies")
    monkeypatch.setattr(script, "SAMPLES", 2048)
    monkeypatch.setattr(script, "JOINT_POINTS", 256)
    keys = {"inputs": {"load": {"distribution": "norm", "loc": 10, "scale": 2}}, "sizes": [9], "budget": 10}
    estimate, lower, upper = script.by_botorch(keys, lambda run: {"g": 15 - run["load"]}, 0)
    assert lower < stats.norm.sf(2.5) < upper < 3 * estimate
