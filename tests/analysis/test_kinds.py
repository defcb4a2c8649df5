"""Validation, sensitivity and propagation with labels, lacking inputs, standard errors, gradients and curves."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import baselines, cross_validate, directions, propagate, sobol_indices, validate
from mfgp_embed.analysis.scores import fingerprint, predictions_of
from mfgp_embed.errors import DataWarning, ExtrapolationWarning, SettingsError
from mfgp_embed.uncertain.of_model import model_inputs
from tests.analysis.cases import COLUMNS, GRID, POINT, curve_runs, labelled_runs, pressure
from tests.surrogate.cases import TOKEN

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]
UNIFORM = stats.uniform(0, 1)
# Twice the standard error of plain Monte Carlo with the 4 blocks of 256 rows that these tests use.
SOBOL_ERROR = 2 * (4 * 256) ** -0.5


@pytest.fixture(autouse=True)
def few_draws(monkeypatch):
    monkeypatch.setattr("mfgp_embed.analysis.sobol._BLOCKS", 4)
    monkeypatch.setattr("mfgp_embed.analysis.activity._BLOCKS", 2)
    monkeypatch.setattr("mfgp_embed.reliability.strata._ROUNDS", 8)
    monkeypatch.setattr("mfgp_embed.reliability.strata._FEWEST_STRATA", 128)


def test_held_out_runs_keep_their_labels_and_standard_errors(labelled):
    x, y, levels, _ = (each[2:] for each in labelled_runs(1, 4, 12))
    se = np.linspace(0.01, 1, len(x))
    with pytest.warns(DataWarning, match="2 of the 12 held-out runs"):  # every design has the same two corners
        validation = validate(labelled, x, y, levels, y_se=se)
    rows = predictions_of(validation, "lift")
    assert rows.index.tolist() == list(range(2, 14))
    np.testing.assert_allclose(rows["upper"], labelled.predict_interval(x[2:], noise=True, y_se=se[2:]).upper, 1e-5)
    # Without its labels, no fit could have an error below the root of 2/3 over 7/4, which is 0.6.
    assert validation.scores.loc["lift", "error"].to_dict() == pytest.approx(
        {"surrogate": 0, "linear": 0, "expensive only": 0}, abs=0.15
    )


def test_folds_keep_every_kind_and_drop_twins_that_lack_an_input(monkeypatch):
    x, y, levels, se = labelled_runs(0, 12, 8)
    gradients = np.where(x.isna() | (x.columns == "metal"), np.nan, [3.0, 2.0, 0.0])
    with pytest.warns(DataWarning, match="lacks the input 'flap'"):
        model = MultiFidelityGP(**TOKEN).fit(x, y, levels, y_se=se, gradients=gradients)
    seen, train = [], baselines.train
    monkeypatch.setattr(baselines, "train", lambda data, *rest: seen.append(data) or train(data, *rest))
    assert cross_validate(model, 2).scores["runs"].tolist() == [8] * 3
    assert [len(data.x) for data in seen] == [4, 12] * 2
    for data in seen:
        assert data.categories == model.categories_
        assert data.y_se[:, 0].tolist() == [se[y == value][0] for value in data.y[:, 0].tolist()]
        assert (data.gradients[:, 0, 0] == 3).all()
    assert seen[1].lacks.tolist() == [[False, True, False], [False] * 3]


def test_a_curve_is_scored_as_one_pooled_output(curved):
    x, y, _ = (each[2:] for each in curve_runs(1, 0, 12))
    validation = validate(curved, x, y.drop(columns=COLUMNS[1]), expensive_only=False)
    assert list(validation.scores.index.unique("output")) == ["mass", "Cp@*"]
    kept = [0, 2, 3, 4]
    truth, (mean, _, lower, upper) = (
        y.to_numpy()[:, kept],
        (each[:, kept] for each in curved.predict_interval(x, noise=True)),
    )
    scores = validation.scores.loc["Cp@*", "surrogate"]
    assert scores["error"] == pytest.approx(np.sqrt(np.mean((mean - truth) ** 2) / truth.var(0).mean()))
    assert (scores["runs"], scores["coverage"]) == (10, np.mean((lower <= truth) & (truth <= upper)))
    assert predictions_of(validation, "Cp@*").loc[0, "column"].tolist() == [COLUMNS[k] for k in kept]
    assert validation.scores.loc[("Cp@*", "linear"), "error"] < 0.05


def test_a_model_of_a_curve_alone_is_cross_validated():
    x, y, levels = curve_runs(0, 10, 8)
    model = MultiFidelityGP(**TOKEN).fit(x, y[COLUMNS], levels, curves=["Cp@*"])
    validation = cross_validate(model, 2)
    assert validation.scores.loc["Cp@*", "runs"].tolist() == [8] * 3
    rows = predictions_of(validation, "Cp@*", "expensive only")
    np.testing.assert_array_equal(rows["observed"], y.loc[10:, COLUMNS].to_numpy().ravel())
    assert validation.fingerprint != fingerprint(model.fit_.thinned(1))


def test_a_labelled_input_has_one_index_and_a_lacking_one_none(labelled):
    table = sobol_indices(labelled, samples=256).loc["lift", "total"]
    assert table.to_dict() == pytest.approx({"a": 9 / 21, "metal": 8 / 21, "flap": 4 / 21}, abs=SOBOL_ERROR)
    cheap = sobol_indices(labelled, {"a": UNIFORM, "metal": ["Steel", "alloy"]}, samples=256, level=0)
    assert cheap.loc["lift", "first_order"].to_dict() == pytest.approx({"a": 0.75, "metal": 0.25}, abs=SOBOL_ERROR)
    assert directions(labelled).activity.loc[("lift", "metal"), "activity"] > 0.1


def test_a_curve_has_weighted_indices_and_indices_along_it(curved):
    table = sobol_indices(curved, samples=256, along=True).xs("a", level="input")["total"]
    assert list(table.index) == ["mass", "Cp@*", *COLUMNS]
    of_a, of_b = 4 * (1 - GRID) ** 2, GRID**2
    np.testing.assert_allclose(table[1:], [0.8, *(of_a / (of_a + of_b))], atol=SOBOL_ERROR)
    assert list(directions(curved).activity.loc["Cp@*"].index) == ["a", "b"]


def test_a_logged_curve_is_analysed_in_its_own_units():
    x = curve_runs(0, 0, 20)[0]
    model = MultiFidelityGP(**POINT, output_transform="log").fit(x, np.exp(2 * pressure(x)), curves=["Cp@*"])
    # Each column is a product of exp(c u) for uniform u, whose first two moments are known.
    rates = np.array([4 * (1 - GRID), 2 * GRID]) + 1e-9
    first, second = np.expm1(rates) / rates, np.expm1(2 * rates) / (2 * rates)
    variance, of_a = second.prod(0) - first.prod(0) ** 2, (second[0] - first[0] ** 2) * second[1]
    table = sobol_indices(model, samples=256, along=True).xs("a", level="input")["total"]
    np.testing.assert_allclose(table, [of_a.sum() / variance.sum(), *(of_a / variance)], atol=SOBOL_ERROR)
    assert table.iloc[0] > 0.8 + SOBOL_ERROR  # which the logarithm's index is not
    scatter = propagate(model, {"a": UNIFORM, "b": UNIFORM}, samples=2000)["estimate"].unstack().loc[COLUMNS]
    np.testing.assert_allclose(scatter[["mean", "sd"]].T, [first.prod(0), variance**0.5], rtol=0.05)


def test_labels_scatter_with_their_probabilities(labelled):
    inputs = {"a": 0.5, "flap": 0.5, "metal": {"steel": 0.7, " WOOD": 0.3, "alloy": 0}}
    table = propagate(labelled, inputs, samples=1000, above=2.5).loc["lift", "estimate"]
    assert table[["mean", "sd"]].tolist() == pytest.approx([2.9, 2 * 0.21**0.5], abs=0.05)
    assert table["above"] == pytest.approx(0.7, abs=0.01)
    samples = pd.DataFrame({"a": 0.5, "metal": ["steel", "wood"]})
    assert propagate(labelled, samples, level=0).loc[("lift", "mean"), "estimate"] == pytest.approx(1.5, abs=0.05)
    with pytest.warns(ExtrapolationWarning, match="'steal'.*'steel'"):
        propagate(labelled, inputs | {"metal": ["steal", "wood"]}, samples=4)


def test_inputs_that_are_left_out_or_lacking(labelled):
    data, flaps = labelled.fit_.data, labelled_runs(0)[0]["flap"]
    with pytest.warns(DataWarning, match="means or commonest labels.*'flap', 'metal'"):
        held = model_inputs({"a": UNIFORM}, data, 1).from_normal(np.zeros((1, 1)))
    assert held.iloc[0].tolist() == [0.5, pytest.approx(flaps.mean()), "alloy"]
    with pytest.warns(DataWarning, match="'low' lacks 'flap'"):
        assert model_inputs({"a": UNIFORM, "flap": UNIFORM, "metal": "wood"}, data, 0).names == ["a"]


@pytest.mark.parametrize(
    ("entry", "message"),
    [
        (UNIFORM, "is labelled, so it needs a label"),
        ({"distribution": "norm"}, "is labelled"),
        ({"steel": 1.5, "wood": -0.5}, "is labelled"),
        ([], "is labelled"),
        ({"steel": 0.5, "wood": 0.3}, "add up to 0.8"),
        (["steel", "Steel"], "a label twice"),
    ],
)
def test_bad_distributions_over_labels(labelled, entry, message):
    with pytest.raises(SettingsError, match=message):
        propagate(labelled, {"a": UNIFORM, "flap": 0.5, "metal": entry})


def test_whole_curves_scatter_as_joint_samples_do(curved):
    x = pd.DataFrame(np.random.default_rng(2).random((600, 2)), columns=["a", "b"])
    table = propagate(curved, x, above={"Cp@*": 0.9, "Cp@1": 0.9}, below={"Cp@*": 0.2})
    curves = curved.sample_y(x, 200)[:, :5]
    exact = {
        ("Cp@*", "above"): (curves.max(1) > 0.9).mean(0),
        ("Cp@*", "below"): (curves.min(1) < 0.2).mean(0),
        ("Cp@1", "above"): (curves[:, 4] > 0.9).mean(0),
        ("Cp@1", "q0.95"): np.quantile(curves[:, 4], 0.95, axis=0, method="hazen"),
        ("Cp@1", "mean"): curves[:, 4].mean(0),
        ("Cp@0.25", "sd"): curves[:, 1].std(0),
    }
    for row, draws in exact.items():
        # The draws of a count may all agree on one side alone.
        spread = max(table.loc[row, "uncertainty"], draws.std())
        assert table.loc[row, "estimate"] == pytest.approx(draws.mean(), abs=spread)
        # A random 128 of the samples would leave an error of 0.025 or more in each of these.
        assert table.loc[row, "uncertainty"] < draws.std() + 0.01
    assert list(table.index.unique("output")) == ["mass", "Cp@*", *COLUMNS, "any", "all"]
    with pytest.raises(SettingsError, match="Unknown output 'Cp@2'"):
        propagate(curved, x, above={"Cp@2": 1})
