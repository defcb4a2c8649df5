"""Standard errors that come with the runs."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, SettingsError
from tests.surrogate.cases import LINEAR, TOKEN, error, fit, points, same_draws, table, truth

X, EXACT, LEVELS = table((30, 20), noise=0.0)
SE = np.resize([0.01, 1.0], len(X))
Y = EXACT + SE * np.random.default_rng(2).normal(size=len(X))
RMS = np.sqrt(np.mean(SE**2))


@pytest.fixture(scope="module")
def fitted():
    return fit(X, Y, LEVELS, arguments={"y_se": SE}, **LINEAR)


def test_the_precise_runs_decide(fitted):
    """Without their errors the runs would have a noise of 0.7, and the fit an error near 0.15."""
    assert error(fitted.predict(points()), truth(points())) < 0.04
    assert fitted.summary()["outputs"]["y"]["noise_sd"] == pytest.approx([RMS, RMS], rel=0.05)


def test_new_runs_take_their_own_errors_or_else_the_levels(fitted, tmp_path):
    fitted.save(tmp_path)
    model, x, own = MultiFidelityGP.load(tmp_path), points(3), np.array([0.0, 3.0, np.nan])
    exact = model.predict(x, True, noise=True, y_se=np.zeros(3))[1]
    assert model.predict(x, True, noise=True)[1] == pytest.approx(np.hypot(exact, RMS))
    sd = np.hypot(exact, [0, 3, RMS])
    assert model.predict_interval(x, noise=True, y_se=own).sd == pytest.approx(sd)
    assert model.sample_y(x, 2000, noise=True, y_se=own).std(1) == pytest.approx(sd, rel=0.1)
    posterior = model.to_botorch().posterior(model.fit_.points(x), observation_noise=True)
    assert posterior.variance.sqrt().numpy()[:, 0] == pytest.approx(np.hypot(exact, RMS))


def test_an_unknown_error_is_typical_of_its_level_and_a_table_is_matched_by_name():
    y, se = pd.DataFrame({"lift": Y, "drag": -Y}), np.where(LEVELS == 0, 0.0, 0.5)
    blanks = pd.DataFrame({"drag": np.where((LEVELS == 0) | (SE == 1), np.nan, se)})
    whole = np.column_stack([np.full(len(X), np.nan), se])
    assert same_draws(*(fit(X, y, LEVELS, TOKEN, {"y_se": each}) for each in (blanks, whole)))


def test_bad_errors_are_refused(fitted):
    with pytest.raises(DataError, match=r"y_se, row 4 .* -0\.1 is negative"):
        fit(X, Y, LEVELS, arguments={"y_se": np.where(np.arange(50) == 4, -0.1, SE)})
    with pytest.raises(DataError, match=r"y_se must have the shape \(50,\)"):
        fit(X, Y, LEVELS, arguments={"y_se": SE[:10]})
    with pytest.raises(SettingsError, match="needs noise=True"):
        fitted.predict(points(2), y_se=[1.0, 1.0])
