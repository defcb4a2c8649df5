"""Findings on the design: where the runs say little, and which runs to add."""

from collections.abc import Iterator

from mfgp_embed.analysis.advice import level_to_run
from mfgp_embed.analysis.sobol import describe_ties
from mfgp_embed.report.rendering import Finding
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput


def design_findings(fit: Fit) -> Iterator[Finding]:
    """Those that apply. They hold for all outputs."""
    region, names = fit.region, fit.data.input_names
    if spans := region.partly_covered(fit.top):
        ranges = ", and ".join(f"{names[k]} only from {lower:.4g} to {upper:.4g}" for k, lower, upper in spans)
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


def advice(fit: Fit, output: FittedOutput) -> str:
    """Which runs would help an output most."""
    top = f" at level “{fit.data.labels[-1]}”" * (fit.top > 0)
    if spans := fit.region.partly_covered(fit.top):
        return f"Runs{top} over the whole range of {' and '.join(fit.data.input_names[each.column] for each in spans)}"
    if not output.varies:
        return "None: the output does not vary"
    if (level := level_to_run(fit, output.name)) is None:
        return f"Runs{top} with less noise, which is most of the error"
    which = f"More runs{top}" if level == fit.top else f"More cheap runs, at level “{fit.data.labels[level]}”"
    return which + ", some near the centre" * fit.region.is_shell
