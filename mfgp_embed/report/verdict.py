"""What a fit shows by itself, in the plain words that both the report and the command line use."""

from collections.abc import Iterator, Mapping

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.advice import advise
from mfgp_embed.analysis.sensitivity import Directions, describe_steep
from mfgp_embed.analysis.sobol import describe_ties
from mfgp_embed.calibration.findings import Finding, Tone, describe_range
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Place, describe_places
from mfgp_embed.report.rendering import counted, number, percent
from mfgp_embed.surrogate.convergence import of_parameters, of_predictions
from mfgp_embed.surrogate.findings import unused_levels
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput

_MOST_SUSPECTS, _MOST_LABELS, _TOP_INPUTS = 50, 12, 3
_CAPTURED, _NOTABLE = 0.9, 0.05
_WORTHWHILE = 0.8  # the share of the error that a cheap run may leave, and still be worth making
# A basis that leaves out more of the variance than this adds an error of a tenth of the spread by itself.
_MUCH_LEFT_OUT = 0.01


def of_design(fit: Fit) -> Iterator[Finding]:
    """Where the runs say little. These findings hold for all outputs."""
    region, data = fit.region, fit.data
    if spans := region.partly_covered(fit.top):
        ranges = ", and ".join(f"{data.input_names[k]} only from {describe_range(*ends)}" for k, *ends in spans)
        detail = f"They cover {ranges}. Elsewhere, how they differ from the cheap runs is a guess."
        yield Finding("Coverage", "caution", "The expensive runs lie in one part of the range", detail)
    if region.is_shell:
        detail = (
            "With this many inputs, the runs all lie at about one distance from the centre, and so do random test "
            "runs. Errors near the nominal design and at the corners can be larger than the scores say."
        )
        yield Finding("Coverage", "caution", "No run is near the centre of the design", detail)
    if region.ties:
        yield Finding("Tied inputs", "caution", "Some inputs cannot be ranked one by one", describe_ties(fit))
    for level, label in enumerate(data.labels):
        if names := data.schema.lacked(level):
            detail = "The effect of an input is learned from the levels that have it. Check that no column is misspelt."
            yield Finding("Lacking inputs", "plain", f"Level “{label}” lacks {listed(names)}", detail)


def advice(fit: Fit, output: FittedOutput) -> tuple[str, list[Finding]]:
    """Which runs would help an output most, and any finding on what a cheap run at a new design would gain."""
    if not output.varies:
        return "None: the output does not vary", []
    (level, gains), labels, findings = advise(fit, output), fit.data.labels, []
    if gains:
        each = ", ".join(f"{percent(left)} of itself with a run of level “{labels[k]}”" for k, left in gains.items())
        detail = f"The model expects the error there to fall to {each}. “predict --given” takes such runs."
        gain = "cut the error" if min(gains.values()) <= _WORTHWHILE else "gain little"
        findings.append(Finding("One more cheap run", "plain", f"At a new design, it would {gain}", detail))
    top = f" at level “{labels[-1]}”" * (fit.top > 0)
    if names := [fit.data.input_names[each.column] for each in fit.region.partly_covered(fit.top)]:
        return f"Runs{top} over the whole range of {' and '.join(names)}", findings
    if level is None:
        return f"Runs{top} with less noise, which is most of the error", findings
    which = f"More runs{top}" if level == fit.top else f"More cheap runs, at level “{labels[level]}”"
    return which + ", some near the centre" * fit.region.is_shell, findings


def of_output(fit: Fit, output: FittedOutput, places: Mapping[int, Place]) -> Iterator[Finding]:
    """The findings for one of `fit.described` that take no further predictions."""
    notes, unused = output.notes, unused_levels(output, fit.data.labels)
    if fit.settings.method != "mcmc":
        detail = "It keeps a single projection, so the bands leave out any doubt about the directions."
        yield Finding("Chains", "caution", "A point estimate, with no chains", detail)
    elif (settled := of_predictions(output)).passed is None:
        yield Finding("Chains", "unknown", *settled[1:])
    else:
        converged = of_parameters(output)
        yield Finding("Predictions", "good" if settled.passed else "bad", *settled[1:])
        yield Finding("Parameters", "good" if converged.passed else "caution", *converged[1:])
    if rows := notes["suspect_rows"]:
        where = f"row {listed(rows, _MOST_SUSPECTS)} of the runs, counting from 0"
        if places.keys() >= set(rows):
            where = describe_places([places[row] for row in rows], _MOST_SUSPECTS)
        detail = f"Far from what the others predict: {where}. Check them, or keep them with --noise-model gaussian."
        yield Finding("Suspect runs", "caution", counted(len(rows), "outlier"), detail)
    for reason, labels in unused:
        which = " and ".join(f"“{label}”" for label in labels)
        headline = f"The runs of level {which} {'all have one value' if reason == 'constant' else 'have no weight'}"
        yield Finding("Cheap runs", "bad", headline, "Check that the levels model the same thing.")
    yield from _kinds_of_data(fit, output)
    if not output.varies:
        detail = "Its runs show no change with the inputs, so neither inputs nor directions are ranked."
        yield Finding("Top inputs", "caution", "It does not vary", detail)
    elif output.name not in fit.data.curves:
        if fit.top:
            rho = output.rho_draws.mean((0, 1)).tolist()
            cut = " It was set to 0 above the runs that were left out." * bool(unused and 0 in rho)
            detail = f"Rho is {', '.join(map(number, rho))}.{cut} It is a level's mean slope on the one below."
            yield Finding("Link", "plain", notes["link"].capitalize(), detail)
        headline = "Simpler on other scales" if notes["scales"] else "As given"
        yield Finding("Scales", "plain", headline, " ".join([*notes["scales"], "Results are in your units."]))


def _kinds_of_data(fit: Fit, output: FittedOutput) -> Iterator[Finding]:
    """What the fit made of a curve, labels, standard errors and gradients."""
    notes, data = output.notes, fit.data.with_outputs(fit.columns[output.name])
    runs = counted(int(data.y.isfinite().any(1).sum()), "run")
    if data.curves:
        tone: Tone = "caution" if notes["left_out_share"] > _MUCH_LEFT_OUT else "plain"
        headline = f"{counted(notes['basis_size'], 'basis function')} for {counted(len(notes['columns']), 'column')}"
        detail = f"It leaves out {percent(notes['left_out_share'])} of the variance, which the intervals include."
        yield Finding("Basis", tone, headline, detail)
    elif output.varies:
        for name, scores in notes.get("label_scores", {}).items():
            unit = float(output.scaling.scale[-1])
            shown = [f"{unit * scores[label]:+.3g} for “{label}”" for label in sorted(scores, key=scores.get)]
            if len(shown) > _MOST_LABELS:
                shown[_MOST_LABELS // 2 : -_MOST_LABELS // 2] = ["..."]
            yield Finding("Labels", "plain", name, f"Their mean effects are {', '.join(shown)}.")
    if data.y_se is not None and (known := data.y_se.isfinite() & data.y.isfinite()).any():
        headline = f"Given for {int(known.any(1).sum()):,} of {runs}"
        yield Finding("Standard errors", "plain", headline, f"Their median is {data.y_se[known].median():.3g}.")
    if used := notes.get("gradients"):
        detail = f"The predictions rest on {counted(used['slopes'], 'slope')} along their leading directions."
        yield Finding("Gradients", "plain", f"Used from {used['runs']:,} of {runs}", detail)


def of_inputs(fit: Fit, output: FittedOutput, directions: Directions) -> Iterator[Finding]:
    """The directions and the inputs that matter to an output that varies."""
    shares = directions.shares["share"]
    headline = f"{counted(len(shares), 'direction')} in {counted(len(fit.data.input_names), 'input')}"
    sentences = [f"Shares of the output's sensitivity to its inputs: {', '.join(map(percent, shares))}."]
    if output.model.embedding.plain:
        sentences.append("No embedding was fitted, so these are the gradient's leading directions.")
    else:
        sentences.append("The fit chose the number." if output.notes["dimensions"] else "The number was set.")
    if shares.sum() < _CAPTURED:
        sentences.append("The rest is spread over other directions, which the plots leave out.")
    if steep := activity(fit, output).steep:
        sentences.append(describe_steep(steep))
    yield Finding("Directions", "plain", headline, " ".join(sentences))
    shares = directions.activity["activity"]
    if shares.sum() > 0.5:  # they sum to 1 unless the prediction is constant
        needed = int((shares.cumsum() < _CAPTURED).sum()) + 1
        top = shares.iloc[: min(_TOP_INPUTS, max(needed, int((shares > _NOTABLE).sum())))]
        detail = f"Shares of the variance that the inputs cause: {', '.join(map(percent, top))}."
        if needed > len(top):
            detail += f" It takes {needed:,} of the {len(shares):,} inputs to reach {_CAPTURED:.0%}."
        if tied := top.index.isin(fit.region.ties).any():
            detail += " The ranking is arbitrary, since the runs tie some of these inputs to others."
        yield Finding("Top inputs", "caution" if tied else "plain", ", ".join(top.index), detail)
