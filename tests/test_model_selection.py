"""The splitter and the scorer keep cheap runs out of scikit-learn's scores."""

import numpy as np
import pandas as pd
import pytest
import sklearn
from sklearn.compose import TransformedTargetRegressor
from sklearn.dummy import DummyRegressor
from sklearn.metrics import mean_absolute_error, r2_score
from sklearn.model_selection import GridSearchCV, StratifiedKFold, cross_val_score, cross_validate
from sklearn.pipeline import make_pipeline
from sklearn.preprocessing import StandardScaler

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.model_selection import TopLevelKFold, TopLevelScorer
from tests.surrogate.cases import TOKEN, table

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")

X, Y, LEVELS = table()
TOP = LEVELS == 1


def wrapped():
    return TransformedTargetRegressor(
        make_pipeline(StandardScaler(), MultiFidelityGP(**TOKEN)), transformer=StandardScaler()
    )


@pytest.fixture
def routing():
    with sklearn.config_context(enable_metadata_routing=True):
        yield


def test_folds_hold_out_each_top_run_once_and_drop_its_twins():
    x = pd.DataFrame({"span": [*range(10), *range(6), 0], "metal": "steel"})
    levels, y = np.array([0.4] * 10 + [0.1] * 7), np.ones(17)
    y[15] = np.nan
    folds = list(TopLevelKFold(3, fidelity_order=[0.4, 0.1]).split(x, y, levels))
    assert sorted(np.concatenate([test for _, test in folds])) == [10, 11, 12, 13, 14, 16]
    for train, test in folds:
        assert train.tolist() == np.flatnonzero(~x["span"].isin(x["span"][test])).tolist()
    other = TopLevelKFold(3, random_state=1, fidelity_order=[0.4, 0.1]).split(x, y, levels)
    assert [test.tolist() for _, test in other] != [test.tolist() for _, test in folds]


def test_twins_are_found_without_an_input_that_a_level_lacks_and_in_any_spelling():
    x = pd.DataFrame({"span": [0, 1, 2] * 2, "flap": [np.nan] * 3 + [5, 6, 7], "metal": ["Steel "] * 3 + ["steel"] * 3})
    for train, test in TopLevelKFold(3).split(x, np.ones(6), np.repeat([0, 1], 3)):
        assert set(range(6)) - set(train) == {test[0], test[0] - 3}


def test_the_scorer_leaves_out_columns_that_the_top_level_lacks():
    y = np.column_stack([Y, np.where(TOP, np.nan, 0)])
    estimator = DummyRegressor().fit(X, np.nan_to_num(y))
    estimator.levels_ = [0, 1]
    expected = r2_score(Y[TOP], np.full(TOP.sum(), Y.mean()))
    assert TopLevelScorer()(estimator, X, y, fidelity=LEVELS) == pytest.approx(expected)


def test_a_named_score_is_right_with_the_splitter_and_no_routing():
    given = {"groups": LEVELS, "params": {"fidelity": LEVELS}, "return_estimator": True, "return_indices": True}
    found = cross_validate(MultiFidelityGP(**TOKEN), X, Y, cv=TopLevelKFold(2), scoring="r2", **given)
    for fitted, test, score in zip(found["estimator"], found["indices"]["test"], found["test_score"], strict=True):
        assert fitted.summary()["outputs"]["y"]["runs"] == [30, 6]
        assert score == pytest.approx(fitted.score(X[test], Y[test], fidelity=LEVELS[test]))


def test_the_splitter_mends_the_score_of_a_target_transform(routing):
    assert cross_val_score(wrapped(), X, Y, cv=TopLevelKFold(3), params={"fidelity": LEVELS}).mean() > 0.5


def test_the_scorer_mends_other_splitters(routing):
    folds = list(StratifiedKFold(2, shuffle=True, random_state=0).split(X, LEVELS))
    scoring = {"plain": "r2", "top": TopLevelScorer()}
    found = cross_validate(
        wrapped(), X, Y, cv=folds, scoring=scoring, params={"fidelity": LEVELS}, return_estimator=True
    )
    assert found["test_plain"].max() < 0
    for (_, test), fitted, score in zip(folds, found["estimator"], found["test_top"], strict=True):
        top = test[TOP[test]]
        assert score == pytest.approx(r2_score(Y[top], fitted.predict(X[top])))


def test_in_a_search_with_weights_and_failed_runs(routing):
    scorer, y = TopLevelScorer("neg_mean_absolute_error"), pd.Series(Y).mask(np.arange(42) == 41)
    search = GridSearchCV(MultiFidelityGP(**TOKEN), {"rho": [-2.0, 2.0]}, cv=TopLevelKFold(2), scoring=scorer)
    assert search.fit(pd.DataFrame(X), y, fidelity=LEVELS).best_params_ == {"rho": 2.0}
    weights = np.arange(42.0) ** 4
    expected = mean_absolute_error(Y[30:41], search.predict(X[30:41]), sample_weight=weights[30:41])
    assert scorer(search, pd.DataFrame(X), y, fidelity=LEVELS, sample_weight=weights) == pytest.approx(-expected)


def test_missing_levels_are_refused():
    model = MultiFidelityGP(**TOKEN).fit(X, Y, LEVELS)
    with pytest.raises(SettingsError, match="needs each run's level"):
        list(TopLevelKFold().split(X, Y))
    with pytest.raises(SettingsError, match="13 folds are too many for 12"):
        list(TopLevelKFold(13).split(X, Y, LEVELS))
    with pytest.raises(SettingsError, match="enable_metadata_routing=True"):
        TopLevelScorer()(model, X, Y)
    with pytest.raises(DataError, match="No row to score is at the top level, 1"):
        TopLevelScorer()(model, X[~TOP], Y[~TOP], fidelity=LEVELS[~TOP])
    with pytest.raises(SettingsError, match="no fitted MultiFidelityGP in this DummyRegressor"):
        TopLevelScorer()(DummyRegressor().fit(X, Y), X, Y, fidelity=LEVELS)
