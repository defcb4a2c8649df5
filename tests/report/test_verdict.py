"""The words of the verdict follow from the numbers."""

from types import SimpleNamespace

import numpy as np
import pandas as pd
import pytest

from mfgp_embed.analysis import Validation
from mfgp_embed.report import verdict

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
    finding = verdict.accuracy("y", [validation({"surrogate": error, "linear": 0.7}, folds=5)])
    assert (finding.tone, finding.headline[: len(words)]) == (tone, words)
    assert "40 runs in 5-fold cross-validation" in finding.detail
    assert f"70%: clearly {'worse' if error < 0.7 else 'better'}" in finding.detail


@pytest.mark.parametrize(("misses", "overconfident"), [(4, False), (8, True)])
def test_intervals_are_called_narrow_only_beyond_chance(misses, overconfident):
    finding = verdict.accuracy("y", [validation({"surrogate": 0.02 * (np.arange(40) < misses)}, half_width=0.01)])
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
    assert verdict.cheap_runs("y", 2, both).headline == headline
    assert "unmeasured" in verdict.cheap_runs("y", 2, both[:1]).headline


@pytest.mark.parametrize(
    ("rhat", "ess", "tone"), [(1.0, 500, "good"), (1.0, 20, "caution"), (1.3, 500, "bad"), (None, None, "unknown")]
)
def test_chains_are_judged_as_the_fit_judges_them(rhat, ess, tone):
    notes = {"median_rhat": rhat, "median_ess": ess, "max_rhat": rhat}
    output = SimpleNamespace(notes=notes, draws=SimpleNamespace(vectors=np.empty((2, 300, 1))))
    assert verdict._chains(output, "mcmc").tone == tone


@pytest.mark.parametrize(("levels", "headline"), [(2, "They were left out"), (3, "Some were left out")])
def test_unused_levels_are_named(levels, headline):
    output = SimpleNamespace(notes={"unused_levels": ["coarse"]}, model=SimpleNamespace(num_levels=levels))
    finding = verdict._unused_levels(output)
    assert finding.headline == headline
    assert "“coarse”" in finding.detail
