"""A run is a fact unless repeats or standard errors show noise, or the user declares it."""

import numpy as np
import pytest
import torch

from mfgp_embed import MultiFidelityGP
from tests.surrogate.cases import TOKEN, error, fit, points, table, truth

X, ROUGH, LEVELS = table(noise=0.1)
TOP = LEVELS == 1

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.DataWarning")


def is_exact(model, level, x=X, y=ROUGH, levels=LEVELS):
    mean, sd = model.predict(x[levels == level], True, level=level)
    return bool(np.abs(mean - y[levels == level]).max() < 1e-5 and sd.max() < 1e-4)


@pytest.fixture(scope="module")
def spiked():
    """One expensive run lies in a narrow well."""
    y = ROUGH - 8 * (np.arange(len(X)) == 35)
    return fit(X, y, LEVELS, warmup=24, link="linear"), y


def test_every_run_is_predicted_as_its_value_even_an_outlier(spiked):
    model, y = spiked
    assert 35 in model.summary()["outputs"]["y"]["suspect_rows"]
    assert [is_exact(model, level, y=y) for level in (0, 1)] == [True, True]
    np.testing.assert_allclose(model.predict(X[TOP].astype(np.float32)), y[TOP], atol=1e-4)
    np.testing.assert_allclose(model.sample_y(X[TOP], 3), np.tile(y[TOP, None], 3), atol=1e-2)
    np.testing.assert_allclose(model.to_botorch().posterior(torch.tensor(X[TOP])).mean[:, 0], y[TOP], atol=1e-4)


def test_the_outlier_bends_nothing_beside_it(spiked):
    near = X[35] + [[0.01, 0, 0], [0, -0.01, 0]]
    assert np.abs(spiked[0].predict(near) - truth(near)).max() < 0.5
    assert error(spiked[0].predict(points()), truth(points())) < 0.2


def test_elsewhere_the_roughness_is_part_of_the_function(spiked):
    model = spiked[0]
    np.testing.assert_allclose(model.predict(points(), True), model.predict(points(), True, noise=True))
    assert model.predict(points(), True)[1].min() > 0.5 * model.summary()["outputs"]["y"]["noise_sd"][1]


def test_a_saved_model_keeps_them(spiked, tmp_path):
    spiked[0].save(tmp_path)
    assert is_exact(MultiFidelityGP.load(tmp_path), 1, y=spiked[1])


@pytest.mark.parametrize(("change", "exact"), [(0.0, True), (0.2, False)], ids=["the same", "different"])
def test_a_repeat_shows_noise_at_its_own_level_only_if_it_differs(change, exact):
    model = fit(np.r_[X, X[-1:]], np.r_[ROUGH, ROUGH[-1] + change], np.r_[LEVELS, 1], TOKEN)
    assert [is_exact(model, level) for level in (0, 1)] == [True, exact]


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ExtrapolationWarning")
def test_a_point_that_changes_a_constant_input_is_no_run():
    model = fit(np.c_[X, np.full(len(X), 7.0)], ROUGH, LEVELS, TOKEN)
    same, changed = model.predict(np.c_[X[[-1, -1]], [7.0, 7.5]], True)[1]
    assert same < 1e-4 < 0.01 < changed


def test_standard_errors_show_noise_at_their_own_level():
    model = fit(X, ROUGH, LEVELS, TOKEN, arguments={"y_se": np.where(TOP, np.nan, 0.1)})
    assert [is_exact(model, level) for level in (0, 1)] == [False, True]


@pytest.mark.parametrize("noise_model", ["gaussian", "heavy"])
def test_the_user_can_declare_noise(noise_model):
    model = fit(X, ROUGH, LEVELS, TOKEN, noise_model=noise_model)
    assert [is_exact(model, level) for level in (0, 1)] == [False, False]
