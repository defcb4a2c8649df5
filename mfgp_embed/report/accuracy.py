"""Findings from validations: whether the model can be trusted, and whether the cheap runs helped."""

import math
from collections.abc import Sequence

from scipy import stats

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, LINEAR, SURROGATE, WITH_CHEAP_RUNS, Validation, predictions_of
from mfgp_embed.analysis.without_refit import LeaveOneOut
from mfgp_embed.calibration.findings import Finding, Tone
from mfgp_embed.report.rendering import counted, percent

# Errors, as shares of the spread, up to which each word holds. An error of 1 is no better than the mean.
_GRADES: list[tuple[float, Tone, str]] = [
    (0.1, "good", "Accurate"),
    (0.3, "good", "Fairly accurate"),
    (0.7, "caution", "Rough: it has the trend, not the detail"),
    (1.0, "bad", "Poor: little better than the average"),
    (math.inf, "bad", "No better than the average"),
]
_BESIDE_LINEAR = {1: "clearly worse", 0: "the difference could be chance", -1: "clearly better"}
_CHEAP_RUNS: dict[int, tuple[Tone, str]] = {
    1: ("good", "They helped"),
    0: ("caution", "No clear difference"),
    -1: ("bad", "They hurt"),
}
_BETTER = "For a measurement, run “mfgp-embed validate”."
_FEW_RUNS = 10
_SIGNIFICANCE = 0.05
# As experiments/leave_one_out.py measured it. A test holds these words equal to those of docs/report.md.
FLATTERY = "the test error was typically near the estimate, and up to twice it, or 22 times with an extreme run"


def ranked(validations: Sequence[Validation], name: str) -> list[Validation]:
    """Those that predicted an output: the one with the most runs first, but an estimate last."""
    own = [each for each in validations if (name, SURROGATE) in each.scores.index]
    return sorted(own, key=lambda each: (isinstance(each, LeaveOneOut), -each.scores.loc[(name, SURROGATE), "runs"]))


def source(validation: Validation, name: str) -> str:
    """Which runs a validation predicted."""
    count = int(validation.scores.loc[(name, SURROGATE), "runs"])
    if isinstance(validation, LeaveOneOut):
        return f"{count:,} runs, each left out in turn without a refit"
    if validation.folds is None:
        new = (name, WITH_CHEAP_RUNS) in validation.scores.index
        return counted(count, "held-out run") + ", predicted without cheap runs at their designs" * new
    return f"{count:,} runs in {validation.folds}-fold cross-validation"


def accuracy(name: str, validations: Sequence[Validation], has_draws: bool = True) -> Finding:
    """How large the error is, whether the intervals hold, and whether a linear fit would do."""
    if not validations:
        detail = "The top level has too few runs to leave any out. Give held-out runs to “mfgp-embed validate --test”."
        return Finding("Accuracy", "unknown", "Accuracy is unmeasured", detail)
    validation = validations[0]
    scores = validation.scores.loc[name]
    runs, error, rmse, coverage = scores.loc[SURROGATE, ["runs", "error", "rmse", "coverage"]]
    detail = f"On {source(validation, name)}, the typical error (RMSE) is {rmse:.3g}"
    if math.isnan(error):
        return Finding("Accuracy", "unknown", "Cannot be judged", f"{detail}, but their values have no spread.")
    tone, headline = next((tone, words) for most, tone, words in _GRADES if error <= most)
    detail += f", which is {percent(error)} of their spread. The 95% intervals hold {coverage:.0%} of the values"
    if stats.binom.cdf(round(coverage * runs), round(runs), 0.95) < _SIGNIFICANCE / 2:
        headline, detail = f"{headline}; overconfident", f"{detail}, so they are too narrow"
        tone = "caution" if tone == "good" else tone
    detail += "."
    if LINEAR in scores.index:
        words = _BESIDE_LINEAR[compare(validation, name, LINEAR)]
        detail += f" A linear fit's error is {percent(scores.loc[LINEAR, 'error'])}: {words}."
    if WITH_CHEAP_RUNS in scores.index:
        detail += f" Where a design has a cheap run, the RMSE is {scores.loc[WITH_CHEAP_RUNS, 'rmse']:.3g}."
    if runs < _FEW_RUNS:
        tone, detail = "caution" if tone == "good" else tone, f"{detail} So few runs make this a rough guide."
    if isinstance(validation, LeaveOneOut):
        how = f"In benchmarks, {FLATTERY}." if has_draws else "For a point estimate it can be far too small."
        detail += f" The fit has seen those runs, so this estimate can flatter. {how} {_BETTER}"
        headline += " (estimated)"
    return Finding("Accuracy", tone, headline, detail)


def cheap_runs(name: str, levels: int, validations: Sequence[Validation]) -> Finding:
    """Whether the model beats one that has the expensive runs alone."""
    topic = "Cheap runs"
    if levels == 1:
        return Finding(topic, "plain", "There are none", "All runs are of one level.")
    for validation in validations:
        scores = validation.scores.loc[name]
        if EXPENSIVE_ONLY in scores.index:
            own, alone = scores.loc[[SURROGATE, EXPENSIVE_ONLY], "rmse"]
            detail = f"On {source(validation, name)}, the typical error is {own:.3g} with them and {alone:.3g} without."
            tone, headline = _CHEAP_RUNS[compare(validation, name, EXPENSIVE_ONLY)]
            if isinstance(validation, LeaveOneOut):
                headline += " (estimated)"
                detail += f" Both rest on the directions that the cheap runs taught, so those may help more. {_BETTER}"
            return Finding(topic, tone, headline, detail)
    detail = "“mfgp-embed validate” compares this fit with one to the expensive runs alone, given three or more."
    return Finding(topic, "unknown", "Whether they helped is unmeasured", detail)


def compare(validation: Validation, name: str, other: str) -> int:
    """1 if the surrogate's errors are clearly smaller than another fit's, -1 if clearly larger, and otherwise 0.

    The test is Wilcoxon's on the paired squared errors, which a few large ones cannot swamp. The RMSE must agree.
    """
    own, others = (predictions_of(validation, name, fit).eval("(mean - observed) ** 2") for fit in (SURROGATE, other))
    gains = others.groupby("run").mean() - own.groupby("run").mean()  # the points of a curve are not independent
    if not gains.any():
        return 0
    better = gains.mean() > 0
    chance = stats.wilcoxon(gains, alternative="greater" if better else "less").pvalue
    return 0 if chance > _SIGNIFICANCE / 2 else 1 if better else -1
