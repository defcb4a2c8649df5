"""The forms in which arrays come, and copies of a fitted estimator."""

import copy
import pickle
import warnings

import numpy as np
import pandas as pd
import pytest
import torch

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.errors import DataWarning, ExtrapolationWarning
from mfgp_embed.surrogate.training_data import TrainingData
from tests.surrogate.cases import LINEAR, TOKEN, fit, points, same_draws, table, truth

PLAIN = TOKEN | LINEAR
# Whole numbers, which every form holds exactly.
X, Y, LEVELS = table((8, 5))
X, Y = (50 * X + 100).round(), (20 * Y + 50).round()


def read_only(array):
    array = array.copy()
    array.flags.writeable = False
    return array


FORMS = {
    "float32": lambda a: a.astype(np.float32),
    "uint8": lambda a: a.astype(np.uint8),
    "big-endian": lambda a: a.astype(">f8"),
    "objects": lambda a: a.astype(object),
    "read-only": read_only,
    "strided": lambda a: np.repeat(a, 2, axis=-1)[..., ::2],
    "reversed": lambda a: a[::-1].copy()[::-1],
    "fortran": np.asfortranarray,
    "lists": lambda a: a.tolist(),
    "tensor": lambda a: torch.tensor(a, dtype=torch.float32, requires_grad=True),
    "bfloat16": lambda a: torch.tensor(a, dtype=torch.bfloat16),
    "pandas": lambda a: (pd.DataFrame if a.ndim == 2 else pd.Series)(a, index=-np.arange(len(a))).astype("Int64"),
}


@pytest.fixture(scope="module")
def plain():
    return fit(X, Y, LEVELS, PLAIN)


@pytest.mark.filterwarnings("error")
@pytest.mark.parametrize("form", FORMS.values(), ids=FORMS)
def test_every_form_gives_the_same_numbers(plain, form):
    data = TrainingData.of(check_arguments(form(X), form(Y), form(LEVELS)), torch.device("cpu"))
    torch.testing.assert_close(data.stored()[0], plain.fit_.data.stored()[0], rtol=0, atol=0)
    assert plain.predict(form(X)).dtype == np.float64
    np.testing.assert_array_equal(plain.predict(form(X), True), plain.predict(X, True))


def test_the_model_and_the_caller_share_no_memory(plain):
    x, y = X.copy(), Y.copy()
    fitted = fit(x, y, LEVELS, PLAIN)
    assert np.array_equal(x, X)
    assert np.array_equal(y, Y)
    x[:], y[:], fitted.subspace_[:] = 0, 0, 0
    fitted.to_arviz().posterior["projection"].values[:] = 0
    np.testing.assert_array_equal(fitted.predict(X, True), plain.predict(X, True))
    np.testing.assert_array_equal(fitted.fit_.data.y[:, 0], Y)


@pytest.mark.parametrize("outputs", [1, 2])
def test_the_shape_of_y_is_the_shape_of_the_answer(plain, outputs):
    fitted = fit(X, np.column_stack([Y, 4 * Y])[:, :outputs], LEVELS[:, None], PLAIN)
    expected = np.array(plain.predict(X, True))[..., None] * [1, 4][:outputs]
    np.testing.assert_allclose(fitted.predict(X, True), expected, rtol=1e-12)
    assert fitted.dim_ == [plain.dim_] * outputs
    np.testing.assert_array_equal(fitted.rho_, [plain.rho_] * outputs)


def test_a_failed_run_is_left_out_of_its_own_output_only(plain):
    y = np.column_stack([Y, Y])
    y[2, 1] = np.nan
    fitted = fit(X, y, LEVELS, PLAIN)
    assert [entry["runs"] for entry in fitted.summary()["outputs"].values()] == [[8, 5], [7, 5]]
    np.testing.assert_array_equal(fitted.predict(X)[:, 0], plain.predict(X))


def test_shuffled_rows_give_the_same_draws(token):
    order = np.random.default_rng(0).permutation(42)
    assert same_draws(fit(*(each[order] for each in table()), TOKEN), token)


def test_levels_in_a_given_order(plain):
    fitted = fit(X, Y, np.array([0.4, 0.1])[LEVELS], PLAIN, fidelity_order=[0.4, 0.1])
    assert fitted.levels_ == [0.4, 0.1]
    assert same_draws(fitted, plain)
    with pytest.warns(DataWarning, match="probably reversed"):
        check_arguments(X, Y, np.array([0.4, 0.1])[LEVELS])


@pytest.mark.parametrize("count", [0, 1])
@pytest.mark.parametrize("which", ["model", "named"])
@pytest.mark.slow
def test_one_test_row_or_none(request, which, count):
    model, x = request.getfixturevalue(which), points(3)
    for ask in (
        model.predict,
        model.predict_gradient,
        lambda x: np.stack(model.predict(x, True), -1),
        lambda x: np.stack(model.predict_interval(x), -1),
        lambda x: model.predict_quantiles(x, [0.2, 0.7]),
    ):
        np.testing.assert_allclose(ask(x[:count]), ask(x)[:count], atol=1e-6, strict=True)
    assert model.sample_y(x[:count], 4).shape == model.sample_y(x, 4)[:count].shape
    assert model.predict(x[:count].tolist()).shape == model.predict(x)[:count].shape


@pytest.mark.slow
def test_columns_are_matched_by_name(named):
    frame = pd.DataFrame(points(), columns=["span", "chord", "twist"]).assign(note="text")
    np.testing.assert_array_equal(named.predict(frame[["twist", "note", "span", "chord"]]), named.predict(points()))


@pytest.mark.slow
def test_a_far_point_draws_a_warning_and_a_wide_interval(model):
    far = np.array([[0, 30.0, 0], [0, 1e9, 0], [0, -1e200, 0]])
    for ask in (model.predict, model.predict_gradient, model.predict_interval, model.sample_y):
        with pytest.warns(ExtrapolationWarning, match="3 of 3 points .* 'x1' = 30") as caught:
            assert np.isfinite(ask(far)).all()
        assert [each.filename for each in caught] == [__file__]
    with pytest.warns(ExtrapolationWarning):
        assert np.all(model.predict(far, True)[1] > 0.3 * truth(points()).std())
    with warnings.catch_warnings(action="error"):
        model.predict(2 * points())


@pytest.mark.parametrize("duplicate", [copy.deepcopy, lambda model: pickle.loads(pickle.dumps(model))])
@pytest.mark.slow
def test_copies_after_a_prediction(named, duplicate):
    expected, gradient = named.predict_interval(points()), named.predict_gradient(points())
    twin = duplicate(named)
    assert "_batches" not in vars(twin.fit_.output(0))  # cached factors would swell the copy
    np.testing.assert_array_equal(twin.predict_interval(points()), expected)
    np.testing.assert_array_equal(twin.predict_gradient(points()), gradient)
    assert twin.summary() == named.summary()
