"""The top inputs are those that move the output most."""

import numpy as np
import pandas as pd
import pytest
from scipy.stats import qmc

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import activity, directions, sobol_indices
from mfgp_embed.analysis.advice import advise
from mfgp_embed.errors import DataWarning
from tests.analysis.cases import POINT

pytestmark = pytest.mark.filterwarnings("ignore::mfgp_embed.errors.OverfittingWarning")


def design(count, names):
    return pd.DataFrame(qmc.LatinHypercube(len(names), rng=0).random(count), columns=list(names))


def fit(x, y, levels=None, **settings):
    return MultiFidelityGP(**POINT | settings).fit(x, y.rename("y"), levels)


def shares(*terms):
    variances = np.array([term.var() for term in terms])
    return variances / variances.sum()


def test_an_input_that_spans_decades_counts_by_what_it_moves():
    x = design(40, ["Re", "a", "b"]).assign(Re=lambda x: 1e4 ** x["Re"])
    terms = 3 * x["a"], x["b"], 0.05 * np.log10(x["Re"])
    with pytest.warns(DataWarning, match="overrates 'Re'"):
        found = directions(fit(x, sum(terms), log_inputs=["Re"])).activity.loc["y", "activity"]
    assert list(found.index) == ["a", "b", "Re"]
    np.testing.assert_allclose(found, shares(*terms), atol=0.03)


def test_a_switch_is_sampled_at_its_two_values():
    x = design(24, ["speed", "heater"]).round({"heater": 0})
    model = fit(x, 1.4 * x["speed"] + x["heater"])
    total = sobol_indices(model, samples=64).loc["y", "total"]
    expected = 0.25 / (0.25 + np.ptp(1.4 * x["speed"]) ** 2 / 12)
    np.testing.assert_allclose(total[["heater", "speed"]], [expected, 1 - expected], atol=0.03)


def test_a_conditional_input_takes_only_the_values_that_it_has_in_the_runs():
    x = design(24, ["a", "rib"]).assign(kind=["ribbed", "flat"] * 12)
    x.loc[x["kind"] == "flat", "rib"] = np.nan
    with pytest.warns(DataWarning, match="'rib'"):
        model = fit(x, x["a"] + 2 * x["rib"].fillna(0.5))
    found = directions(model).activity.loc["y", "activity"]
    # Half of the designs have a rib. Counting the others' filler among its values would halve this ratio.
    assert found["rib"] / found["a"] == pytest.approx(2 * x["rib"].var(ddof=0) / x["a"].var(ddof=0), rel=0.2)


def test_the_fractions_of_a_mixture_have_no_ranking():
    x = pd.DataFrame(np.random.default_rng(0).dirichlet([1, 1, 1], 15).round(3), columns=["resin", "filler", "fibre"])
    with pytest.warns(DataWarning, match="'resin', 'filler', 'fibre' are tied together"):
        directions(fit(x, x @ [2, 9, 6]).fit_)


def test_inputs_beyond_the_most_active_share_one_index(monkeypatch):
    monkeypatch.setattr(activity, "_MOST_INDICES", 1)
    x = design(25, "abcd")
    terms = x["a"], 3 * x["b"], 2 * x["c"], 0 * x["d"]
    model = fit(x, sum(terms)).fit_
    np.testing.assert_allclose(activity.activity(model, model.output()).draws.mean(0), shares(*terms), atol=0.03)


def test_a_labels_score_is_its_mean_effect():
    x = design(24, "ab").assign(finish=["cast", "polished"] * 12)
    y = x["a"] + x["b"] + 0.6 * (x["finish"] == "cast")
    scores = fit(x, y).summary()["outputs"]["y"]["label_scores"]["finish"]
    assert (scores["cast"] - scores["polished"]) * y.std(ddof=0) == pytest.approx(0.6, abs=0.05)


@pytest.mark.parametrize(("cheap", "expensive", "level"), [(14, 14, 0), (80, 5, 1)])
def test_the_level_to_run_is_the_one_that_is_least_known(cheap, expensive, level):
    """The levels share a wave. With many cheap runs, the top one has a wave of its own too."""
    x = design(cheap, "abc")
    x, levels = pd.concat([x, x[:expensive]], ignore_index=True), np.repeat([0, 1], [cheap, expensive])
    y = np.sin(5 * x["a"] + 2 * x["c"]) * (1 + x["b"]) * (1 + levels) + level * levels * np.cos(5 * x["b"])
    model = fit(x, y, levels).fit_
    assert advise(model, model.output()).level == level
