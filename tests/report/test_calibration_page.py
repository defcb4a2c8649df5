"""A calibration's plots and numbers."""

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.calibration.findings import describe_range
from mfgp_embed.report import calibration_page


def test_the_worst_curves_are_drawn_along_their_coordinates_with_their_gaps():
    table = pd.DataFrame([(test, x) for test in range(6) for x in (3, 1, 2)], columns=["test", "measured"])
    table = table.assign(column=table["measured"].map("T@{}".format), doubted=table["test"] == 5)
    for prefix, error in ("before_", 1.0), ("", table["test"] / 10):
        for end, offset in ("mean", 0), ("lower", -0.2), ("upper", 0.2):
            table[prefix + end] = table["measured"] + error + offset
    figure = calibration_page._curve_tests(table[:-1], "T@*")
    assert [axes.get_ylabel() for axes in figure.axes] == [f"T@*, row {test}" for test in (2, 3, 4, 5)]
    np.testing.assert_allclose(figure.axes[-1].lines[1].get_xydata(), [[1, 1.5], [2, np.nan], [3, 3.5]])
    assert len({axes.lines[2].get_color() for axes in figure.axes[:-1]} - {figure.axes[-1].lines[2].get_color()}) == 1


def test_a_placeholder_does_not_flatten_the_other_tests():
    table = pd.DataFrame({"measured": [1, 2, 6, 1e30], "set_aside": [False, False, True, True]})
    for end, offset in ("mean", 0), ("lower", -0.2), ("upper", 0.2):
        table[end] = table[f"before_{end}"] = np.arange(1, 5) + offset
    for axes in calibration_page._scalar_tests(table.assign(doubted=table["set_aside"]), "lift").axes:
        assert [list(line.get_xdata()) for line in axes.lines[1:]] == [[1, 2], [6]]


@pytest.mark.parametrize(
    ("ends", "text"),
    [((101323.14, 101326.92), "101323.1 to 101326.9"), ((-0.123456, 2), "-0.1235 to 2"), ((0, 0), "0 to 0")],
)
def test_an_interval_has_the_digits_that_tell_its_ends_apart(ends, text):
    assert describe_range(*ends) == text
