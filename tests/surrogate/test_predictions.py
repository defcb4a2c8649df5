"""What a fitted estimator answers."""

import numpy as np
import pytest
from scipy.stats import multivariate_normal

from mfgp_embed.surrogate import fit, output
from tests.surrogate.cases import DIRECTION, NOISE, RHO, angle, error, points, table, truth

SAMPLES = 40_000


@pytest.mark.parametrize("level", [0, 1])
def test_each_level_is_its_own_function(model, level):
    mean, sd = model.predict(points(), return_std=True, level=level)
    assert error(mean, truth(points(), level)) < 0.06
    assert np.all(np.abs(mean - truth(points(), level)) < 5 * sd)
    assert np.median(sd) < 5 * NOISE
    np.testing.assert_allclose(model.predict(points(), level=level), mean, atol=1e-9)


def test_the_default_is_the_top_level(model):
    np.testing.assert_array_equal(model.predict(points()), model.predict(points(), level=1))


def test_attributes(model):
    assert (model.dim_, model.subspace_.shape, model.levels_, model.n_features_in_) == (1, (3, 1), [0, 1], 3)
    assert angle(model.subspace_, DIRECTION) < 3
    assert model.rho_ == pytest.approx([RHO], abs=0.4)


@pytest.mark.parametrize(("level", "noise"), [(0, False), (1, False), (1, True)])
def test_mean_sd_and_quantiles_are_those_of_the_samples(model, level, noise):
    x, asked = np.r_[points(3), [[2.5, 2.5, 0]]], {"level": level, "noise": noise}
    samples = model.sample_y(x, SAMPLES, **asked)
    mean, sd = model.predict(x, return_std=True, **asked)
    squares = (samples - mean[:, None]) ** 2
    assert np.all(np.abs(samples.mean(1) - mean) < 4.5 * sd / SAMPLES**0.5)
    assert np.all(np.abs(squares.mean(1) - sd**2) < 4.5 * squares.std(1) / SAMPLES**0.5)
    wanted = np.array([0.025, 0.3, 0.975])
    below = (samples[:, :, None] < model.predict_quantiles(x, wanted, **asked)[:, None]).mean(1)
    assert np.all(np.abs(below - wanted) < 4.5 * np.sqrt(wanted * (1 - wanted) / SAMPLES))


def test_the_interval_is_central(model):
    found = model.predict_interval(points(), level=0, noise=True, coverage=0.8)
    ends = model.predict_quantiles(points(), [0.1, 0.9], level=0, noise=True)
    np.testing.assert_allclose(found, [*model.predict(points(), True, level=0, noise=True), *ends.T], atol=1e-6)


@pytest.mark.parametrize("level", [0, 1])
def test_noise_adds_that_level_s_variance(linear, level):
    model = linear
    variances = [model.predict(points(), True, level=level, noise=noise)[1] ** 2 for noise in (False, True)]
    drawn = model.to_arviz().posterior["noise_sd"].values[..., level]
    np.testing.assert_allclose(variances[1] - variances[0], np.mean(drawn**2), rtol=1e-6)
    assert NOISE / 3 < model.summary()["outputs"]["y"]["noise_sd"][0] < NOISE * 3


def test_samples_are_joint_and_noise_is_not(linear):
    model, x = linear, np.array([[2.5, 2.5, 0.0]] * 2)
    first, second = model.sample_y(x, SAMPLES)
    assert np.std(first - second) < 1e-3 * np.std(first)
    squares = np.subtract(*model.sample_y(x, SAMPLES, noise=True)) ** 2 / 2
    variance = np.mean(model.to_arviz().posterior["noise_sd"].values[..., 1] ** 2)
    assert abs(squares.mean() - variance) < 4.5 * squares.std() / SAMPLES**0.5


def test_samples_follow_their_seed(model):
    same, again, other = (model.sample_y(points(2), 3, random_state=seed) for seed in (5, 5, 6))
    np.testing.assert_array_equal(same, again)
    assert np.all(same != other)


@pytest.mark.parametrize("level", [0, 1])
@pytest.mark.parametrize("exact", [True, False])
def test_gradient_against_finite_differences(model, linear, exact, level):
    """At a run a distance is zero. The mean steps there if the run is exact, so only the noisy model is asked."""
    model, x, step = model if exact else linear, np.r_[points(4), table()[0][-1:]][: 4 if exact else 5], 1e-3
    changes = [model.predict(x + h, level=level) - model.predict(x - h, level=level) for h in step * np.eye(3)]
    np.testing.assert_allclose(model.predict_gradient(x, level=level), np.stack(changes, 1) / (2 * step), atol=1e-4)


def test_chunks_change_nothing(model, monkeypatch):
    def answers():
        return np.column_stack([*model.predict_interval(x), model.predict(x), model.predict_gradient(x)])

    x = points(11)
    whole = answers()
    monkeypatch.setattr(fit, "_MOST_POINTS", 5)
    monkeypatch.setattr(output, "chunk_rows", lambda columns: 3)
    np.testing.assert_allclose(answers(), whole, atol=1e-6)


def test_several_outputs(named):
    x, both = points(), np.column_stack([truth(points()), 10 - 3 * truth(points())])
    mean, sd = named.predict(x, return_std=True)
    assert mean.shape == sd.shape == (40, 2)
    assert max(error(mean[:, k], both[:, k]) for k in range(2)) < 0.06
    assert named.dim_ == [1, 1]
    assert max(angle(each, DIRECTION) for each in named.subspace_) < 3
    assert np.shape(named.rho_) == (2, 1)
    gradient = named.predict_gradient(x)
    assert error(gradient[:, 1], -3 * gradient[:, 0]) < 0.1
    assert np.all(np.abs(named.predict_quantiles(x, [0.4, 0.5, 0.6]) - mean[..., None]) < sd[..., None])
    assert np.all(np.abs(named.sample_y(x, 400).mean(-1) - mean) < 5 * sd / 20)
    assert [entry["runs"] for entry in named.summary()["outputs"].values()] == [[30, 12], [29, 12]]


def test_arviz_has_the_draws_in_the_user_s_names_and_units(named):
    posterior = named.to_arviz("L/D").posterior
    assert posterior["projection"].dims == ("chain", "draw", "input", "direction")
    assert posterior["projection"].shape == (1, 10, 3, 1)
    assert list(posterior["input"].values) == ["span", "chord", "twist"]
    assert float(posterior["rho"].sel(upper_level="fine").mean()) == pytest.approx(named.rho_[1][0])
    assert NOISE < float(posterior["noise_sd"].sel(level="coarse").mean()) < 9 * NOISE  # the truth is 3 NOISE
    np.testing.assert_allclose((posterior["projection"] ** 2).sum("input"), 1)
    np.testing.assert_allclose((posterior["relevance"] ** 2).mean("input"), 1)
    assert named.to_arviz(np.int64(1)).posterior.equals(posterior)


def test_the_exported_log_likelihood_is_the_density_of_the_raw_outputs(linear):
    fitted = linear.fit_.output(None)
    factor, (centre, scale) = fitted.predictive(0).factor, (each[fitted.runs.levels] for each in fitted.scaling)
    root = (scale[:, None] * factor).numpy()
    expected = multivariate_normal(centre.numpy(), root @ root.T).logpdf(fitted.runs.y.numpy())
    exported = linear.to_arviz().posterior["total_log_likelihood"].values.ravel()
    assert exported[fitted.kept[0]] == pytest.approx(expected, abs=1e-4)


def test_arviz_agrees_with_the_summary(model):
    import arviz

    exported, summary = model.to_arviz(), model.summary()["outputs"]["y"]
    # The tail R-hat folds about the median, which ties two draws up to rounding, so only the bulk one survives units.
    bulk = float(arviz.rhat(exported, method="z_scale")["prediction"].median())
    assert bulk <= summary["median_rhat"]
    assert float(arviz.ess(exported)["prediction"].median()) == pytest.approx(summary["median_ess"])
    assert summary["rho_interval"][0][0] < summary["rho"][0] < summary["rho_interval"][0][1]
    assert (summary["chains"], summary["draws"], summary["likelihood"]) == (2, 15, "exact")
