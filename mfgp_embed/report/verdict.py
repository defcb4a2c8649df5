"""What a fit amounts to, in plain words."""

import math
from collections.abc import Sequence
from typing import Literal, NamedTuple

import pandas as pd
from scipy import stats

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, LINEAR, SURROGATE, Validation, predictions_of
from mfgp_embed.analysis.sensitivity import Directions
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT
from mfgp_embed.surrogate.output import FittedOutput

Tone = Literal["good", "caution", "bad", "unknown", "plain"]

# Errors, as shares of the spread, up to which each word holds. An error of 1 is no better than the mean.
_GRADES: list[tuple[float, Tone, str]] = [
    (0.1, "good", "Accurate"),
    (0.3, "good", "Fairly accurate"),
    (0.7, "caution", "Rough: it has the trend, not the detail"),
    (1.0, "bad", "Poor: little better than the average"),
    (math.inf, "bad", "No better than the average"),
]
_BESIDE_LINEAR = {1: "clearly worse", 0: "the difference could be chance", -1: "clearly better"}
_FEW_RUNS = 10
_SIGNIFICANCE = 0.05
_TOP_INPUTS = 3
_CAPTURED = 0.9


class Finding(NamedTuple):
    """One answer: a few words, then the evidence."""

    topic: str
    tone: Tone
    headline: str
    detail: str


def verdict(
    output: FittedOutput, method: str, directions: Directions, validations: Sequence[Validation]
) -> list[Finding]:
    """The findings for one output. The first of `validations` is the one to judge accuracy by."""
    return [
        accuracy(output.name, validations),
        _chains(output, method),
        _unused_levels(output) or cheap_runs(output.name, output.model.num_levels, validations),
        _directions(output, directions),
        _top_inputs(directions),
    ]


def source(validation: Validation, name: str) -> str:
    """Which runs a validation predicted."""
    count = len(predictions_of(validation, name))
    if validation.folds is None:
        return f"{count:,} held-out run{'s' * (count != 1)}"
    return f"{count:,} runs in {validation.folds}-fold cross-validation"


def accuracy(name: str, validations: Sequence[Validation]) -> Finding:
    """How large the error is, whether the intervals hold, and whether a linear fit would do."""
    if not validations:
        detail = "No held-out runs were predicted. Run “mfgp-embed validate” on this fit, or fit with “--test”."
        return Finding("Accuracy", "unknown", "Accuracy is unmeasured", detail)
    validation = validations[0]
    scores = validation.scores.loc[name]
    runs, error, rmse, coverage = scores.loc[SURROGATE, ["runs", "error", "rmse", "coverage"]]
    detail = f"On {source(validation, name)}, the typical error (RMSE) is {rmse:.3g}"
    if math.isnan(error):
        return Finding("Accuracy", "unknown", "Cannot be judged", f"{detail}, but their values have no spread.")
    tone, headline = next((tone, words) for most, tone, words in _GRADES if error <= most)
    detail += f", which is {percent(error)} of their spread. The 95% intervals hold {coverage:.0%} of them"
    if stats.binom.cdf(round(coverage * runs), round(runs), 0.95) < _SIGNIFICANCE / 2:
        headline, detail = f"{headline}; overconfident", f"{detail}, so they are too narrow"
        tone = "caution" if tone == "good" else tone
    detail += "."
    if LINEAR in scores.index:
        words = _BESIDE_LINEAR[_compare(validation, name, LINEAR)]
        detail += f" A linear fit's error is {percent(scores.loc[LINEAR, 'error'])}: {words}."
    if runs < _FEW_RUNS:
        tone, detail = "caution" if tone == "good" else tone, f"{detail} So few runs make this a rough guide."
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
            sign = _compare(validation, name, EXPENSIVE_ONLY)
            if sign == 0:
                return Finding(topic, "caution", "No clear difference", f"{detail} That could be chance.")
            return Finding(topic, "good" if sign > 0 else "bad", "They helped" if sign > 0 else "They hurt", detail)
    detail = "“mfgp-embed validate” compares this fit with one to the expensive runs alone, given three or more."
    return Finding(topic, "unknown", "Whether they helped is unmeasured", detail)


def percent(share: float) -> str:
    """A share, with a decimal where it is small."""
    return "<0.1%" if 0 < share < 0.001 else f"{share:.1%}" if 0 < share < 0.0995 else f"{share:.0%}"


def _compare(validation: Validation, name: str, other: str) -> int:
    """1 if the surrogate's errors are clearly smaller than another fit's, -1 if clearly larger, and otherwise 0.

    The test is Wilcoxon's on the paired squared errors, which a few large ones cannot swamp. The RMSE must agree.
    """
    own, others = (_squared_errors(predictions_of(validation, name, fit)) for fit in (SURROGATE, other))
    gains = (others - own).to_numpy()
    if not gains.any():
        return 0
    better = gains.mean() > 0
    chance = stats.wilcoxon(gains, alternative="greater" if better else "less").pvalue
    return 0 if chance > _SIGNIFICANCE / 2 else 1 if better else -1


def _squared_errors(table: pd.DataFrame) -> pd.Series:
    return (table["mean"] - table["observed"]) ** 2


def _unused_levels(output: FittedOutput) -> Finding | None:
    if not (labels := output.notes.get("unused_levels")):
        return None
    names = " and ".join(f"“{label}”" for label in labels)
    headline = "They were left out" if len(labels) == output.model.num_levels - 1 else "Some were left out"
    detail = f"The runs of level {names} made the predictions worse. Check that the levels model the same thing."
    return Finding("Cheap runs", "bad", headline, detail)


def _chains(output: FittedOutput, method: str) -> Finding:
    topic, notes, (chains, draws) = "Chains", output.notes, output.draws.vectors.shape[:2]
    if method != "mcmc":
        detail = f"Method “{method}” keeps a single projection, so the bands leave out any doubt about the directions."
        return Finding(topic, "caution", "A point estimate, with no chains", detail)
    rhat, ess = notes["median_rhat"], notes["median_ess"]
    if rhat is None:
        return Finding(topic, "unknown", "Too short to check", f"Fit again with more draws than {draws}.")
    who = "The chains" if chains > 1 else "The halves of the one chain"
    detail = (
        f"For the median prediction, R-hat is {rhat:.2f} (at most {GOOD_RHAT} is good) and the {chains * draws:,} "
        f"draws are worth {ess:,.0f} independent ones (at least {GOOD_ESS:.0f} is good)."
    )
    if rhat > GOOD_RHAT:
        return Finding(topic, "bad", f"{who} disagree", f"{detail} Fit again with more warm-up and draws.")
    if ess < GOOD_ESS:
        return Finding(topic, "caution", f"{who} agree, but are short", f"{detail} Fit again with more draws.")
    if notes["max_rhat"] > 2 * GOOD_RHAT - 1:
        detail += f" The worst R-hat of any quantity is {notes['max_rhat']:.2f}, so other intervals are less sure."
    return Finding(topic, "good", f"{who} agree on the predictions", detail)


def _directions(output: FittedOutput, directions: Directions) -> Finding:
    shares, inputs = directions.shares["share"], output.model.input_dim
    count = len(shares)
    carry = "It carries" if count == 1 else "They carry"
    each = f" ({', '.join(map(percent, shares))})" if count > 1 else ""
    detail = f"{carry} {percent(shares.sum())} of the output's sensitivity to its inputs{each}."
    headline = f"{count} direction{'s' * (count != 1)} in {inputs:,} input{'s' * (inputs != 1)}"
    if output.model.embedding.plain:
        return Finding("Directions", "plain", "No embedding was fitted", f"Its gradient shows {headline}. {detail}")
    if shares.sum() < _CAPTURED:
        detail += " The rest is spread over other directions, so the plots below tell only part of the story."
    how = "The fit chose the number." if output.notes["dimensions"] else "The number was set, not chosen by this fit."
    return Finding("Directions", "plain", headline, f"{detail} {how}")


def _top_inputs(directions: Directions) -> Finding:
    activity = directions.activity["activity"]
    if not activity.sum() > 0.5:  # the scores sum to 1 unless the gradient is zero
        return Finding("Top inputs", "plain", "None", "The fit does not change with any input.")
    needed = int((activity.cumsum() < _CAPTURED).sum()) + 1
    top = activity.iloc[: min(_TOP_INPUTS, needed)]
    detail = f"Share of the activity: {', '.join(map(percent, top))}."
    if needed > len(top):
        detail += f" It takes {needed:,} of the {len(activity):,} inputs to reach {_CAPTURED:.0%}."
    return Finding("Top inputs", "plain", ", ".join(top.index), detail)
