"""A top level that is the square of the cheap one."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP, analysis, report
from tests.surrogate.cases import TOKEN, error, fit, table

pytestmark = pytest.mark.slow

RANDOM = np.random.default_rng(0)
LEVELS = np.repeat([0, 1], [50, 14])
X = np.r_[np.linspace(0, 1, 50), RANDOM.random(14)][:, None]
NEW = np.linspace(0.01, 0.99, 80)[:, None]


def truth(x, level=1):
    return np.sin(8 * np.pi * x[:, 0]) ** (1 + level)


RUNS = X, truth(X, LEVELS) + 0.005 * RANDOM.normal(size=len(X)), LEVELS


def link(model):
    return model.summary()["outputs"]["y"]["link"]


@pytest.fixture(scope="module")
def squared():
    return fit(*RUNS, warmup=25, effort="standard")


def test_the_link_is_found_where_it_pays_and_not_elsewhere(squared, model):
    mean, _, lower, upper = squared.predict_interval(NEW)
    assert (link(squared), link(model)) == ("nonlinear", "linear")
    assert error(mean, truth(NEW)) < 0.15
    assert np.mean((lower < truth(NEW)) & (truth(NEW) < upper)) > 0.8
    assert error(squared.predict(NEW, level=0), truth(NEW, 0)) < 0.05
    assert squared.summary()["outputs"]["y"]["unused_levels"] == []


def test_the_setting_overrules_the_choice():
    linear = fit(*RUNS, link="linear")
    assert (link(linear), link(fit(*table((10, 6)), TOKEN, link="nonlinear"))) == ("linear", "nonlinear")
    assert error(linear.predict(NEW), truth(NEW)) > 0.3


def test_rho_is_the_mean_slope(squared):
    assert squared.rho_ == pytest.approx([2 * truth(X[LEVELS == 1], 0).mean()], abs=0.2)


def test_the_gradient_passes_through_the_level_below(squared):
    step = 3e-6  # The error that is carried up from the level below has a lengthscale of 3e-4.
    new = NEW[np.abs(NEW - X.T).min(1) > 10 * step]  # the mean steps at a run
    changes = squared.predict(new + step) - squared.predict(new - step)
    np.testing.assert_allclose(squared.predict_gradient(new)[:, 0], changes / (2 * step), atol=1e-2)  # slopes reach 25


def test_the_other_answers_agree_with_predict(squared):
    mean, sd = squared.predict(NEW[:6], return_std=True)
    posterior = squared.to_botorch().posterior(torch.tensor(NEW[:6]).view(3, 2, 1))
    np.testing.assert_allclose(posterior.mean.flatten(), mean, rtol=1e-8)
    np.testing.assert_allclose(posterior.variance.flatten().sqrt(), sd, rtol=1e-5)
    assert np.all(np.abs(squared.sample_y(NEW[:6], 2000).mean(1) - mean) < 4.5 * sd / 2000**0.5)
    found = analysis.propagate(squared, NEW).loc["y"].loc["mean"]
    assert abs(found["estimate"] - squared.predict(NEW).mean()) < 5 * found["uncertainty"] / 400**0.5
    assert analysis.sobol_indices(squared, samples=16)["total"].item() == pytest.approx(1, abs=2 * (32 * 16) ** -0.5)


def test_it_survives_saving_and_a_refit(squared, tmp_path):
    squared.save(tmp_path)
    loaded = MultiFidelityGP.load(tmp_path)
    np.testing.assert_array_equal(loaded.predict_interval(NEW), squared.predict_interval(NEW))
    report.write_report(loaded, tmp_path / "page.html")
    assert "<strong>Nonlinear</strong>" in (tmp_path / "page.html").read_text("utf-8")
    again = fit(*(each[:-1] for each in RUNS), arguments={"start_from": loaded}, warmup=5, draws=5)
    assert link(again) == "nonlinear"
    assert error(again.predict(NEW), truth(NEW)) < 0.15
