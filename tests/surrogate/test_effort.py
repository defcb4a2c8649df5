"""The default fit, how long the chains go on, and what is said of them."""

import warnings

import numpy as np
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ConvergenceWarning
from mfgp_embed.inference.mcmc.chain import Sampler
from tests.surrogate.cases import DIRECTION, LINEAR, NOISE, RHO, TOKEN, angle, error, fit, points, table, truth

pytestmark = pytest.mark.slow


def summary(model):
    return model.summary()["outputs"]["y"]


@pytest.fixture(scope="module")
def default():
    with warnings.catch_warnings(action="error", category=ConvergenceWarning):
        return MultiFidelityGP(n_jobs=1).fit(*table((30, 24)))


def test_the_default_fit_is_accurate_and_its_intervals_hold(default):
    x = points(400)
    runs = truth(x) + NOISE * np.random.default_rng(2).normal(size=len(x))
    mean, sd, lower, upper = default.predict_interval(x, noise=True)
    assert error(mean, truth(x)) < 0.04
    # 24 runs give the noise to within 16%. Two such errors too low, the interval would hold 0.85 of new runs.
    assert np.mean((lower < runs) & (runs < upper)) > 0.85
    assert np.median(sd) < 4 * NOISE  # so the coverage does not come from wide intervals
    assert (default.dim_, default.rho_) == (1, pytest.approx([RHO], abs=0.4))
    assert angle(default.subspace_, DIRECTION) < 3


def test_the_default_fit_settles_and_finds_nothing_that_is_not_there(default):
    found = summary(default)
    assert found["predictions_settled"]
    assert (found["link"], found["suspect_rows"], found["unused_levels"]) == ("linear", [], [])
    assert [row["dim"] for row in found["dimensions"]] == [1, 2, 3]
    assert sum(row["score"] for row in found["dimensions"]) == pytest.approx(1)
    assert {row[key] for row in found["dimensions"] for key in ("bic", "log_likelihood")} == {None}


def test_less_effort_takes_fewer_sweeps(default):
    quick = summary(fit(*table(), TOKEN, warmup="auto", draws="auto", effort="quick", **LINEAR))
    assert quick["warmup"] + quick["draws"] < summary(default)["warmup"] + summary(default)["draws"]


def test_thorough_effort_fills_in_the_paper_s_criteria():
    model = fit(*table(), effort="thorough", dim="auto", max_dim=2, warmup=5, draws=2, residual=False, **LINEAR)
    one, two = summary(model)["dimensions"]
    for row in (one, two):
        assert row["bic"] == pytest.approx(row["log_likelihood"] - row["parameters"] * np.log(42) / 2)
    assert one["parameters"] < two["parameters"]
    assert one["bic"] > two["bic"]


def test_chains_in_one_batch_give_the_same_kind_of_answer(model):
    batched = fit(*table(), chains=2, warmup=25, draws=15, vectorize=True)
    (mean, sd), (usual, usual_sd) = batched.predict(points(), True), model.predict(points(), True)
    assert np.median(np.abs(mean - usual) / usual_sd) < 1
    assert 0.5 < np.median(sd / usual_sd) < 2
    first, second = batched.to_arviz().posterior["noise_sd"].values
    assert first.shape == (15, 2)
    assert np.all(first != second)


def test_a_chain_without_warm_up_is_never_called_converged():
    found = summary(fit(*table(noise=0), warmup=0, draws=12, **LINEAR))
    assert found["parameters_converged"] is False


def test_a_chain_that_never_moves_is_neither_settled_nor_converged(monkeypatch):
    """Its draws all agree, and there are enough of them to pass for a good sample."""
    sweep, acceptances = Sampler.sweep, []

    def reject(sampler, generator, state, phase):
        if not acceptances:
            acceptances.append(0 * sweep(sampler, generator, state, phase)[1])
        return state, acceptances[0]

    monkeypatch.setattr(Sampler, "sweep", reject)
    with pytest.warns(ConvergenceWarning, match="never moved"):
        found = summary(MultiFidelityGP(**TOKEN | LINEAR | {"warmup": 0, "draws": 120}).fit(*table((10, 6))))
    assert (found["predictions_settled"], found["parameters_converged"]) == (False, False)
    assert found["max_rhat"] > 1.05
