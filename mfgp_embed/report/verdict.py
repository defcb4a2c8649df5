"""What a fit amounts to, in plain words."""

from collections.abc import Mapping, Sequence

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.scores import Validation
from mfgp_embed.analysis.sensitivity import Directions, describe_steep
from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Place, describe_places
from mfgp_embed.report.accuracy import accuracy, cheap_run_at_a_design, cheap_runs
from mfgp_embed.report.evidence import evidence
from mfgp_embed.report.rendering import Finding, percent
from mfgp_embed.surrogate.convergence import of_parameters, of_predictions
from mfgp_embed.surrogate.findings import unused_levels
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput

_UNUSED = {
    "constant": "The runs of level {} all have one value.",
    "no weight": "The runs of level {} have no weight in the predictions of the top level.",
}
_MOST_SUSPECTS = 50
_TOP_INPUTS = 3
_CAPTURED, _NOTABLE = 0.9, 0.05


def verdict(
    fit: Fit,
    output: FittedOutput,
    directions: Directions,
    validations: Sequence[Validation],
    places: Mapping[int, Place],
) -> list[Finding]:
    """The findings for one output. The first of `validations` is the one to judge accuracy by."""
    method, count = fit.settings.method, output.model.num_levels
    is_curve = output.name in fit.data.curves
    findings = [
        accuracy(output.name, validations, has_draws=len(output.kept) > 1),
        *_chains(output, method),
        _suspect_runs(output, places),
        _unused_levels(output, fit.data.labels) or cheap_runs(output.name, count, validations),
        cheap_run_at_a_design(fit, output),
        *evidence(fit, output),
        _link(output) if count > 1 and not is_curve else None,
    ]
    if output.varies:
        findings += [None if is_curve else _scales(output), _directions(fit, output, directions)]
        findings.append(_top_inputs(directions, fit.region.ties))
    else:
        detail = "Its runs show no change with the inputs, so neither inputs nor directions are ranked."
        findings.append(Finding("Top inputs", "caution", "None: the output does not vary", detail))
    return [finding for finding in findings if finding]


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
    detail = f"Far from what the other runs predict, so they do not bend the fit elsewhere: {where}. Check them."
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


def _directions(fit: Fit, output: FittedOutput, directions: Directions) -> Finding:
    shares, inputs = directions.shares["share"], output.model.input_dim
    count = len(shares)
    carry = "It carries" if count == 1 else "They carry"
    each = f" ({', '.join(map(percent, shares))})" if count > 1 else ""
    detail = f"{carry} {percent(shares.sum())} of the output's sensitivity to its inputs{each}."
    headline = f"{count} direction{'s' * (count != 1)} in {inputs:,} input{'s' * (inputs != 1)}"
    if steep := activity(fit, output).steep:
        detail += f" {describe_steep(steep)}"
    if output.model.embedding.plain:
        return Finding("Directions", "plain", "No embedding was fitted", f"Its gradient shows {headline}. {detail}")
    if shares.sum() < _CAPTURED:
        detail += " The rest is spread over other directions, so the plots below tell only part of the story."
    how = "The fit chose the number." if output.notes["dimensions"] else "The number was set, not chosen by this fit."
    return Finding("Directions", "plain", headline, f"{detail} {how}")


def _top_inputs(directions: Directions, ties: list[str]) -> Finding:
    shares = directions.activity["activity"]
    if not shares.sum() > 0.5:  # they sum to 1 unless the prediction is constant
        return Finding("Top inputs", "plain", "None", "The fit does not change with any input.")
    needed = int((shares.cumsum() < _CAPTURED).sum()) + 1
    top = shares.iloc[: min(_TOP_INPUTS, max(needed, int((shares > _NOTABLE).sum())))]
    detail = f"Shares of the variance that the inputs cause: {', '.join(map(percent, top))}."
    if needed > len(top):
        detail += f" It takes {needed:,} of the {len(shares):,} inputs to reach {_CAPTURED:.0%}."
    if tied := top.index.isin(ties).any():
        detail += " The ranking is arbitrary, since the runs tie some of these inputs to others."
    return Finding("Top inputs", "caution" if tied else "plain", ", ".join(top.index), detail)
