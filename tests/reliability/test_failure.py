"""Failure probabilities of a model whose outputs are linear, so that every answer is known."""

import numpy as np
import pandas as pd
import pytest
from scipy import stats

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import failure, propagate
from mfgp_embed.errors import DataError, DataWarning, ExtrapolationWarning, SettingsError
from mfgp_embed.reliability import strata
from mfgp_embed.report import plot_distribution, plot_shares
from tests.analysis.cases import POINT, curve_model

pytestmark = [pytest.mark.slow, pytest.mark.filterwarnings("ignore::mfgp_embed.errors.ConvergenceWarning")]
INPUTS = {"load": stats.norm(10, 1), "span": stats.norm(2, 0.25)}
SD = 1.25**0.5  # of either output


def fitted(rows):
    x = pd.DataFrame(
        stats.qmc.scale(stats.qmc.Halton(2, rng=0).random(rows), [4, 0.5], [16, 3.5]), columns=list(INPUTS)
    )
    y = pd.DataFrame({"stress": x["load"] + 2 * x["span"], "sag": x["load"] - 2 * x["span"] + 10})
    return MultiFidelityGP(**POINT).fit(x, y)


@pytest.fixture(scope="module")
def linear():
    return fitted(24)


@pytest.fixture(autouse=True)
def _few_strata(monkeypatch):
    monkeypatch.setattr(strata, "_FEWEST_STRATA", 256)
    monkeypatch.setattr(strata, "_ROUNDS", 16)


def assert_holds(row, exact, relative_sd):
    assert row["uncertainty"] < relative_sd * exact
    assert row["estimate"] == pytest.approx(exact, abs=4 * row["uncertainty"])


def test_a_rare_event_has_its_probability_index_point_and_shares(linear):
    found, row = failure(linear, INPUTS, above={"stress": 14 + 5.6 * SD}), ("stress", "above")
    assert_holds(found.probabilities.loc[row], stats.norm.sf(5.6), 0.15)
    assert found.probabilities.loc[row, "reliability_index"] == pytest.approx(5.6, abs=0.05)
    np.testing.assert_allclose(found.points.loc[row], [10 + 5.6 / SD, 2 + 5.6 / 8 / SD], rtol=0.01)
    assert found.by_input(row)["share"].to_dict() == pytest.approx({"load": 0.8, "span": 0.2}, abs=0.03)
    [axes] = plot_shares(found).axes
    assert [bar.get_width() for bar in axes.patches] == found.by_input(row)["share"].tolist()


def test_the_plot_of_a_distribution_reaches_its_limit(linear):
    [axes] = plot_distribution(linear, INPUTS, "stress", above=20).axes
    assert axes.get_xlim()[0] < 14 - 3 * SD
    assert [line.get_xdata()[0] for line in axes.lines] == [20]
    assert axes.get_xlim()[1] > 20


def test_several_limits_give_each_probability_and_those_of_any_and_all(linear):
    table = failure(linear, INPUTS, above={"stress": 16, "sag": 18}).probabilities
    each, both = stats.norm.sf(2 / SD), stats.multivariate_normal(cov=[[1, 0.6], [0.6, 1]]).cdf([-2 / SD] * 2)
    assert list(table.index) == [("stress", "above"), ("sag", "above"), ("any", "limit"), ("all", "limits")]
    for row, exact in zip(table.index, [each, each, 2 * each - both, both], strict=True):
        assert_holds(table.loc[row], exact, 0.04)


def test_correlated_inputs_and_a_far_quantile(linear):
    table = propagate(linear, INPUTS | {"correlations": [["load", "span", 0.5]]}, samples=4096, quantiles=[1e-6])
    for name, mean, sign in (("stress", 14, 1), ("sag", 16, -1)):
        sd = (1.25 + sign * 2 * np.sin(np.pi / 12)) ** 0.5
        assert_holds(table.loc[name, "sd"], sd, 0.02)
        assert_holds(table.loc[name, "q1e-06"], stats.norm(mean, sd).ppf(1e-6), 0.005)


def test_the_interval_holds_the_sampling_error(linear):
    few, many = (failure(linear, INPUTS, above={"stress": 18}, samples=count).probabilities for count in (256, 2**14))
    assert few["uncertainty"].item() > 2 * many["uncertainty"].item()
    assert_holds(few.iloc[0], stats.norm.sf(4 / SD), 0.3)


@pytest.mark.filterwarnings("ignore::mfgp_embed.errors.MfgpWarning")
def test_the_interval_holds_the_surrogates_doubt():
    model, x = (
        fitted(4),
        pd.DataFrame({name: own.rvs(600, random_state=k) for k, (name, own) in enumerate(INPUTS.items())}),
    )
    exact = (model.sample_y(x, 400)[:, 0] > 15).mean(0)
    row = failure(model, INPUTS, above={"stress": 15}).probabilities.iloc[0]
    assert row["upper"] > 1.3 * row["lower"]
    assert ((exact > row["lower"]) & (exact < row["upper"])).mean() == pytest.approx(0.95, abs=0.05)


def test_a_limit_out_of_reach_gives_a_bound_and_no_certain_zero(linear):
    found = failure(linear, {"load": stats.uniform(8, 4), "span": 2}, above={"stress": 30})
    assert found.probabilities[["estimate", "upper"]].to_numpy().tolist() == [[0, 1e-12]]
    assert found.points.empty
    with pytest.warns(DataWarning, match="No row of the table has stress above 30.*below about 0.03"):
        failure(linear, pd.DataFrame({"load": np.linspace(8, 12, 100), "span": 2}), above={"stress": 30})


def test_failures_far_from_the_runs_draw_a_warning(linear):
    with pytest.warns(ExtrapolationWarning, match="failures with stress above 26"):
        failure(linear, {"load": stats.norm(10, 3), "span": 2}, above={"stress": 26}, samples=256)


def test_weighted_cases_count_by_their_weights(linear):
    cases = pd.DataFrame({"load": [6, 10, 14, 15], "span": 2, "Weight": [0.7, 0.25, 0.05, 0]})
    hours = cases.assign(Weight=100 * cases["Weight"])
    for table, weights in ((cases, None), (hours, "weight"), (cases[list(INPUTS)], [14, 5, 1, 0])):
        found = propagate(linear, table, weights=weights, above={"stress": [12, 16]}, quantiles=[0.5])["estimate"]
        expected = {"mean": 11.4, "sd": 5.24**0.5, "q0.5": 10, "above 12": 0.3, "above 16": 0.05}
        assert found["stress"].to_dict() == pytest.approx(expected, abs=0.02)
    with pytest.warns(DataWarning, match="not used: 'Weight'. If one holds weights"):
        propagate(linear, hours)
    with pytest.raises(DataError, match="not negative, and that of sample 2 is -1"):
        propagate(linear, cases[list(INPUTS)], weights=[1, -1, 1, 1])
    with pytest.warns(DataWarning, match="q0.999999 of .* lies beyond the samples"):
        propagate(linear, cases, quantiles=[0.999999])


def test_a_limit_on_a_curve_is_passed_if_any_column_passes_it():
    """The curve runs straight from 2 a to b."""
    inputs = {"a": stats.norm(0.3, 0.05), "b": stats.norm(0.6, 0.1)}
    row = failure(curve_model(), inputs, above={"Cp@*": 0.95}).probabilities.iloc[0]
    assert_holds(row, 1 - stats.norm.cdf(3.5) ** 2, 0.5)


def test_a_table_of_some_inputs_goes_with_distributions_of_the_others(linear):
    inputs = {"samples": pd.DataFrame({"span": [1.5, 2.5, 2.5]}), "load": INPUTS["load"]}
    row = failure(linear, inputs, above={"stress": 18}).probabilities.iloc[0]
    assert_holds(row, stats.norm.sf([5, 3, 3]).mean(), 0.06)
    weighted = pd.DataFrame({"span": [1.5, 2.5], "weight": [0.9, 0.1]})
    mean = propagate(linear, inputs | {"samples": weighted}, samples=1024).loc[("stress", "mean"), "estimate"]
    assert mean == pytest.approx(10 + 2 * 1.6, abs=0.02)
    with pytest.raises(SettingsError, match="'span' is given by itself, and in samples too"):
        failure(linear, inputs | {"span": 2}, above={"stress": 18})


def test_inputs_from_a_table_have_their_shares_in_a_failure(linear):
    loads = np.random.default_rng(0).permutation(INPUTS["load"].ppf((np.arange(4000) + 0.5) / 4000))
    found = failure(linear, {"samples": pd.DataFrame({"load": loads}), "span": INPUTS["span"]}, above={"stress": 17})
    assert found.shares.iloc[0].to_dict() == pytest.approx({"load": 0.8, "span": 0.2}, abs=0.05)
