"""Labelled inputs, and inputs that a level lacks."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import DataError, DataWarning, ExtrapolationWarning, SettingsError
from tests.surrogate.cases import LINEAR, TOKEN, error, fit, same_draws

STIFFNESS = {"steel": 1.0, "iron": 0.95, "alloy": -1.0, "Ti 64": 0.0}


def runs(count, seed=0, level=1):
    """The cheap level has no flap."""
    random = np.random.default_rng(seed)
    x = pd.DataFrame(random.uniform(-1, 1, (count, 2)), columns=["span", "flap"])
    x = x.assign(metal=np.resize(list(STIFFNESS), count), supplier=random.choice(["a", "b"], count))
    y = np.sin(2 * x["span"] + x["metal"].map(STIFFNESS)) + 0.6 * x["flap"] * level
    return x.assign(flap=x["flap"].where(np.broadcast_to(level, count) > 0)), y.rename("drag")


LEVELS = np.repeat([0, 1], [36, 24])
X, Y = runs(60, level=LEVELS)


def fit_runs(x=X, y=Y, **options):
    with pytest.warns(DataWarning, match="level 0 lacks the input 'flap'"):
        return fit(x, y, LEVELS, **options)


@pytest.fixture(scope="module")
def fitted():
    """Only the expensive runs show the flap. They are enough to fix its slope whatever the seed."""
    return fit_runs(dim=2, chains=2, warmup=48, **LINEAR)


def test_it_predicts_and_learns_which_labels_are_alike(fitted):
    x, y = runs(60, 1)
    assert error(fitted.predict(x), y) < 0.1
    scores = fitted.summary()["outputs"]["drag"]["label_scores"]["metal"]
    assert abs(scores["steel"] - scores["iron"]) < abs(scores["steel"] - scores["alloy"]) / 4


def test_results_name_the_inputs(fitted):
    assert fitted.input_names_ == ["span", "flap", "metal", "supplier"]
    assert fitted.categories_ == {"metal": ["alloy", "iron", "steel", "Ti 64"], "supplier": ["a", "b"]}
    activity = fitted.fit_.output(None).subspace.activity.mean(0)
    assert activity[2] > 0.15
    assert activity[3] < 0.01
    assert not fitted.predict_gradient(runs(3)[0])[:, 2:].any()
    assert "metal=Ti 64" in fitted.to_arviz().posterior["label"]


def test_case_and_spaces_make_no_new_label(fitted):
    x = runs(8)[0]
    respelt = x.assign(metal=[f" {label.swapcase().replace(' ', '  ')}" for label in x["metal"]])
    assert np.array_equal(fitted.predict(respelt), fitted.predict(x))
    assert np.array_equal(fitted.predict(x.to_numpy()), fitted.predict(x))


def test_an_unknown_label_has_wide_intervals_and_a_warning(fitted):
    x, y = runs(20, 1)
    with pytest.warns(ExtrapolationWarning, match="label 'stell' for 'metal'.*nearest to 'stell' is 'steel'"):
        found = fitted.predict_interval(x.assign(metal="stell"))
    assert found.sd.min() > 0.5 * y.std()
    assert ((found.lower < y) & (y < found.upper)).mean() >= 0.9


def test_a_label_whose_runs_all_failed_is_unknown_to_that_output():
    model = fit_runs(y=Y.where(X["metal"] != "alloy"), base=TOKEN)
    x = runs(8)[0]
    with pytest.warns(ExtrapolationWarning):
        unknown = model.predict(x.assign(metal="brass"), True)
    np.testing.assert_allclose(model.predict(x.assign(metal="alloy"), True), unknown)


def test_numbered_labels_are_the_same_model_as_words():
    numbered = X.assign(supplier=X["supplier"].map({"a": 7, "b": 30}))
    model = fit_runs(numbered, base=TOKEN, arguments={"categorical": ["supplier"]})
    assert model.categories_["supplier"] == ["7", "30"]
    assert same_draws(model, fit_runs(base=TOKEN))


def test_a_level_ignores_the_input_that_it_lacks(fitted):
    x = runs(5)[0]
    without = fitted.predict(x.drop(columns="flap"), True, level=0)
    assert np.array_equal(fitted.predict(x, True, level=0), without)
    assert np.array_equal(fitted.predict(x.assign(flap=np.nan), True, level=0), without)
    assert fitted.predict_gradient(x)[:, 1] == pytest.approx(0.6, abs=0.15)
    with pytest.raises(DataError, match="has no column 'flap'"):
        fitted.predict(x.drop(columns="flap"))
    assert fitted.score(X, Y, fidelity=LEVELS) > 0.99


def test_it_is_saved_and_goes_on_with_a_new_label(fitted, tmp_path):
    fitted.save(tmp_path)
    loaded, x = MultiFidelityGP.load(tmp_path), runs(5)[0]
    assert np.array_equal(loaded.predict(x, True), fitted.predict(x, True))
    more = X.assign(metal=X["metal"].where(X.index > 1, "brass"))
    model = fit_runs(more, dim=2, warmup=2, draws=2, arguments={"start_from": loaded}, **LINEAR)
    assert "brass" in model.categories_["metal"]


@pytest.mark.parametrize(
    ("change", "options", "message"),
    [
        ({"span": ["diverged", *X["span"][1:]]}, {}, "row 0 .*'span'.*diverged.* is not a finite number"),
        ({"name": [f"run {k}" for k in range(60)]}, {}, "'name'.*looks like run names or remarks"),
        ({"metal": [" ", *X["metal"][1:]]}, {}, "row 0 .*'metal': NaN"),
        ({"flap": [0.5, *X["flap"][1:]]}, {}, "row 1 .*'flap'.*35 of the 60 runs"),
        ({"flap": np.nan}, {}, "'flap': every value is NaN"),
        ({"flap": 1.0}, {"arguments": {"categorical": "suplier"}}, "Did you mean 'supplier'"),
        ({"flap": 1.0}, {"log_inputs": ["metal"]}, "'metal', which holds labels"),
        ({"flap": 1.0}, {"method": "paper"}, "cannot be used with labelled inputs"),
    ],
)
def test_what_cannot_work_is_refused(change, options, message):
    with pytest.raises((DataError, SettingsError), match=message):
        fit(X.assign(**change), Y, LEVELS, **options)
