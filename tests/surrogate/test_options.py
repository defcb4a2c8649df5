"""Kernels, priors, warm starts, large tables, and what a fit tells the user."""

import pickle
import re
import warnings
from dataclasses import replace

import numpy as np
import pytest
import torch
from gpytorch.kernels import MaternKernel
from gpytorch.priors import GammaPrior

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ApproximationWarning, ConvergenceWarning, ModelFileError, SettingsError
from mfgp_embed.gp import blocks
from mfgp_embed.inference import methods, problem
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate import fit_warnings, training
from tests.surrogate.cases import RHO, TOKEN, angle, error, fit, points, table, truth

pytestmark = pytest.mark.slow


@pytest.fixture(scope="module")
def own():
    kernel = MaternKernel(nu=2.5, lengthscale_prior=GammaPrior(400.0, 200.0))  # 2, give or take 0.1
    return fit(*table(), base_kernel=kernel, warmup=10, draws=5)


def test_a_user_s_kernel_is_sampled_under_its_own_prior_and_left_alone(own):
    assert error(own.predict(points()), truth(points())) < 0.1
    np.testing.assert_allclose(np.exp(own.to_arviz().posterior["base_kernel"]), 2, atol=0.6)
    assert torch.equal(own.base_kernel.raw_lengthscale, torch.zeros(1, 1))
    assert own.base_kernel.raw_lengthscale.dtype == torch.float32


def test_a_user_s_kernel_pickles_and_loads_only_with_itself(own, tmp_path):
    expected = own.predict(points(), True)
    np.testing.assert_array_equal(pickle.loads(pickle.dumps(own)).predict(points(), True), expected)
    own.save(tmp_path)
    np.testing.assert_array_equal(
        MultiFidelityGP.load(tmp_path, base_kernel=own.base_kernel).predict(points(), True), expected
    )
    with pytest.raises(ModelFileError, match="Pass the same kernel again"):
        MultiFidelityGP.load(tmp_path)
    for other in (MaternKernel(nu=1.5), MaternKernel() + MaternKernel(), "rbf"):
        with pytest.raises(SettingsError, match="another base kernel"):
            MultiFidelityGP.load(tmp_path, base_kernel=other)


def test_named_kernels_by_level(tmp_path):
    fitted = fit(*table(), base_kernel=["matern52", "rq"], warmup=5, draws=4)
    model = fitted.fit_.output(0).model
    assert [type(each).__name__ for each in model.embedding.base(model.sizes).module] == ["MaternKernel", "RQKernel"]
    assert error(fitted.predict(points()), truth(points())) < 0.1
    fitted.save(tmp_path)
    np.testing.assert_array_equal(MultiFidelityGP.load(tmp_path).predict(points()), fitted.predict(points()))


def test_a_guess_of_the_subspace_is_in_raw_units():
    """The outputs are noise, so only the prior can place W. At this concentration it allows about 0.6 degrees."""
    x, units = table((10,))[0], np.array([1.0, 100.0, 0.01])
    guess, y = np.array([1.0, -1.0, 1.0]) / units, np.random.default_rng(2).normal(size=10)
    fitted = fit(x * units, y, subspace_guess=guess, concentration=1e4, effort="standard", warmup=25)
    drawn, gain = fitted.to_arviz().posterior, fitted.fit_.output(0).input_scaling.gain.numpy()
    assert "relevance" not in drawn
    assert max(angle(w * gain * units, [1, -1, 1]) for w in drawn["projection"].values[0, :, :, 0]) < 4


def test_langevin_is_for_standardised_inputs():
    x, y = table((10,))[0] * [1.0, 100.0, 0.01], np.random.default_rng(2).normal(size=10)
    drawn = fit(x, y, langevin=[[0], [6e3], [-8e3]]).to_arviz().posterior["projection"].values[0, :, :, 0]
    assert max(angle(w, [0, 6, -8]) for w in drawn) < 4


def test_a_fixed_rho_is_in_the_output_s_units():
    fitted = fit(*table(), TOKEN, rho=RHO)
    assert fitted.rho_ == pytest.approx([RHO])
    output = fitted.fit_.output(0)
    process = output.predictive(0)
    (low, other), high = (process.embed(output.runs.x[[k]], 0) for k in (0, 1)), process.embed(output.runs.x[:1], 1)
    ratio = process.between(high, other) / process.between(low, other) * output.scaling.rho_unit
    assert float(ratio) == pytest.approx(RHO)


def test_start_from_replaces_the_search(model, monkeypatch):
    monkeypatch.setattr(methods, "robust_starts", lambda *args: pytest.fail("It searched."))
    x, y, levels = table()
    x, y, levels = np.r_[x, points(3)], np.r_[y, truth(points(3))], np.r_[levels, 1, 1, 1]
    fitted = fit(x, y, levels, arguments={"start_from": model}, dim="auto", warmup=5, draws=4)
    assert (fitted.dim_, fitted.summary()["outputs"]["y"]["runs"]) == (1, [30, 15])
    assert error(fitted.predict(points()), truth(points())) < 0.06
    with pytest.raises(SettingsError, match="another dimension"):
        fit(x, y, levels, arguments={"start_from": model}, dim=2)
    with pytest.raises(SettingsError, match="other inputs"):
        fit(x[:, :2], y, levels, arguments={"start_from": model})


def test_a_warm_start_keeps_the_tuning_only_for_nearly_the_same_runs(model, tmp_path):
    model.save(tmp_path)
    x, y, levels = table()
    options = {"arguments": {"start_from": MultiFidelityGP.load(tmp_path)}, "effort": "standard", "warmup": "auto"}
    warm, changed = (fit(x[1:], own[1:], levels[1:], **options) for own in (y, y + 0.01))
    sweeps = [each.summary()["outputs"]["y"]["warmup"] for each in (warm, changed)]
    assert sweeps[0] == 2 < 24 <= sweeps[1]
    assert error(warm.predict(points()), truth(points())) < 0.06
    again = fit(x[2:], y[2:], levels[2:], **options | {"arguments": {"start_from": warm}})
    assert again.summary()["outputs"]["y"]["warmup"] == 2


def test_a_large_table_is_sampled_in_blocks_but_every_row_informs_predictions(monkeypatch, tmp_path):
    assert blocks.EXACT_ROWS == 1000  # as docs/python.md says
    for module in (blocks, fit_warnings, training):
        monkeypatch.setattr(module, "EXACT_ROWS", 42)
    for module in (blocks, fit_warnings):
        monkeypatch.setattr(module, "BLOCK_ROWS", 25)
    sizes, make = [], problem.Likelihood
    monkeypatch.setattr(problem, "Likelihood", lambda model, runs: sizes.append(len(runs)) or make(model, runs))
    with warnings.catch_warnings(action="error", category=ApproximationWarning):
        assert fit(*table(), TOKEN).summary()["outputs"]["y"]["likelihood"] == "exact"
    assert max(sizes) == 42
    sizes.clear()
    with pytest.warns(ApproximationWarning, match="50 runs. Above 42"):
        fitted = fit(*table((38, 12)), warmup=10, draws=4, noise_model="gaussian")
    assert sizes[-2:] == [25, 25]
    assert error(fitted.predict(points()), truth(points())) < 0.1

    output = fitted.fit_.output(0)
    process, runs = output.predictive(0), output.runs
    noise = output.model.noise.of_runs(process.values, runs.levels, runs.numbers)
    whole = process.with_runs(process.embed(runs.x, runs.levels)) + noise.diag()
    assert len(runs) == 50
    torch.testing.assert_close(whole @ process.weights, process.transform.at(runs.levels)(runs.y), atol=1e-6, rtol=0)

    fitted.save(tmp_path)
    monkeypatch.undo()
    assert MultiFidelityGP.load(tmp_path).summary()["outputs"]["y"]["likelihood"] == "blocks"


def test_short_chains_draw_a_warning_at_the_caller_s_line():
    with pytest.warns(ConvergenceWarning, match="Output 'y': .*too short to check.*more draws than 2") as caught:
        MultiFidelityGP(**TOKEN).fit(*table((6, 4)))
    assert [each.filename for each in caught] == [__file__]


@pytest.mark.parametrize(
    ("notes", "settings", "message"),
    [
        ({"predictions_settled": False, "prediction_error": 0.9}, {}, "not settled.* 0.90 .*effort='thorough'"),
        ({"predictions_settled": False, "prediction_error": 0.9}, {"draws": 2}, "warmup above 5 and draws above 2"),
        ({"predictions_settled": False, "prediction_error": None}, {}, "never moved"),
        ({"predictions_settled": None}, {}, "too short.*more draws"),
        ({"median_rhat": 1.2}, {"effort": "thorough"}, "R-hat is 1.20.*warmup above"),
        ({"median_ess": 40.0}, {"effort": "thorough"}, "sample size 40.*draws above"),
        ({"median_rhat": 1.2, "median_ess": 40.0}, {}, None),
        ({}, {"effort": "thorough"}, None),
    ],
)
def test_the_warning_says_what_to_change(token, notes, settings, message):
    good = {"median_rhat": 1.05, "median_ess": 100.0, "predictions_settled": True, "prediction_error": 0.01}
    output = replace(token.fit_.output(0), notes=good | {"warmup": 5, "unused_levels": [], "suspect_rows": []} | notes)
    with warnings.catch_warnings(record=True, action="always") as found:
        fit_warnings.about_sampling(output, ModelSettings(**settings), [0, 1])
    assert [each.category for each in found] == [ConvergenceWarning] * bool(message)
    assert all(re.search(message, str(each.message)) for each in found)


def test_a_diagnostic_that_is_not_finite_does_not_stop_saving(monkeypatch, tmp_path):
    diagnose = training.diagnose
    monkeypatch.setattr(training, "diagnose", lambda *args: diagnose(*args) | {"extra": [{"score": -np.inf}]})
    fit(*table((6, 4)), TOKEN).save(tmp_path)
    assert MultiFidelityGP.load(tmp_path).summary()["outputs"]["y"]["extra"] == [{"score": None}]
