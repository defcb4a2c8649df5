"""Findings on what the runs held besides numbers for the inputs and one value: what was used, and what it showed."""

from collections.abc import Iterator, Sequence

import numpy as np

from mfgp_embed.report.label_effects import MOST_LABELS, TOP_LABELLED, labelled_inputs, likeness
from mfgp_embed.report.rendering import Finding, percent
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData

_MOST_NAMED = 6
# A basis that leaves out more of the variance than this adds an error of a tenth of the spread by itself.
_MUCH_LEFT_OUT = 0.01


def evidence(fit: Fit, output: FittedOutput) -> Iterator[Finding]:
    """Those that apply to a scalar output or a whole curve."""
    data = fit.data
    own = data.with_outputs(fit.columns[output.name])
    if output.name in data.curves:
        yield _basis(output)
    if output.varies and (names := labelled_inputs(fit, output)):
        yield _labels(fit, output, names)
    if data.lacks is not None:
        yield _lacking(data)
    if own.y_se is not None and own.y_se.isfinite().any():
        yield _standard_errors(own, output)
    if "gradients" in output.notes:
        yield _gradients(own, output)


def _basis(output: FittedOutput) -> Finding:
    size, left_out, columns = (output.notes[key] for key in ("basis_size", "left_out_share", "columns"))
    headline = f"{size} basis function{'s' * (size != 1)} for {len(columns):,} columns"
    detail = f"The basis leaves out {percent(left_out)} of the top level's variance, which the intervals include."
    return Finding("Basis", "caution" if left_out > _MUCH_LEFT_OUT else "plain", headline, detail)


def _labels(fit: Fit, output: FittedOutput, names: list[str]) -> Finding:
    sentences = []
    for name in names[:TOP_LABELLED]:
        found = likeness(fit, output, name)
        pairs = np.transpose(np.triu_indices(len(found.labels), 1))
        pairs = pairs[found.differences[*pairs.T].argsort(kind="stable")]
        nearest, farthest = (
            f"“{found.labels[a]}” and “{found.labels[b]}” ({percent(found.differences[a, b])})"
            for a, b in pairs[[0, -1]]
        )
        among = f", among the {MOST_LABELS} most common labels" * (len(fit.data.categories[name]) > MOST_LABELS)
        sentences.append(
            f"In {name}{among}, the most alike are {nearest}, and the least {farthest}."
            if len(pairs) > 1
            else f"In {name}, there are {nearest}."
        )
    headline = _named([f"{name} ({len(fit.data.categories[name]):,} labels)" for name in names])
    meaning = "Percentages are the typical change from one label to the other, over the spread of the predictions."
    return Finding("Labels", "plain", headline, " ".join([*sentences, meaning]))


def _lacking(data: TrainingData) -> Finding:
    lacking = data.schema.lacking.items()
    headline = "; ".join(f"level “{data.labels[level]}” lacks {_named(names)}" for level, names in lacking if names)
    detail = "The effect of an input is learned from the levels that have it. Check that no column is misspelt."
    return Finding("Lacking inputs", "plain", headline[0].upper() + headline[1:], detail)


def _standard_errors(data: TrainingData, output: FittedOutput) -> Finding:
    assert data.y_se is not None
    se = data.y_se.where(data.y.isfinite(), np.nan)
    given = se.isfinite().any(1)
    level = int(data.levels[given].max())
    own = se[data.levels == level]
    largest = own.nan_to_num().max()
    typical = float(largest * (own / largest).square().nanmean().sqrt().nan_to_num())
    where = f" at level “{data.labels[level]}”" * (len(data.labels) > 1)
    detail = f"Their root mean square{where} is {typical:.3g}."
    if not data.curves:
        detail += f" With the noise that the fit finds besides, it is {output.noise_sd_draws[..., level].mean():.3g}."
    return Finding("Standard errors", "plain", f"Given for {_share_of_runs(int(given.sum()), data)}", detail)


def _gradients(data: TrainingData, output: FittedOutput) -> Finding:
    assert data.gradients is not None
    used, known = output.notes["gradients"], data.gradients[:, 0].isfinite()
    detail = (
        f"They cover {int(known.any(0).sum()):,} of the {known.shape[1]:,} inputs. The predictions rest on "
        f"{used['slopes']:,} slopes along their leading directions, out of {int(known.sum()):,} partial derivatives."
    )
    if noise := [each for each in used["noise"] if each is not None]:
        detail += f" Their learned noise is {noise[-1]:.2g}, with the inputs and the output standardised."
    return Finding("Gradients", "plain", f"Used from {_share_of_runs(used['runs'], data)}", detail)


def _share_of_runs(count: int, data: TrainingData) -> str:
    total = int(data.y.isfinite().any(1).sum())
    return f"all {total:,} runs" if count == total else f"{count:,} of the {total:,} runs"


def _named(names: Sequence[str]) -> str:
    return ", ".join(names[:_MOST_NAMED]) + f" and {len(names) - _MOST_NAMED:,} more" * (len(names) > _MOST_NAMED)
