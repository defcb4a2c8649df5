"""Further runs reach the predictions of every kind of model, with the same draws."""

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, DataWarning, SettingsError
from mfgp_embed.surrogate import conditioning, further_runs
from tests.surrogate import every_kind
from tests.surrogate.cases import TOKEN, error, fit, points, table, truth


def rough(x, level, link="linear"):
    """A cheap level that 24 runs cannot resolve, and a top one that this link can represent."""
    cheap = np.sin(x @ [2.0, 1, 0, 0]) + np.cos(3 * x[:, 2] * x[:, 3]) + x[:, 1] / 2
    return np.where(np.asarray(level) == 0, cheap, 2 * cheap + 0.3 * (x[:, 0] if link == "linear" else cheap) ** 2 + 1)


@pytest.fixture(scope="module", params=["linear", "nonlinear"])
def unresolved(request):
    x, levels = np.random.default_rng(0).uniform(-1.5, 1.5, (24, 4)), np.repeat([0, 1], [24, 12])
    # The top level's runs span the cheap values, since beyond them the relation of the levels is a guess.
    x = np.vstack([x, x[rough(x, 0).argsort()[np.linspace(0, 23, 12).round().astype(int)]]])
    return fit(x, rough(x, levels, request.param), levels, link=request.param, chains=4, warmup=25, draws=5)


def new_designs(count):
    return np.random.default_rng(1).uniform(-1.4, 1.4, (count, 4))


def test_each_draw_is_conditioned_by_the_gaussian_formula(linear):
    x, new = points(5), torch.tensor(points(9)[5:])
    y = truth(x, 0) + 0.01
    process = linear.fit_.outputs[0].predictive(0)
    mean, factor = process.joint(torch.cat([torch.tensor(x), new]), torch.tensor([0] * 5 + [1] * 4))
    covariance = factor @ factor.mT
    gain = covariance[5:, :5] @ (covariance[:5, :5] + process.noise[0] * torch.eye(5)).inverse()
    found = linear.condition(x, y, 0).fit_.outputs[0].predictive(0).marginal(new, 1)
    torch.testing.assert_close(found[0], mean[5:] + gain @ (process.transform.at(0)(torch.tensor(y)) - mean[:5]))
    torch.testing.assert_close(found[1], (covariance[5:, 5:] - gain @ covariance[:5, 5:]).diagonal())


@pytest.mark.parametrize("group", [256, 0], ids=["together", "in groups"])
def test_cheap_runs_at_new_designs_cut_the_error(unresolved, group, monkeypatch, tmp_path):
    monkeypatch.setattr(further_runs, "GROUP_RUNS", group)
    x = new_designs(120)
    true, before = rough(x, 1, unresolved.link), unresolved.predict(x)
    model = unresolved.condition(x, rough(x, 0), 0)
    found = model.predict_interval(x)
    assert error(found.mean, true) < 0.5 * error(before, true)
    assert ((found.lower < true) & (true < found.upper)).mean() > 0.75
    np.testing.assert_allclose(model.predict(x, level=0), rough(x, 0), atol=1e-3)
    np.testing.assert_array_equal(unresolved.predict(x), before)
    np.testing.assert_allclose(model.predict(x[::-7]), found.mean[::-7], rtol=1e-6)
    assert model.score(x, true) == pytest.approx(1 - error(found.mean, true) ** 2)
    assert len(model.fit_.outputs[0].runs) == 36 + 120
    assert model.summary()["outputs"]["y"]["runs"] == [24 + 120, 12]
    fit = model.grouped_fit_
    np.testing.assert_allclose(fit.mean(fit.points(x), 1), found.mean, rtol=1e-6)
    model.save(tmp_path)
    np.testing.assert_allclose(MultiFidelityGP.load(tmp_path).predict_interval(x), found, rtol=1e-6, atol=1e-6)


def test_no_factorisation_grows_with_the_number_of_runs(unresolved, monkeypatch):
    sizes, cholesky = [], torch.linalg.cholesky_ex
    monkeypatch.setattr(torch.linalg, "cholesky_ex", lambda matrix: sizes.append(matrix.shape[-1]) or cholesky(matrix))
    monkeypatch.setattr(further_runs, "GROUP_RUNS", 50)
    monkeypatch.setattr(conditioning, "MOST_TOGETHER", 100)
    x = new_designs(400)
    model = unresolved.condition(x, rough(x, 0), 0)
    model.predict(x, return_std=True)
    np.testing.assert_allclose(model.sample_y(x[:5], level=0)[:, 0], rough(x[:5], 0), atol=1e-2)
    assert max(sizes) <= 36 + 50
    with pytest.raises(SettingsError, match="needs 400 of the model's further runs at once"):
        model.to_arviz()


def test_the_expected_gain_is_what_real_runs_do_to_the_intervals(unresolved):
    x = new_designs(40)
    before, after = (each.predict(x, True)[1] for each in (unresolved, unresolved.condition(x, rough(x, 0), 0)))
    expected = conditioning.cheap_run_gain(unresolved.fit_, "y", 0)
    assert expected == pytest.approx(np.linalg.norm(after) / np.linalg.norm(before), abs=0.15)


def test_an_unrelated_level_promises_no_gain():
    assert conditioning.cheap_run_gain(fit(*table(), TOKEN, rho=0.0).fit_, "y", 0) > 0.9


def test_runs_may_come_in_turn_and_in_any_order(named):
    x, y, levels = table((4, 3), noise=0)
    x, words = pd.DataFrame(x + 0.01, columns=named.input_names_), np.array(["coarse", "FINE"])[levels]
    y = pd.Series(y, name="drag")
    at_once, in_turn = (
        named.condition(x, y, words),
        named.condition(x[4:], y[4:], "fine").condition(x[:4], y[:4], "coarse"),
    )
    new = pd.DataFrame(points(), columns=x.columns)
    np.testing.assert_allclose(at_once.predict(new), in_turn.predict(new), rtol=1e-8)
    assert (at_once.predict(new) != named.predict(new)).any(0).tolist() == [True, False]


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")
def test_every_kind_of_data(tmp_path):
    model, x = every_kind.fitted(), every_kind.designs(4)
    mean, sd = model.predict(x, return_std=True)
    y = pd.DataFrame(mean + sd, columns=model.output_names_)
    given = model.condition(x, y, 1, y_se=np.full(y.shape, 1e-3))
    after, sd_after = given.predict(x, return_std=True)
    assert (np.abs(after - y).mean(axis=0) < 0.8 * sd.mean(0)).all()
    assert (sd_after < sd).all()
    vague = model.condition(x, y, 1, y_se=np.full(y.shape, 1e3))
    np.testing.assert_allclose(vague.predict(x), mean, atol=1e-3)
    cheap = x.drop(columns="gap")
    given = given.condition(cheap, model.predict(cheap, level=0), 0)
    given.save(tmp_path)
    np.testing.assert_allclose(MultiFidelityGP.load(tmp_path).predict(x, True), given.predict(x, True), rtol=1e-6)
    with pytest.raises(DataError, match="has no column 'gap'"):
        model.condition(cheap, y, 1)
    with pytest.warns(UserWarning, match="label"), pytest.raises(DataError, match="Fit again to add a label"):
        model.condition(x.assign(metal="oak"), y, 1)


def test_runs_of_another_level_are_doubted(model):
    with pytest.warns(DataWarning, match="Check their level and units"):
        model.condition(points(), truth(points(), 1), 0)


@pytest.mark.parametrize(("fidelity", "message"), [(None, "Give the runs' fidelity"), ("low", "unknown level 'low'")])
def test_the_level_is_needed(model, fidelity, message):
    with pytest.raises(DataError, match=message):
        model.condition(points(), truth(points()), fidelity)
