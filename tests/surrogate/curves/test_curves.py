"""Curves, through the estimator."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis.activity import activity
from mfgp_embed.errors import DataError, DataWarning, SettingsError
from tests.surrogate.cases import LINEAR, TOKEN, fit

GRID = np.linspace(0, 1, 21)
COLUMNS = [f"Cp@{place:.2f}" for place in GRID]
LEVELS = np.repeat([0, 1], [30, 10])
CURVE = {"curves": ["Cp@*"]}


def runs(count, seed=0, level=1):
    """A positive curve, with a scalar among its columns. The last input is idle."""
    x = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    size = np.broadcast_to(1 + np.asarray(level), count)[:, None]
    y = pd.DataFrame(size * (3 + x[:, :1] * (1 - GRID) ** 2 + np.sin(2 * GRID * x[:, 1:2])), columns=COLUMNS)
    y.insert(2, "lift", x[:, 0] * size[:, 0])
    return x, y


X, Y = runs(40, level=LEVELS)
Y.loc[LEVELS == 0, COLUMNS[1::2]] = np.nan  # the cheap level has a coarser grid
NEW, TRUTH = runs(30, 1)


@pytest.fixture(scope="module")
def fitted(tmp_path_factory):
    folder = tmp_path_factory.mktemp("curve")
    fit(X, Y, LEVELS, arguments=CURVE, warmup=8, draws=8, **LINEAR).save(folder)
    return MultiFidelityGP.load(folder)


def test_it_predicts_every_column_in_order_with_honest_intervals(fitted):
    found = fitted.predict_interval(NEW, noise=True)
    assert (fitted.output_names_, fitted.curves_) == (list(Y), {"Cp@*": COLUMNS})
    assert (np.sqrt(((found.mean - TRUTH) ** 2).mean()) / TRUTH.std()).max() < 0.08
    assert ((found.lower <= TRUTH) & (found.upper >= TRUTH)).to_numpy().mean() > 0.9
    assert fitted.score(NEW, TRUTH) > 0.99
    np.testing.assert_allclose(fitted.predict(NEW, level=0)[:, 3:], TRUTH.iloc[:, 3:] / 2, atol=0.08)
    assert fitted.predict_quantiles(NEW[:0], [0.1, 0.9]).shape == (0, 22, 2)


def test_the_summary_has_one_entry_for_it(fitted):
    outputs = fitted.summary()["outputs"]
    curve = outputs["Cp@*"]
    assert (list(outputs), curve["runs"], curve["columns"]) == (["lift", "Cp@*"], [30, 10], COLUMNS)
    assert 3 <= curve["basis_size"] <= 8
    assert curve["left_out_share"] < 1e-3
    assert curve["rho"] == pytest.approx([2], rel=0.1)
    assert len(fitted.dim_) == 2
    assert fitted.to_arviz("Cp@*").posterior["rho"].mean() == pytest.approx(curve["rho"][0])


def test_it_finds_which_inputs_matter_where(fitted):
    [curve] = fitted.fit_.curves
    along, overall = activity(fitted.fit_, curve.overall).along, curve.overall.subspace.activity.mean(0)
    assert min(along[0, 0], along[-1, 1]) > 0.95
    assert overall[:2].min() > 0.05 > 5 * overall[2]


def test_samples_are_whole_curves_with_the_predicted_moments(fitted):
    (mean, sd), samples = fitted.predict(NEW[:2], True, noise=True), fitted.sample_y(NEW[:2], 3000, noise=True)
    assert np.abs((samples.mean(-1) - mean) / sd).max() < 4 / np.sqrt(3000)
    np.testing.assert_allclose(samples.std(-1), sd, rtol=0.15)
    assert np.corrcoef(samples[0, -1], samples[0, -2])[0, 1] > 0.8


def test_the_coefficients_add_up_to_the_curve(fitted):
    [curve], x = fitted.fit_.curves, fitted.fit_.points(NEW[:3])
    means = np.column_stack([each.mean(x, 1) for each in curve.coefficients()])
    np.testing.assert_allclose(curve.basis.centre[1].numpy() + means @ curve.basis.modes[1].numpy(), curve.mean(x, 1))


@pytest.mark.parametrize("transform", ["auto", "log"])
def test_the_gradient_is_that_of_the_mean(transform):
    model = fit(X, Y[COLUMNS], LEVELS, TOKEN, CURVE, output_transform=transform)
    steps = 1e-5 * np.eye(3)
    slopes = np.stack([model.predict(NEW[:3] + step) - model.predict(NEW[:3] - step) for step in steps], -1) / 2e-5
    np.testing.assert_allclose(model.predict_gradient(NEW[:3]), slopes, atol=1e-5)
    assert transform != "log" or model.predict_interval(2.5 * NEW, coverage=0.9999).lower.min() > 0


def test_standard_errors_count_in_new_runs_and_a_fit_starts_warm(fitted):
    arguments = CURVE | {"y_se": np.full(Y.shape, 0.2), "start_from": fitted}
    model = fit(X, Y, LEVELS, arguments=arguments, warmup=1, draws=2, **LINEAR)
    exact, typical = (model.predict(NEW[:2], True, noise=True, y_se=se)[1] for se in (np.zeros((2, 22)), None))
    np.testing.assert_allclose(typical, np.hypot(exact, 0.2))


def test_a_gap_in_one_run_draws_a_warning():
    y = Y[COLUMNS].copy()
    y.iloc[-1, 5], y.iloc[0] = np.nan, np.nan
    with pytest.warns(DataWarning, match=r"in 1 of 40 runs \(row 39"):
        assert fit(X, y, LEVELS, TOKEN, CURVE).summary()["outputs"]["Cp@*"]["runs"] == [29, 10]


@pytest.mark.parametrize(
    ("y", "options", "message"),
    [
        (Y, {"arguments": {"curves": ["Cq@*"]}}, "matches no column"),
        (Y, {"arguments": {"curves": ["Cp@*", "Cp@0*"]}}, "belongs to both the curve"),
        (Y.rename(columns={"Cp@0.00": "Cp@nose"}), {}, "differ only in a coordinate"),
        (Y, {"arguments": CURVE | {"gradients": np.zeros((40, 22, 3))}}, "gradients of a curve cannot be used"),
        (Y, {"shared_projection": True}, "cannot be used with a curve"),
        (Y[COLUMNS] - 3, {"output_transform": "log"}, "'Cp@0.00', but row 1 .* not positive"),
    ],
)
def test_what_cannot_work_is_refused(y, options, message):
    with pytest.raises((DataError, SettingsError), match=message):
        fit(X, y, LEVELS, **{"arguments": CURVE} | options)


def test_botorch_takes_only_its_scalars(fitted):
    assert fitted.to_botorch("lift").num_outputs == 1
    with pytest.raises(SettingsError, match=r"'Cp@\*' is a curve"):
        fitted.to_botorch()
