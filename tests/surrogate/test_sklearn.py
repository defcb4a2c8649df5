"""scikit-learn's conventions."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.base import clone
from sklearn.exceptions import NotFittedError
from sklearn.metrics import r2_score
from sklearn.model_selection import StratifiedKFold, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import FunctionTransformer
from sklearn.utils import estimator_checks

from mfgp_embed import MultiFidelityGP
from mfgp_embed.settings import ModelSettings
from tests.surrogate.cases import LINEAR, TOKEN, fit, points, same_draws, table

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")


def test_the_arguments_are_the_settings():
    expected = ModelSettings().model_dump()
    expected |= {"random_state": expected.pop("seed"), "fidelity_order": None, "log_inputs": None, "terms": None}
    assert MultiFidelityGP().get_params() == expected
    assert MultiFidelityGP()._checked_settings() == ModelSettings()


def test_a_clone_is_unfitted_and_fits_to_the_same_draws(token):
    copy = clone(token)
    assert copy.get_params() == token.get_params()
    with pytest.raises(NotFittedError):
        copy.predict(points())
    assert same_draws(copy.fit(*table()), token)
    assert not same_draws(copy.set_params(random_state=1).fit(*table()), token)


def test_a_numpy_generator_or_none_is_a_seed():
    def fitted(random_state):
        return fit(*table((6, 4)), TOKEN, random_state=random_state)

    assert same_draws(fitted(np.random.default_rng(3)), fitted(np.random.default_rng(3)))
    assert not same_draws(fitted(None), fitted(None))


def test_score_compares_top_level_rows_only(model):
    x, y, levels = table()
    top, weights = levels == 1, np.arange(len(y)) ** 4.0
    predicted = model.predict(x[top])
    y[top] += 0.3 * np.cos(np.arange(12))
    assert model.score(x, y, fidelity=levels) == pytest.approx(r2_score(y[top], predicted))
    assert model.score(x[top], y[top]) == pytest.approx(r2_score(y[top], predicted))
    assert model.score(x, y, weights, levels) == pytest.approx(r2_score(y[top], predicted, sample_weight=weights[top]))


def test_score_matches_outputs_by_name_and_skips_failed_runs(named):
    y = pd.DataFrame(named.predict(points()), columns=["drag", "L/D"])
    y.loc[0, "drag"] = np.nan
    assert named.score(points(), y[["L/D", "drag"]]) == pytest.approx(1)


@pytest.mark.parametrize(("routing", "name"), [(True, "fidelity"), (False, "multifidelitygp__fidelity")])
def test_in_a_pipeline(token, routing, name):
    x, y, levels = table()
    with sklearn.config_context(enable_metadata_routing=routing):
        pipeline = make_pipeline(FunctionTransformer(np.negative), MultiFidelityGP(**TOKEN))
        np.testing.assert_array_equal(pipeline.fit(-x, y, **{name: levels}).predict(-x), token.predict(x))
        if routing:
            assert pipeline.score(-x, y, fidelity=levels) == token.score(x, y, fidelity=levels)


def test_cross_validation_routes_fidelity_to_fit_and_score():
    x, y, levels = table()
    folds = list(StratifiedKFold(2).split(x, levels))
    with sklearn.config_context(enable_metadata_routing=True):
        found = cross_validate(
            MultiFidelityGP(**TOKEN), x, y, cv=folds, params={"fidelity": levels}, return_estimator=True
        )
    for (_, test), fitted, score in zip(folds, found["estimator"], found["test_score"], strict=True):
        top = test[levels[test] == 1]
        assert fitted.summary()["outputs"]["y"]["runs"] == [15, 6]
        assert score == pytest.approx(r2_score(y[top], fitted.predict(x[top])))


def test_a_refit_forgets_the_earlier_names():
    x, y, levels = table((6, 4))
    fitted = fit(pd.DataFrame(x, columns=list("abc")), pd.Series(y, name="drag"), levels, TOKEN)
    assert (list(fitted.feature_names_in_), fitted.output_names_) == (["a", "b", "c"], ["drag"])
    fitted.fit(x[:, :2], y)
    assert not hasattr(fitted, "feature_names_in_")
    assert (fitted.input_names_, fitted.output_names_, fitted.rho_.shape) == (["x0", "x1"], ["y"], (0,))


@pytest.mark.parametrize(
    "check",
    [
        "check_no_attributes_set_in_init",
        "check_parameters_default_constructible",
        "check_set_params",
        "check_estimators_overwrite_params",
        "check_estimators_empty_data_messages",
        "check_n_features_in_after_fitting",
        "check_dict_unchanged",
        "check_dtype_object",
        "check_fit2d_predict1d",
    ],
)
def test_scikit_learn_s_own_check(check):
    getattr(estimator_checks, check)("MultiFidelityGP", MultiFidelityGP(**TOKEN | LINEAR))
