"""The plot of a calibration's curves."""

import numpy as np
import pandas as pd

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
