"""Inputs that are joined by a Gaussian copula."""

import numpy as np
import pytest
from scipy import stats

from mfgp_embed.errors import SettingsError
from mfgp_embed.uncertain import read_inputs
from mfgp_embed.uncertain.joint import normal_points

ENTRIES = {"load": stats.gumbel_r(10, 2), "E": stats.lognorm(0.5), "gap": stats.norm(), "span": 2, "metal": ["a", "b"]}


def read(*correlations):
    return read_inputs(ENTRIES | {"correlations": list(correlations)}, labelled=["metal"])


def test_correlations_are_those_of_ranks_and_leave_the_marginals_alone():
    inputs, u = read(["e", "load", 0.6], ["gap", "E", -0.3]), normal_points(2**14, 4, 0)
    table = inputs.from_normal(u)
    expected = [[1, 0.6, 0], [0.6, 1, -0.3], [0, -0.3, 1]]
    np.testing.assert_allclose(table[["load", "E", "gap"]].corr("spearman"), expected, atol=0.005)
    assert stats.kstest(table["E"], ENTRIES["E"].cdf).statistic < 0.005
    assert (set(table["span"]), set(table["metal"])) == ({2}, {"a", "b"})


def test_a_pattern_stands_for_the_inputs_that_have_no_entry_of_their_own():
    entries = {"t_2": stats.norm(2), "t_*": stats.norm(1), "correlations": [["t_*", "t_*", 0.5]]}
    inputs = read_inputs(entries, ["t_1", "t_2", "t_3", "load"])
    assert inputs.summary()["mean"].to_dict() == {"t_1": 1, "t_2": 2, "t_3": 1}
    assert inputs.correlations == {("t_1", "t_2"): 0.5, ("t_1", "t_3"): 0.5, ("t_2", "t_3"): 0.5}


def test_a_design_is_fixed_or_scatters_about_its_value():
    inputs = read(["E", "load", 0.6]).at({"width": 3.0, "span": 4.0}, {"width": 0.05})
    assert (inputs.names, inputs.fixed) == (["load", "E", "gap", "metal", "width"], {"span": 4.0})
    assert inputs.summary().loc["width"].tolist() == ["norm", 3.0, 0.05, -np.inf, np.inf]


@pytest.mark.parametrize(
    ("correlations", "message"),
    [
        (["load", "E", 0.3], "must be a list such as"),
        ([["laod", "E", 0.3]], "Did you mean 'load'"),
        ([["span", "E", 0.3]], "'span' is not one"),
        ([["metal", "E", 0.3]], "'metal' is not one"),
        ([["E", "E", 0.3]], "two different inputs"),
        ([["load", "E", 0.3], ["E", "load", 0.4]], "given once"),
        ([["load", "E", 30]], "between -1 and 1"),
        ([["load", "E", 0.9], ["E", "gap", 0.9]], "'load', 'E', 'gap' contradict"),
    ],
)
def test_bad_correlations_are_explained(correlations, message):
    with pytest.raises(SettingsError, match=message):
        read(*correlations)
