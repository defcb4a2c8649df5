"""Failure codes are found, and skewed outputs are left alone."""

import numpy as np
import pytest

from mfgp_embed.data.arrays import check_arguments
from mfgp_embed.data.far_values import find_far_values
from mfgp_embed.errors import DataWarning

pytestmark = pytest.mark.filterwarnings("error")


def far_rows(values, index=None):
    return np.flatnonzero(find_far_values(values, np.zeros(len(values), int) if index is None else index)).tolist()


@pytest.mark.parametrize("code", [-9999, 9999, -999, -99, 99999.9, 1e10, 1e30, -1.7976931348623157e308, 31415.9])
@pytest.mark.parametrize("rows", [[3], [0, 7], list(range(18))])
def test_a_code_is_found_however_many_runs_have_it(code, rows):
    values = np.random.default_rng(0).uniform(0.5, 3, 30)
    values[rows] = code
    assert far_rows(values) == rows


def test_different_codes_and_diverged_runs_are_found_together():
    values = np.random.default_rng(0).standard_normal(30)
    values[[1, 2, 3, 4, 5]] = -9999, 1e30, 3.7e12, np.nan, -8.1e5
    assert far_rows(values) == [1, 2, 3, 5]


def test_zero_is_far_from_an_output_that_varies_little():
    values = np.random.default_rng(0).normal(0.9, 0.005, 30)
    values[4] = 0
    assert far_rows(values) == [4]


@pytest.mark.parametrize("code", [-9999, 1e30])
def test_a_code_is_found_in_an_output_that_spans_decades(code):
    values = np.random.default_rng(0).lognormal(14, 2, 60)
    values[9] = code
    assert far_rows(values) == [9]


@pytest.mark.parametrize(
    "draw", [lambda r: r.lognormal(0, 3, 50), lambda r: r.pareto(1, 50), lambda r: r.normal(size=8)]
)
def test_honest_outputs_seldom_draw_a_warning(draw):
    rng = np.random.default_rng(0)
    assert sum(bool(far_rows(draw(rng))) for _ in range(200)) <= 4


def test_levels_may_differ_in_scale_and_a_small_level_is_judged_beside_the_others():
    values, index = np.random.default_rng(0).uniform(1, 2, 23), np.repeat([0, 1], [20, 3])
    assert far_rows(values * np.where(index, 1e6, 1), index) == []
    values[21] = -9999
    assert far_rows(values, index) == [21]
    values[20:] = -9999
    assert far_rows(values, index) == [20, 21, 22]


def test_the_warning_names_the_output_the_value_and_the_rows():
    outputs = np.random.default_rng(0).random((12, 2))
    outputs[[2, 5], 1] = -9999
    with pytest.warns(DataWarning, match=r"'y1' is -9999 in 2 of 12 runs \(row 2, 5, counting from 0\).*NaN"):
        check_arguments(np.ones((12, 1)), outputs)
