"""The findings on accuracy and on the cheap runs follow from the validations."""

from pathlib import Path

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.analysis import Validation
from mfgp_embed.analysis.without_refit import LeaveOneOut
from mfgp_embed.report.accuracy import FLATTERY, accuracy, cheap_runs, ranked

OBSERVED = np.tile([-1.0, 1.0], 20)  # with a standard deviation of 1


def validation(errors, half_width=9.0, folds=None):
    tables = []
    for fit, error in errors.items():
        mean = OBSERVED + error
        ends = {"lower": mean - half_width, "upper": mean + half_width, "log_density": 0.0}
        tables.append(
            pd.DataFrame({"output": "y", "fit": fit, "run": range(40), "observed": OBSERVED, "mean": mean} | ends)
        )
    return Validation(pd.concat(tables), folds, "")


@pytest.mark.parametrize(
    ("error", "tone", "words"),
    [(0.05, "good", "Accurate"), (0.5, "caution", "Rough"), (0.9, "bad", "Poor"), (1.2, "bad", "No better")],
)
def test_accuracy_is_graded(error, tone, words):
    finding = accuracy("y", [validation({"surrogate": error, "linear": 0.7}, folds=5)])
    assert (finding.tone, finding.headline[: len(words)]) == (tone, words)
    assert "40 runs in 5-fold cross-validation" in finding.detail
    assert f"70%: clearly {'worse' if error < 0.7 else 'better'}" in finding.detail


@pytest.mark.parametrize(("misses", "overconfident"), [(4, False), (8, True)])
def test_intervals_are_called_narrow_only_beyond_chance(misses, overconfident):
    finding = accuracy("y", [validation({"surrogate": 0.02 * (np.arange(40) < misses)}, half_width=0.01)])
    assert ("overconfident" in finding.headline, finding.tone == "caution") == (overconfident, overconfident)


@pytest.mark.parametrize(
    ("alone", "headline"),
    [
        (0.4, "They helped"),
        (0.1, "They hurt"),
        (0.2, "No clear difference"),
        (np.tile([0.1, 0.27], 20) * np.linspace(0.5, 1.5, 40), "No clear difference"),
    ],
)
def test_cheap_runs_are_credited_only_for_a_clear_gain(alone, headline):
    both = [validation({"surrogate": 0.2}), validation({"surrogate": 0.2, "expensive only": alone})]
    assert cheap_runs("y", 2, both).headline == headline
    assert "unmeasured" in cheap_runs("y", 2, both[:1]).headline


def test_an_estimate_says_so_and_yields_to_a_measurement_of_fewer_runs():
    measured = validation({"surrogate": 0.5})
    measured = Validation(measured.predictions[:12], None, "")
    estimate = LeaveOneOut(validation({"surrogate": 0.05, "expensive only": 0.4}).predictions, None, "")
    both = ranked([estimate, measured], "y")
    assert accuracy("y", both).headline.startswith("Rough")
    assert cheap_runs("y", 2, both).headline == "They helped (estimated)"
    finding = accuracy("y", [estimate])
    assert finding.headline == "Accurate (estimated)"
    assert all(words in finding.detail for words in ("can flatter", FLATTERY, "mfgp-embed validate"))


def test_the_page_and_the_manual_give_the_same_measure_of_flattery():
    assert FLATTERY in " ".join((Path(__file__).parents[2] / "docs/report.md").read_text(encoding="utf-8").split())


def test_the_points_of_a_few_curves_do_not_count_as_many_runs():
    table = validation({"surrogate": 0.2, "expensive only": 0.4}).predictions
    curves = Validation(table.assign(run=table["run"] % 4, column=table["run"] // 4), None, "")
    assert cheap_runs("y", 2, [curves]).headline == "No clear difference"
