"""The page of a study with several objectives."""

import numpy as np
import pandas as pd

from mfgp_embed.next_runs.goal import read_goal
from mfgp_embed.report.study_page import write_study_page
from mfgp_embed.report.study_plots import History, plot_hypervolume
from tests.report.test_page import Page


def history(limit):
    """The first run is cheap, the third breaks any limit, and the last is dominated."""
    runs = pd.DataFrame({"a": [9, 0, 9, 10, 5, 4], "b": [-9, 0, -9, 1, 0.5, 0.7], "c": [0, 0, 5, 0, 0, 0]})
    record = pd.DataFrame({"number": range(1, 7), "level": [0, 1, 1, 1, 1, 1], "cost": [1.0, 3, 5, 7, 9, 11]})
    record = record.assign(origin="design", status="done", reason=None)
    goal = read_goal({"a": "maximize", "b": "minimize"}, None, {"c": (None, limit)}, list(runs), {})
    return History(runs, record, goal, [], ["coarse", "fine"], pd.DataFrame())


def test_the_hypervolume_is_that_of_the_feasible_top_level_runs():
    [line] = plot_hypervolume(history(1)).axes[0].lines
    areas = np.cumsum([0.1 * 1.1, 1.0 * 0.1, 0.5 * 0.5, 0, 0])  # above (-0.1, -0.1), with the runs in the unit square
    np.testing.assert_array_equal(line.get_xdata(), [3, 7, 9, 11, 11])
    np.testing.assert_allclose(line.get_ydata(), areas / areas[-1], atol=0.003)


def test_the_page_has_it_once_a_run_is_feasible(tmp_path):
    for limit, drawn in (1, True), (-1, False):
        write_study_page(path := tmp_path / "page.html", history(limit), 20.0, None, None)
        page = Page(path)
        assert any(tag == "img" and own["alt"] == "The front against cost" for tag, own in page.tags) == drawn
        assert all(words in page.text for words in ("11 spent of 20", "1 run at level coarse", "5 runs at level fine"))
