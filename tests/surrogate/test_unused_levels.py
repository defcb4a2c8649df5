"""Cheap levels that say nothing of the level above are named, and do no harm."""

import numpy as np
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataWarning
from mfgp_embed.report import write_report
from tests.surrogate.cases import TOKEN, error, fit

pytestmark = pytest.mark.slow

TRUE, FALSE = np.array([0.6, 0.8, 0.0, 0.0]), np.array([0.0, 0.0, 0.8, -0.6])
POINTS = np.random.default_rng(1).uniform(-1.2, 1.2, (100, 4))
SETTINGS = {"dim": "auto", "max_dim": 2, "warmup": 25, "draws": 15}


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


def page(model, folder):
    write_report(model, folder / "report.html")
    return (folder / "report.html").read_text("utf-8")


@pytest.fixture(scope="module")
def runs():
    return table((misleading, 60), (top, 35))


@pytest.fixture(scope="module")
def alone(runs):
    x, y, levels = runs
    return fit(x[levels == "fine"], y[levels == "fine"], chains=4, **SETTINGS)


@pytest.fixture(scope="module")
def model(runs):
    with pytest.warns(DataWarning, match="level 'medium' have no weight"):
        return fit(*runs, chains=4, **SETTINGS)


def test_the_top_level_is_predicted_as_if_it_were_alone(model, alone):
    assert summary(model)["unused_levels"] == ["medium"]
    [[lower, upper]] = summary(model)["rho_interval"]
    assert -0.2 < lower < upper < 0.2
    # The two have different priors, which decide the predictions at the ends of the direction, where runs are few.
    inner = POINTS[np.abs(POINTS @ TRUE) < 1.2]
    assert error(model.predict(inner), alone.predict(inner)) < 0.02
    assert error(model.predict(POINTS), top(POINTS)) < 0.1


def test_the_unused_level_still_has_honest_intervals(model):
    *_, lower, upper = model.predict_interval(POINTS, level=0, noise=True)
    assert np.mean((lower <= misleading(POINTS)) & (misleading(POINTS) <= upper)) > 0.85


def test_the_report_names_it(model, tmp_path):
    assert "The runs of level “medium” have no weight" in page(model, tmp_path)


def test_a_cheap_level_that_takes_over_the_projection_leaves_the_top_level_its_own_inputs():
    """With one direction, W cannot serve both levels, and the cheap runs outnumber the others."""
    with pytest.warns(DataWarning, match="level 'medium' have no weight"):
        model = fit(*table((misleading, 90), (top, 30)), chains=4, warmup=60)
    assert error(model.predict(POINTS), top(POINTS)) < 0.1
    assert error(model.predict(POINTS, level=0), misleading(POINTS)) < 0.3


def test_a_poor_level_in_between_does_not_hide_a_good_one():
    """Eight expensive runs alone would say little of the function."""
    model = fit(*table((lambda x: top(x) / 2, 50), (misleading, 50), (top, 8)), **SETTINGS)
    assert summary(model)["unused_levels"] in ([], ["medium"])
    assert error(model.predict(POINTS), top(POINTS)) < 0.2


def test_a_fixed_rho_is_no_finding(runs):
    assert summary(fit(*runs, TOKEN, rho=0.0))["unused_levels"] == []


def test_a_refit_of_a_saved_model_still_names_it(model, runs, tmp_path):
    model.save(tmp_path)
    with pytest.warns(DataWarning, match="level 'medium'"):
        again = fit(*runs, arguments={"start_from": MultiFidelityGP.load(tmp_path)}, **SETTINGS)
    assert error(again.predict(POINTS), top(POINTS)) < 0.1


def test_a_nonlinear_link_does_not_hide_it(model, runs):
    """The link's slope can cancel rho, and one short chain may not leave that ridge."""
    with pytest.warns(DataWarning, match="level 'medium' have no weight"):
        fit(*runs, arguments={"start_from": model}, link="nonlinear", chains=4, **SETTINGS)


def test_the_levels_above_the_break_still_help_each_other():
    """Six runs fix rho this closely only if the levels cannot also differ in their scales."""
    runs = table((misleading, 70), (lambda x: top(x) / 2, 35), (top, 6))
    with pytest.warns(DataWarning, match="level 'coarse' have no weight"):
        model = fit(*runs, link="linear", output_transform="none", **SETTINGS)
    assert model.rho_ == pytest.approx([0, 2], abs=0.2)
    assert error(model.predict(POINTS), top(POINTS)) < 0.2


@pytest.mark.parametrize("count", [2, 100])
def test_a_constant_cheap_level_is_named_and_harmless(runs, count, tmp_path):
    x, y, levels = (each[runs[2] == "fine"] for each in runs)
    cheap = np.random.default_rng(2).uniform(-1.5, 1.5, (count, 4))
    with pytest.warns(DataWarning, match=r"is constant, at 0\.1, in all \d+ runs of level 'coarse'"):
        model = fit(np.r_[cheap, x], np.r_[[0.1] * count, y], np.r_[["coarse"] * count, levels])
    assert (summary(model)["unused_levels"], summary(model)["runs"], model.rho_) == (["coarse"], [count, 35], [0])
    assert error(model.predict(POINTS), top(POINTS)) < 0.1
    np.testing.assert_allclose(model.predict_interval(POINTS, 0)[::2], 0.1, rtol=1e-6)
    assert model.to_arviz().posterior["run"].values.tolist() == list(range(count, count + 35))
    text = page(model, tmp_path)
    assert "The runs of level “coarse” all have one value" in text
    assert "Rho is 0. It was set to 0 above the runs that were left out." in text
