"""Cheap levels that make the predictions above them worse are left out, and no others."""

import numpy as np
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataWarning
from mfgp_embed.report import write_report
from tests.surrogate.cases import error, fit

TRUE, FALSE = np.array([0.6, 0.8, 0.0, 0.0]), np.array([0.0, 0.0, 0.8, -0.6])
POINTS = np.random.default_rng(1).uniform(-1.2, 1.2, (100, 4))
# Without the residual, nothing but W can explain the top level, so that a small table shows the harm.
SETTINGS = {"residual": False, "warmup": 20}


def top(x):
    return np.sin(2 * x @ TRUE)


def misleading(x):
    return np.sin(2 * x @ FALSE)


def table(*levels):
    """From each level's function and number of runs."""
    random = np.random.default_rng(0)
    inputs = [random.uniform(-1.5, 1.5, (count, 4)) for _, count in levels]
    y = np.concatenate([function(x) for (function, _), x in zip(levels, inputs, strict=True)])
    fidelity = np.repeat(["coarse", "medium", "fine"][-len(levels) :], [count for _, count in levels])
    return np.vstack(inputs), y + 0.02 * random.normal(size=len(y)), fidelity


def summary(model):
    return model.summary()["outputs"]["y"]


@pytest.fixture(scope="module")
def runs():
    return table((misleading, 60), (top, 35))


@pytest.fixture(scope="module")
def model(runs):
    with pytest.warns(DataWarning, match="level 'medium' made the predictions above worse"):
        return fit(*runs, **SETTINGS)


def test_the_top_level_is_predicted_as_if_it_were_alone(model, runs):
    x, y, levels = runs
    alone = fit(x[levels == "fine"], y[levels == "fine"], **SETTINGS)
    assert summary(model)["unused_levels"] == ["medium"]
    assert model.rho_ == [0]
    # The inputs are scaled by other rows, so the draws differ.
    assert error(model.predict(POINTS), alone.predict(POINTS)) < 0.02
    assert error(model.predict(POINTS), top(POINTS)) < 0.1


def test_the_unused_level_still_has_honest_intervals(model):
    *_, lower, upper = model.predict_interval(POINTS, level=0, noise=True)
    assert np.mean((lower <= misleading(POINTS)) & (misleading(POINTS) <= upper)) > 0.85


def test_the_report_does_not_call_its_rho_an_estimate(model, tmp_path):
    write_report(model, tmp_path / "report.html")
    assert "Rho is 0. It was set to 0 above the runs that were left out." in (tmp_path / "report.html").read_text(
        "utf-8"
    )


def test_a_fixed_rho_keeps_the_level_in(runs):
    kept = fit(*runs, rho=0.0, **SETTINGS)
    assert summary(kept)["unused_levels"] == []
    assert error(kept.predict(POINTS), top(POINTS)) > 0.5


def test_an_uncorrelated_level_stays_if_it_shows_the_direction():
    kept = fit(*table((lambda x: np.cos(2 * x @ TRUE), 60), (top, 20)), **SETTINGS)
    assert abs(kept.rho_[0]) < 0.8
    assert summary(kept)["unused_levels"] == []


def test_a_refit_and_a_saved_model_keep_it_out(model, runs, tmp_path):
    model.save(tmp_path)
    with pytest.warns(DataWarning, match="level 'medium'"):
        again = fit(*runs, arguments={"start_from": MultiFidelityGP.load(tmp_path)}, **SETTINGS)
    assert error(again.predict(POINTS), top(POINTS)) < 0.1


def test_the_levels_above_the_break_still_help_each_other():
    runs = table((misleading, 70), (lambda x: top(x) / 2, 35), (top, 6))
    with pytest.warns(DataWarning, match="level 'coarse' made"):
        model = fit(*runs, **SETTINGS)
    assert model.rho_ == pytest.approx([0, 2], abs=0.2)
    assert error(model.predict(POINTS), top(POINTS)) < 0.2
