"""Tables that break Gaussian process software."""

import numpy as np
import pytest

from mfgp_embed.errors import DataWarning
from tests.surrogate.cases import DIRECTION, LINEAR, NOISE, TOKEN, angle, error, fit, points, table, truth

pytestmark = pytest.mark.slow


def coverage(model, x, true):
    found = model.predict_interval(x)
    return np.mean((found.lower < true) & (true < found.upper))


def assert_variances_are_sound(model, x):
    for level in range(len(model.levels_)):
        answers = np.array([*model.predict_interval(x, level), model.sample_y(x, level=level)[:, 0]])
        assert np.isfinite(answers).all()
        assert np.all(answers[1] >= 0)


@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_expensive_runs_give_wide_intervals(model, count):
    fitted = fit(*table((20, count)), draws=30)
    assert coverage(fitted, points(), truth(points())) >= 0.8
    assert np.median(fitted.predict(points(), True)[1]) > 3 * np.median(model.predict(points(), True)[1])


@pytest.mark.parametrize("unit", [1, 1000])
def test_two_expensive_runs_that_happen_to_agree_do_not_make_it_sure(unit):
    x, _, levels = table((20, 2))
    x[-2:] = [[0.5, 0.0, 1.0], [-0.5, 0.76, -1.0]]
    fitted = fit(x, truth(x, levels) * unit**levels, levels, draws=30)
    assert coverage(fitted, points(), unit * truth(points())) >= 0.8


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")
@pytest.mark.parametrize("count", [1, 2, 3])
def test_a_few_runs_in_all_draw_a_warning(count):
    x, y, _ = table((0, count))
    with pytest.warns(DataWarning, match=f"only {count} of the runs") as caught:
        fitted = fit(x, y, draws=20)
    assert caught[0].filename.endswith("cases.py")
    assert np.median(fitted.predict(points(), True, noise=True)[1]) > 0.3 * (y.std() or abs(y[0]) / 10)
    assert_variances_are_sound(fitted, np.r_[x, points()])


def test_an_output_with_no_expensive_run_says_so():
    x, y, levels = table((15, 3))
    with pytest.warns(DataWarning, match="no run at level 1"):
        fitted = fit(x, np.where(levels == 1, np.nan, y), levels)
    assert np.median(fitted.predict(points(), True)[1]) > 0.3 * y[:15].std()


def test_repeated_and_nearly_repeated_rows_without_noise():
    x, _, levels = table((15, 8))
    x, levels = np.r_[x, x, x + 1e-13], np.tile(levels, 3)
    fitted = fit(x, truth(x, levels), levels)
    np.testing.assert_allclose(fitted.predict(x[levels == 1]), truth(x[levels == 1]), atol=2e-3)
    assert error(fitted.predict(points()), truth(points())) < 0.15
    assert_variances_are_sound(fitted, x)


def test_repeated_rows_that_disagree_are_noise():
    x = np.repeat(table((15,))[0], 2, axis=0)
    fitted = fit(x, truth(x) + np.tile([0.2, -0.2], 15))
    assert 0.15 < fitted.summary()["outputs"]["y"]["noise_sd"][0] < 0.35
    np.testing.assert_allclose(fitted.predict(x), truth(x), atol=0.2)


def test_constant_and_collinear_inputs():
    def widen(x):
        rounding = np.where(x[:, 0] > 0, 0.3, 0.1 + 0.2)
        return np.column_stack([x, np.zeros(len(x)), np.full(len(x), 7e9), rounding, x[:, 0], 1 - 2 * x[:, 1]])

    x, y, levels = table()
    fitted = fit(widen(x), y, levels)
    assert error(fitted.predict(widen(points())), truth(points())) < 0.1
    np.testing.assert_allclose(fitted.subspace_[3:6], 0, atol=1e-12)
    np.testing.assert_array_equal(fitted.predict_gradient(widen(points()))[:, 3:6], 0)
    assert abs(np.corrcoef(widen(x) @ fitted.subspace_[:, 0], x @ DIRECTION)[0, 1]) > 0.995


@pytest.mark.parametrize("transform", ["none", "auto"])
def test_inputs_that_are_all_constant_give_the_mean(transform):
    """A learned scale weighs the runs otherwise, which may move the mean by a fraction of its standard error."""
    y = np.random.default_rng(0).normal(3, 1, 12)
    fitted = fit(np.ones((12, 2)), y, dim="auto", output_transform=transform)
    mean, sd = fitted.predict([[1, 1]], True, noise=True)
    assert mean == pytest.approx([y.mean()], abs=None if transform == "none" else 0.5 * y.std() / 12**0.5)
    assert 0.7 < sd[0] / y.std() < 1.6
    assert np.linalg.norm(fitted.subspace_) == pytest.approx(1)


def test_a_single_input():
    x, _, levels = table((15, 6))
    x, line = x[:, :1], np.linspace(-1, 1, 9)[:, None]
    fitted = fit(x, truth(x * DIRECTION, levels), levels, dim="auto")
    assert error(fitted.predict(line), truth(line * DIRECTION)) < 0.1
    assert fitted.subspace_.tolist() == [[1.0]]


@pytest.mark.parametrize("value", [0.0, 4.2e-12])
def test_a_constant_output(value):
    x, _, levels = table((10, 5))
    with pytest.warns(DataWarning, match="'y' is constant"):
        fitted = fit(x, np.full(15, value), levels)
    mean, sd = fitted.predict(points(), True)
    np.testing.assert_allclose(mean, value, rtol=1e-12)
    assert np.all(sd < 0.3 * (value or 1))
    assert np.linalg.norm(fitted.subspace_) == pytest.approx(1)


def test_a_constant_cheap_level_leaves_the_top_to_itself():
    x, y, levels = table((20, 20))
    assert error(fit(x, np.where(levels == 0, 3.0, y), levels).predict(points()), truth(points())) < 0.15


def test_more_inputs_than_rows():
    x, new = np.split(np.random.default_rng(0).uniform(-1, 1, (220, 40)), [20])
    slope = 0.7 ** np.arange(40)
    fitted = fit(x, x @ slope, chains=3, warmup=25, draws=25)  # one short chain sees too little of so wide a posterior
    assert error(fitted.predict(new), new @ slope) < 1  # better than the mean
    assert coverage(fitted, new, new @ slope) >= 0.8


@pytest.mark.parametrize("counts", [(20, 12, 8), (20, 14, 10, 8)])
def test_each_noise_free_level_passes_through_its_own_runs(counts):
    inputs = table((counts[0],))[0]
    z = inputs @ DIRECTION
    values = [np.sin(1.5 * z)]
    for rho, correction in [(2.0, 0.5 * z), (-0.7, 0.3 * z**2 + 10), (50.0, 8 * np.cos(z))][: len(counts) - 1]:
        values.append(rho * values[-1] + correction)
    x, y = (
        np.concatenate([each[:n] for each, n in zip(part, counts, strict=False)]) for part in ([inputs] * 4, values)
    )
    fitted = fit(x, y, np.repeat(range(len(counts)), counts), warmup=25, **LINEAR)
    for level, count in enumerate(counts):
        mean, sd = fitted.predict(inputs[:count], True, level=level)
        own = values[level][:count]
        assert error(mean, own) < 0.02
        assert np.all(sd < 0.1 * own.std())
    assert_variances_are_sound(fitted, np.r_[inputs, points()])


def test_a_dense_noise_free_design():
    cheap, between = np.linspace(0, 1, 100), np.linspace(0.003, 0.997, 60)
    x, levels = np.r_[cheap, cheap[::3]][:, None], np.repeat([0, 1], [100, 34])
    fitted = fit(x, truth(x * DIRECTION, levels), levels)
    assert error(fitted.predict(between[:, None]), truth(between[:, None] * DIRECTION)) < 1e-3
    assert_variances_are_sound(fitted, x)


def test_powers_of_two_rescale_the_answer_exactly(token):
    x, y, levels = table()
    units, unit = 2.0 ** np.array([-300, 0, 200]), 2.0**-400
    fitted = fit(x * units, y * unit, levels, TOKEN)
    np.testing.assert_allclose(
        np.divide(fitted.predict_interval(points() * units), unit), token.predict_interval(points()), rtol=1e-12
    )
    np.testing.assert_allclose(
        fitted.predict_gradient(points() * units) * units / unit, token.predict_gradient(points()), rtol=1e-12
    )
    np.testing.assert_array_equal(fitted.rho_, token.rho_)


@pytest.mark.parametrize(("unit", "shift"), [(1e-15, 0.0), (-1e12, 1e20)])
def test_any_units_give_the_same_answer_within_monte_carlo_error(model, unit, shift):
    """Rounding sends the chains elsewhere. Even single draws' means differ by no more than about the posterior's sd."""
    x, y, levels = table()
    units, shifts = np.array([1e-9, 1e7, 1.0]), np.array([0.0, 3e14, -1e8])
    fitted = fit(x * units + shifts, y * unit + shift, levels)
    (mean, sd), (usual, usual_sd) = fitted.predict(points() * units + shifts, True), model.predict(points(), True)
    assert np.median(np.abs((mean - shift) / unit - usual) / usual_sd) < 1
    assert 0.5 < np.median(sd / abs(unit) / usual_sd) < 2
    assert NOISE / 3 < fitted.summary()["outputs"]["y"]["noise_sd"][0] / abs(unit) < 3 * NOISE
    assert np.linalg.norm(fitted.subspace_) == pytest.approx(1)
    assert angle(fitted.subspace_[:, 0] * units, DIRECTION) < 3


def test_levels_in_different_units_only_rescale_rho(token):
    x, y, levels = table()
    fitted = fit(x, y * 2.0 ** (40 * levels), levels, TOKEN)
    np.testing.assert_allclose(fitted.rho_, token.rho_ * 2.0**40)
    np.testing.assert_allclose(fitted.predict(points(), level=0), token.predict(points(), level=0))


def test_expensive_runs_in_one_flat_corner_do_not_make_it_sure_elsewhere():
    x, new = np.r_[np.linspace(0, 1, 41), np.linspace(0, 0.12, 7)][:, None], np.linspace(0.2, 1, 9)[:, None]
    y, true = ((each - 3 * np.sin(np.pi * each) ** 4)[:, 0] for each in (x, new))
    found = fit(x, y, np.repeat([0, 1], [41, 7]), chains=2).predict_interval(new)
    assert np.mean((found.lower < true) & (true < found.upper)) > 0.75
