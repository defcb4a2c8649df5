"""What a fit amounts to, in plain words."""

import math
from collections.abc import Mapping, Sequence

import pandas as pd
from scipy import stats

from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, LINEAR, SURROGATE, Validation, predictions_of
from mfgp_embed.analysis.sensitivity import Directions
from mfgp_embed.report.rendering import Finding, Tone, percent
from mfgp_embed.surrogate.convergence import of_parameters, of_predictions
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.findings import unused_levels
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.tables.levels import Label
from mfgp_embed.tables.names import listed
from mfgp_embed.tables.places import Place, describe_places

# Errors, as shares of the spread, up to which each word holds. An error of 1 is no better than the mean.
_GRADES: list[tuple[float, Tone, str]] = [
    (0.1, "good", "Accurate"),
    (0.3, "good", "Fairly accurate"),
    (0.7, "caution", "Rough: it has the trend, not the detail"),
    (1.0, "bad", "Poor: little better than the average"),
    (math.inf, "bad", "No better than the average"),
]
_BESIDE_LINEAR = {1: "clearly worse", 0: "the difference could be chance", -1: "clearly better"}
_UNUSED = {
    "constant": "The runs of level {} all have one value.",
    "no weight": "The runs of level {} have no weight in the predictions above, since rho is near zero.",
    "dropped": "The runs of level {} made the predictions worse.",
}
_FEW_RUNS = 10
_MOST_SUSPECTS = 50
_SIGNIFICANCE = 0.05
_TOP_INPUTS = 3
_CAPTURED = 0.9


def verdict(
    model: MultiFidelityGP,
    output: FittedOutput,
    directions: Directions,
    validations: Sequence[Validation],
    places: Mapping[int, Place],
) -> list[Finding]:
    """The findings for one output. The first of `validations` is the one to judge accuracy by."""
    method, count = model._state.settings.method, output.model.num_levels
    findings = [
        accuracy(output.name, validations),
        *_chains(output, method),
        _suspect_runs(output, places),
        _unused_levels(output, model.levels_) or cheap_runs(output.name, count, validations),
        _link(output) if count > 1 else None,
    ]
    if output.varies:
        findings += [_scales(output), _directions(output, directions), _top_inputs(directions)]
    else:
        detail = "Its runs show no change with the inputs, so neither inputs nor directions are ranked."
        findings.append(Finding("Top inputs", "caution", "None: the output does not vary", detail))
    return [finding for finding in findings if finding]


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


def _unused_levels(output: FittedOutput, labels: Sequence[Label]) -> Finding | None:
    if not (by_reason := unused_levels(output, labels)):
        return None
    who = "They" if len(output.notes["unused_levels"]) == len(labels) - 1 else "Some"
    what = "have no weight" if "no weight" in dict(by_reason) else "were left out"
    details = (_UNUSED[reason].format(" and ".join(f"“{label}”" for label in own)) for reason, own in by_reason)
    return Finding(
        "Cheap runs", "bad", f"{who} {what}", f"{' '.join(details)} Check that the levels model the same thing."
    )


def _chains(output: FittedOutput, method: str) -> list[Finding]:
    if method != "mcmc":
        detail = f"Method “{method}” keeps a single projection, so the bands leave out any doubt about the directions."
        return [Finding("Chains", "caution", "A point estimate, with no chains", detail)]
    predictions, parameters = of_predictions(output), of_parameters(output)
    if predictions.passed is None:
        return [Finding("Chains", "unknown", *predictions[1:])]
    return [
        Finding("Predictions", "good" if predictions.passed else "bad", *predictions[1:]),
        Finding("Parameters", "good" if parameters.passed else "caution", *parameters[1:]),
    ]


def _suspect_runs(output: FittedOutput, places: Mapping[int, Place]) -> Finding | None:
    if not (rows := output.notes["suspect_rows"]):
        return None
    if all(row in places for row in rows):
        where = describe_places([places[row] for row in rows], _MOST_SUSPECTS)
    else:
        where = f"row {listed(rows, _MOST_SUSPECTS)} of the runs, counting from 0"
    headline = "1 run is treated as an outlier" if len(rows) == 1 else f"{len(rows):,} runs are treated as outliers"
    detail = f"Far from what the other runs predict, and given next to no weight: {where}. Check the solver there."
    return Finding("Suspect runs", "caution", headline, detail)


def _link(output: FittedOutput) -> Finding:
    if output.notes["link"] == "nonlinear":
        return Finding("Link", "plain", "Nonlinear", "A level is a smooth function of the one below and of the inputs.")
    where = "" if output.model.output(output.values).is_affine else " on the output's learned scale"
    return Finding("Link", "plain", "Linear", f"A level is a multiple of the one below{where}, plus a correction.")


def _scales(output: FittedOutput) -> Finding:
    if sentences := output.notes["scales"]:
        return Finding(
            "Scales", "plain", "Simpler on other scales", f"{' '.join(sentences)} Results are in your units."
        )
    if all(each(output.values).is_affine for each in (output.model.inputs, output.model.output)):
        return Finding("Scales", "plain", "As given", "This fit transforms neither the inputs nor the output.")
    return Finding("Scales", "plain", "As given", "No power of the output, or of an input that matters, stood out.")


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
