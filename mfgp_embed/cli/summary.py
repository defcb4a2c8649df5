"""What `fit` reports, in summary.json and on the screen."""

from collections.abc import Iterable
from typing import Any

from mfgp_embed.calibration.findings import Finding
from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.report import verdict
from mfgp_embed.surrogate.fit import Fit

_HEADINGS = {"dim": "dim", "rho": "rho", "median_rhat": "median R-hat", "max_rhat": "max R-hat"}
_HEADINGS |= {"median_ess": "median ESS", "min_ess": "min ESS"}


def summarise(fit: Fit, runs: CheckedRuns) -> dict[str, Any]:
    """The fit's own summary, with each output's failed and suspect runs."""
    summary = fit.summary()
    for name, entry in summary["outputs"].items():
        entry["failed_runs"] = sum(name in run.outputs for run in runs.failed)
        entry["suspect_runs"] = [dict(zip(("file", "row"), runs.places[k], strict=True)) for k in entry["suspect_rows"]]
    return summary


def print_summary(fit: Fit, runs: CheckedRuns, outputs: dict[str, Any]) -> None:
    """Print the runs per level, a table of the summary's `outputs`, and the report's findings on the fit."""
    if fit.top:
        say(f"Levels, from the cheapest to the top: {', '.join(map(repr, runs.levels))}.")
    counts = ", ".join(f"{n:,} at level {level!r}" for level, n in zip(runs.levels, runs.count_runs(), strict=True))
    say(f"Inputs: {runs.inputs.shape[1]}. Runs: {counts}." + (f" Failed runs: {len(runs.failed)}." * bool(runs.failed)))
    say()
    keys = [key for key in _HEADINGS if any(entry[key] not in (None, []) for entry in outputs.values())]
    say_table(
        ["output", *(_HEADINGS[key] for key in keys)], ([name, *map(own.get, keys)] for name, own in outputs.items())
    )
    for output in fit.described:
        say()
        say(f"{output.name}:")
        _say_findings(verdict.of_output(fit, output, dict(enumerate(runs.places))), "  ")
    say()
    _say_findings(verdict.of_design(fit))


def _say_findings(findings: Iterable[Finding], indent: str = "") -> None:
    for topic, _, headline, detail in findings:
        say(f"{indent}{topic}: {headline}. {detail}")
