"""What `fit` reports, in summary.json and on the screen."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import describe_places
from mfgp_embed.tables import CheckedRuns

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP
    from mfgp_embed.surrogate.fit import Fit
    from mfgp_embed.surrogate.output import FittedOutput

_MOST_LABELS_SHOWN = 12
_HEADINGS = {
    "dim": "dim",
    "rho": "rho",
    "median_rhat": "median R-hat",
    "max_rhat": "max R-hat",
    "median_ess": "median ESS",
    "min_ess": "min ESS",
}


def summarise(model: "MultiFidelityGP", runs: CheckedRuns) -> dict[str, Any]:
    """The model's own summary, with each output's failed and suspect runs."""
    summary = model.summary()
    for name, entry in summary["outputs"].items():
        entry["failed_runs"] = sum(name in run.outputs for run in runs.failed)
        entry["suspect_runs"] = [dict(zip(("file", "row"), runs.places[k], strict=True)) for k in entry["suspect_rows"]]
    return summary


def print_summary(summary: dict[str, Any], runs: CheckedRuns, folder: Path, model: "MultiFidelityGP") -> None:
    """Print the runs per level, then each output's dimension, rho, diagnostics and findings."""
    from mfgp_embed.report.design import design_findings

    outputs = summary["outputs"]
    counts = ", ".join(f"{n:,} at level {level!r}" for level, n in zip(runs.levels, runs.count_runs(), strict=True))
    say(f"Inputs: {runs.inputs.shape[1]}. Runs: {counts}." + (f" Failed runs: {len(runs.failed)}." * bool(runs.failed)))
    say()
    keys = [key for key in _HEADINGS if any(entry[key] not in (None, []) for entry in outputs.values())]
    rows = [[name, *(entry[key] for key in keys)] for name, entry in outputs.items()]
    say_table(["output", *(_HEADINGS[key] for key in keys)], rows)
    say()
    for output, (name, entry) in zip(model.fit_.described, outputs.items(), strict=True):
        say(f"{name}:")
        unit = float(output.scaling.scale[-1])
        for line in [*_findings(model.fit_, output, entry), *_kinds(runs, name, entry, unit)]:
            say(f"  {line}")
        say()
    for finding in design_findings(model.fit_):
        say(f"{finding.headline}. {finding.detail}")
    say(f"Saved in {folder}")


def _kinds(runs: CheckedRuns, name: str, entry: dict[str, Any], unit: float) -> Iterator[str]:
    """What the fit made of a curve, standard errors, gradients and labels, whose scores are in this `unit`."""
    if name in runs.curves:
        yield (
            f"Curve: {len(runs.curves[name]):,} points, on a basis of size {entry['basis_size']} that leaves out "
            f"{100 * entry['left_out_share']:.2g}% of the variance."
        )
    if runs.y_se is not None and (count := runs.y_se[runs.curves.get(name, [name])].notna().any(axis=1).sum()):
        yield f"Standard errors: known in {count:,} runs."
    if used := entry.get("gradients"):
        yield f"Gradients: those of {used['runs']:,} runs are used."
    for labelled, scores in entry.get("label_scores", {}).items():
        shown = [f"{label} {unit * scores[label]:+.3g}" for label in sorted(scores, key=scores.get)]
        if len(shown) > _MOST_LABELS_SHOWN:
            shown[_MOST_LABELS_SHOWN // 2 : -_MOST_LABELS_SHOWN // 2] = ["..."]
        yield f"Labels of {labelled}, by their mean effect: {', '.join(shown)}."


def _findings(fit: "Fit", output: "FittedOutput", entry: dict[str, Any]) -> Iterator[str]:
    from mfgp_embed.surrogate.convergence import of_parameters, of_predictions

    if fit.settings.method == "mcmc":
        for topic, judged in (("Predictions", of_predictions(output)), ("Parameters", of_parameters(output))):
            yield f"{topic}: {judged.headline.lower()}. {judged.detail}"
    if fit.top:
        yield f"Link between levels: {entry['link']}."
    if entry["unused_levels"]:
        yield f"Levels with no weight: {listed(entry['unused_levels'])}."
    if output.varies:
        yield f"Scales: {' '.join(entry['scales']) or 'as given.'}"
    else:
        yield "It does not vary, so its directions mean nothing."
    if suspects := entry["suspect_runs"]:
        where = describe_places((run["file"], run["row"]) for run in suspects)
        yield f"Suspect runs, treated as outliers: {where}. Check them, or keep them with --noise-model gaussian."
