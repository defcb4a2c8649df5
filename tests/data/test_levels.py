"""Labels of levels, as they come from Python."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.data.levels import index_levels, order_levels, warn_of_order
from mfgp_embed.errors import DataError, DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def levels_of(labels, order=None):
    return check_arguments(np.ones((len(labels), 1)), np.ones(len(labels)), labels, order).levels


@pytest.mark.parametrize("labels", [[2, 1.0, "1"], np.array([2, 1, 1], np.float32), pd.Series([2, 1, 1], [7, 8, 9])])
def test_every_spelling_of_a_number_is_one_plain_label(labels):
    levels = order_levels(labels)
    assert [(level, type(level)) for level in levels] == [(1, int), (2, int)]
    assert index_levels(labels, levels).tolist() == [1, 0, 0]


@pytest.mark.parametrize("label", [None, np.nan, np.inf, " "])
def test_a_missing_label_is_placed(label):
    with pytest.raises(DataError, match=r"Row 1 \(counting from 0\)"):
        order_levels([0, label])


def test_only_a_top_level_with_the_most_runs_looks_reversed():
    warn_of_order(np.array([0, 1]), ["a", "b"], given=True)
    warn_of_order(np.array([0, 0]), ["a"], given=True)
    with pytest.warns(DataWarning, match="'b', has the most runs.*reversed"):
        warn_of_order(np.array([0, 1, 1]), ["a", "b"], given=True)


@pytest.mark.parametrize(("sizes", "counts"), [([0.1, 0.4], [15, 15]), ([1, 2, 4], [9, 9, 8]), ([1e-6, 1e-3], [5, 4])])
def test_numbers_that_may_fall_with_cost_draw_a_warning_until_the_order_is_given(sizes, counts):
    labels = np.repeat(sizes, counts)
    with pytest.warns(
        DataWarning, match=rf"level {sizes[-1]} is taken for the top.*order is {sizes[-1]},.*fidelity_order"
    ):
        assert levels_of(labels) == sizes
    assert levels_of(labels, sizes) == sizes


@pytest.mark.parametrize(("levels", "counts"), [([0, 1], [5, 5]), ([1, 2, 3], [5, 5, 5]), ([0.5, 1], [20, 5])])
def test_indices_and_falling_counts_show_the_order(levels, counts):
    assert levels_of(np.repeat(levels, counts)) == levels
