"""Under a learned or a given transform, every answer is still in the user's units."""

import numpy as np
import pandas as pd
import pytest
import torch
from scipy import stats

from mfgp_embed import MultiFidelityGP, analysis, report
from mfgp_embed.errors import DataError, SettingsError
from tests.surrogate.cases import (
    LINEAR,
    RHO,
    TOKEN,
    error,
    fit,
    points,
    power_law,
    power_law_at,
    power_law_table,
    table,
    truth,
)

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")]

SAMPLES = 40_000
X, Y, LEVELS = power_law_table()
NEW, TRUTH = power_law(200, seed=1)
FEW = NEW[:4]


@pytest.fixture(params=["learned", "logged"])
def fitted(request):
    return request.getfixturevalue(request.param)


def summary(model):
    return model.summary()["outputs"]["drag"]


def relative_error(predicted, true=TRUTH):
    """The median size of the logarithm of the ratio. A run's own is 0.07."""
    return np.median(np.abs(np.log(np.abs(predicted / true))))


def test_a_power_law_is_predicted_over_all_its_decades(fitted):
    mean, _, lower, upper = fitted.predict_interval(NEW)
    assert relative_error(mean) < 0.1
    assert relative_error(fitted.predict(NEW, level=0), power_law_at(NEW, 0)) < 0.1
    assert TRUTH.between(lower, upper).mean() > 0.8


def test_the_switches_leave_the_values_as_given(learned):
    plain = fit(X, Y, LEVELS, **LINEAR)
    assert relative_error(plain.predict(NEW)) > 3 * relative_error(learned.predict(NEW))
    assert (summary(plain)["scales"], summary(plain)["output_power"]) == ([], 1)
    assert set(summary(plain)["input_powers"].values()) == {1}


def test_the_summary_says_what_was_learned(learned, logged):
    found, posterior = summary(learned), learned.to_arviz().posterior
    powers = [found["output_power"], found["input_powers"]["speed"], found["input_powers"]["size"]]
    assert np.abs(powers).max() < 0.5  # nearer to the logarithm than to the identity
    assert float(posterior["input_power"].sel(input="size").mean()) == pytest.approx(powers[2])
    assert float(posterior["output_power"].sel(level=1).mean()) == pytest.approx(powers[0])
    of_output, of_inputs = found["scales"]
    assert of_output.endswith(" of drag.")
    assert all(f" of {name}" in of_inputs for name in ("speed", "size"))
    assert "idle" not in of_inputs
    assert summary(logged)["scales"][0] == "The fit works on the logarithm of drag."
    assert all(f"the logarithm of {name}" in summary(logged)["scales"][1] for name in ("speed", "size"))


@pytest.mark.parametrize(("level", "noise"), [(0, False), (1, True)])
def test_mean_sd_and_quantiles_are_those_of_the_samples(fitted, level, noise):
    asked = {"level": level, "noise": noise}
    samples, (mean, sd) = fitted.sample_y(FEW, SAMPLES, **asked), fitted.predict(FEW, return_std=True, **asked)
    squares = (samples - mean[:, None]) ** 2
    assert np.all(np.abs(samples.mean(1) - mean) < 4.5 * sd / SAMPLES**0.5)
    assert np.all(np.abs(squares.mean(1) - sd**2) < 4.5 * squares.std(1) / SAMPLES**0.5)
    wanted = np.array([0.025, 0.3, 0.975])
    below = (samples[:, :, None] < fitted.predict_quantiles(FEW, wanted, **asked)[:, None]).mean(1)
    assert np.all(np.abs(below - wanted) < 4.5 * np.sqrt(wanted * (1 - wanted) / SAMPLES))
    np.testing.assert_allclose(fitted.predict(FEW, **asked), mean, rtol=1e-9)


def test_gradient_against_finite_differences(fitted):
    x, mean = FEW.to_numpy(), fitted.predict(FEW)[:, None]
    changes = np.stack([fitted.predict(x * (1 + h)) - fitted.predict(x * (1 - h)) for h in 1e-3 * np.eye(3)], 1)
    np.testing.assert_allclose(fitted.predict_gradient(x) * x / mean, changes / 2e-3 / mean, atol=1e-4)


def test_the_density_is_the_slope_of_the_quantiles(fitted):
    below, at, above = fitted.predict_quantiles(FEW, [0.69, 0.7, 0.71], noise=True).T
    table = analysis.validate(fitted, FEW, at, expensive_only=False).predictions
    np.testing.assert_allclose(np.exp(table["log_density"][:4]), 0.02 / (above - below), rtol=2e-3)


def test_rho_and_the_noise_are_those_of_the_raw_values(fitted):
    assert fitted.rho_ == pytest.approx([1 / 0.6], rel=0.25)
    typical = [0.1 * Y[level == LEVELS].mean() for level in (0, 1)]
    assert np.all(np.abs(np.log(np.divide(summary(fitted)["noise_sd"], typical))) < np.log(3))


def test_sobol_indices_are_those_of_the_raw_output(fitted):
    """In logarithms the two inputs do not interact, and their indices would add up to 1."""
    inputs = {"speed": stats.loguniform(8, 120), "size": stats.loguniform(0.003, 0.03), "idle": 0}
    parts = [(inputs["speed"], 1.5), (inputs["size"], -1)]
    spreads = np.array(
        [each.expect(lambda v, p=p: v ** (2 * p)) / each.expect(lambda v, p=p: v**p) ** 2 for each, p in parts]
    )
    first = (spreads - 1) / (spreads.prod() - 1)
    table = analysis.sobol_indices(fitted, inputs, samples=64).loc["drag"].loc[["speed", "size"]]
    np.testing.assert_allclose(table[["first_order", "total"]].T, [first, 1 - first[::-1]], atol=3 * (32 * 64) ** -0.5)


def test_propagation_is_that_of_joint_samples(fitted):
    x, limit = NEW[:60], TRUTH[:60].median()
    table, values = analysis.propagate(fitted, x, above=limit).loc["drag"], fitted.sample_y(x, 2000)
    exact, margin = np.array([values.mean(0), values.std(0), np.median(values, 0)]), 5 * (1 / 390 + 1 / 2000) ** 0.5
    found = table.loc[["mean", "sd", "q0.5"], "estimate"]
    assert np.all(np.abs(found - exact.mean(1)) <= margin * exact.std(1))
    # A probability's estimate is a median, whose rank has the standard deviation 1/2.
    lower, upper = np.quantile((values > limit).sum(0), [(1 - margin) / 2, (1 + margin) / 2])
    assert lower <= round(len(x) * table.loc["above", "estimate"], 6) <= upper


def test_suggest_goes_to_the_largest_raw_value(learned):
    [best] = analysis.suggest(learned, 1, goal="maximize").to_dict("records")
    assert power_law_at(pd.DataFrame([best])).item() > 0.9 * Y.max()


@pytest.mark.parametrize("noise", [False, True])
def test_botorch_has_the_moments_of_predict(fitted, noise):
    for level in (0, 1):
        x = torch.tensor(FEW.assign(level=level).to_numpy())
        posterior = fitted.to_botorch(level_column=True).posterior(x, observation_noise=noise)
        mean, sd = fitted.predict(FEW, return_std=True, level=level, noise=noise)
        np.testing.assert_allclose(posterior.mean[:, 0], mean, rtol=1e-8)
        np.testing.assert_allclose(posterior.variance[:, 0].sqrt(), sd, rtol=1e-5)


def test_bounds_are_positive_under_log_even_far_away(logged):
    x = np.r_[NEW, [[1e-3, 1, 0], [0, 5, 3], [-10, -1, 0], [1e3, 1e-6, 0]]]
    answers = np.column_stack([*logged.predict_interval(x, noise=True, coverage=0.999), logged.sample_y(x, 20)])
    assert np.isfinite(answers).all()
    assert (answers > 0).all()


def test_it_is_saved_and_loaded(fitted, tmp_path):
    fitted.save(tmp_path)
    loaded = MultiFidelityGP.load(tmp_path)
    assert (loaded.get_params(), loaded.summary()) == (fitted.get_params(), fitted.summary())
    np.testing.assert_array_equal(loaded.predict_interval(NEW), fitted.predict_interval(NEW))


@pytest.mark.parametrize("settings", [{}, {"output_transform": "log", "log_inputs": "speed"}])
def test_a_change_of_units_only_rescales_even_if_the_levels_differ(settings):
    units, unit = 2.0 ** np.array([-100, 60, 7]), 2.0 ** np.array([-30, 90])
    usual, other = fit(X, Y, LEVELS, TOKEN, **settings), fit(X * units, Y * unit[LEVELS], LEVELS, TOKEN, **settings)
    assert torch.equal(usual.fit_.output(0).draws.vectors, other.fit_.output(0).draws.vectors)
    for level in (0, 1):
        found = np.divide(other.predict_interval(FEW * units, level), unit[level])
        np.testing.assert_allclose(found, usual.predict_interval(FEW, level), rtol=1e-9)
    np.testing.assert_allclose(other.rho_, usual.rho_ * unit[1] / unit[0])
    np.testing.assert_allclose(summary(other)["noise_sd"], summary(usual)["noise_sd"] * unit)


def test_levels_with_other_offsets_and_signs():
    """The cheap level is a gauge pressure of either sign, and the top one has a huge offset."""
    x, y, levels = table()
    model = fit(x + 1e6, np.where(levels, 1e9 + y, -50 * y), levels)
    assert error(model.predict(points() + 1e6) - 1e9, truth(points())) < 0.1
    assert model.rho_ == pytest.approx([RHO / -50], rel=0.25)
    assert model.summary()["outputs"]["y"]["scales"] == []


@pytest.mark.parametrize(
    ("change", "settings", "kind", "message"),
    [
        ({"y": Y.where(Y.index != 7, 0.0)}, {"output_transform": "log"}, DataError, "'drag', but row 7 .* has 0,"),
        ({}, {"log_inputs": ["idle"]}, DataError, r"logarithm of 'idle', but row \d+ .* not positive"),
        ({}, {"log_inputs": "sped"}, SettingsError, "Did you mean 'speed'"),
    ],
)
def test_a_logarithm_that_cannot_be_taken(change, settings, kind, message):
    with pytest.raises(kind, match=message):
        MultiFidelityGP(**settings).fit(**{"X": X, "y": Y, "fidelity": LEVELS} | change)


def test_a_point_estimate_takes_the_logarithms_that_it_is_given():
    model = fit(X, Y, LEVELS, method="map", residual=False, output_transform="log", log_inputs=["speed", "size"])
    assert relative_error(model.predict(NEW)) < 0.1
    assert summary(model)["input_powers"] == {"speed": 0, "size": 0, "idle": 1}


def test_the_response_is_drawn_where_it_is_a_straight_line(logged):
    axes = report.plot_response(logged).axes[0]
    curve, runs = axes.lines[:2]  # those of the top level
    np.testing.assert_allclose(np.sort(runs.get_ydata()), np.sort(Y[LEVELS == 1]))
    for line in (curve, runs):
        assert abs(np.corrcoef(axes.transData.transform(line.get_xydata()).T)[0, 1]) > 0.99
    ticks = np.array(axes.get_yticks())
    assert ticks.min() < np.quantile(Y, 0.2) < np.quantile(Y, 0.8) < ticks.max()
    assert [float(text.get_text()) for text in axes.get_yticklabels()] == pytest.approx(ticks)
    assert all(float(f"{tick:.0e}") == pytest.approx(tick) for tick in ticks)


def test_the_effects_are_slices_of_the_predictions(learned):
    panels = {axes.get_xlabel(): axes for axes in report.plot_effects(learned).axes}
    assert list(panels) == list(analysis.directions(learned).activity.loc["drag"].index)
    assert [panels[name].get_xscale() for name in ("speed", "size", "idle")] == ["function", "function", "linear"]
    heights = [axes.transData.transform((0.5, Y.median()))[1] for axes in panels.values()]
    assert heights == pytest.approx([heights[0]] * 3)
    grid, curve = panels["size"].lines[0].get_data()
    x = pd.DataFrame([X.quantile(0.5, interpolation="lower")] * len(grid)).assign(size=grid)
    mean, _, lower, upper = learned.predict_interval(x)
    band = panels["size"].collections[0].get_paths()[0].vertices[:, 1]
    np.testing.assert_allclose(grid[[0, -1]], [X["size"].min(), X["size"].max()])
    np.testing.assert_allclose(curve, mean)
    np.testing.assert_allclose([band.min(), band.max()], [lower.min(), upper.max()])


def test_the_page_says_what_was_learned(learned, tmp_path):
    report.write_report(learned, tmp_path / "page.html")
    text = (tmp_path / "page.html").read_text("utf-8")
    assert " ".join(summary(learned)["scales"]) in text
    assert "inputs on their learned scales" in text
