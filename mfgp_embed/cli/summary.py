"""What `fit` reports, in summary.json and on the screen."""

from collections.abc import Iterator
from pathlib import Path
from typing import TYPE_CHECKING, Any

import numpy as np

from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.data.names import listed
from mfgp_embed.data.places import describe_places
from mfgp_embed.data.schema import HeldOut
from mfgp_embed.tables import CheckedRuns

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

_MOST_LABELS_SHOWN = 12
_HEADINGS = {
    "dim": "dim",
    "rho": "rho",
    "median_rhat": "median R-hat",
    "max_rhat": "max R-hat",
    "median_ess": "median ESS",
    "min_ess": "min ESS",
}


def summarise(model: "MultiFidelityGP", runs: CheckedRuns, held_out: HeldOut | None) -> dict[str, Any]:
    """The model's own summary, with each output's failed and suspect runs and its scores on the held-out runs."""
    summary = model.summary()
    for name, entry in summary["outputs"].items():
        entry["failed_runs"] = sum(name in run.outputs for run in runs.failed)
        entry["suspect_runs"] = [dict(zip(("file", "row"), runs.places[k], strict=True)) for k in entry["suspect_rows"]]
    if held_out is not None:
        inputs, outputs, y_se = held_out
        mean, _, lower, upper = model.predict_interval(inputs, noise=True, y_se=y_se)
        for name, entry in summary["outputs"].items():
            own = outputs.columns.get_indexer(runs.curves.get(name, [name]))
            entry["test"] = score(*(values[:, own] for values in (outputs.to_numpy(), mean, lower, upper)))
    return summary


def score(truth: np.ndarray, mean: np.ndarray, lower: np.ndarray, upper: np.ndarray) -> dict[str, Any]:
    """Score (n,) or (n, P) predictions where `truth` is not NaN.

    The error is RMSE over the sd of the true values about each column's mean, or None if that is zero.
    """
    table = np.ma.masked_invalid(truth.reshape(len(truth), -1))
    known = ~np.isnan(truth)
    spread = float(np.sqrt(np.mean((table - table.mean(0)) ** 2))) if np.any(table.max(0) > table.min(0)) else None
    rmse = float(np.sqrt(np.mean((mean - truth)[known] ** 2)))
    return {
        "runs": int(np.count_nonzero(table.count(1))),
        "error": rmse / spread if spread else None,
        "rmse": rmse,
        "coverage": float(np.mean(((lower <= truth) & (truth <= upper))[known])),
    }


def print_summary(summary: dict[str, Any], runs: CheckedRuns, folder: Path, model: "MultiFidelityGP") -> None:
    """Print the runs per level, then each output's dimension, rho, diagnostics, findings and scores."""
    outputs = summary["outputs"]
    counts = ", ".join(f"{n:,} at level {level!r}" for level, n in zip(runs.levels, runs.count_runs(), strict=True))
    say(f"Inputs: {runs.inputs.shape[1]}. Runs: {counts}." + (f" Failed runs: {len(runs.failed)}." * bool(runs.failed)))
    say()
    keys = [key for key in _HEADINGS if any(entry[key] not in (None, []) for entry in outputs.values())]
    rows = [[name, *(entry[key] for key in keys)] for name, entry in outputs.items()]
    say_table(["output", *(_HEADINGS[key] for key in keys)], rows)
    say()
    for name, entry in outputs.items():
        say(f"{name}:")
        for line in [*_findings(model, name, entry), *_kinds(runs, name, entry)]:
            say(f"  {line}")
        say()
    for name, entry in outputs.items():
        if test := entry.get("test"):
            error = "undefined (the test values are all equal)" if test["error"] is None else f"{test['error']:.3g}"
            say(
                f"Test of {name} on {test['runs']:,} runs: error {error}, RMSE {test['rmse']:.4g}, "
                f"coverage {test['coverage']:.2f} of the 95% interval."
            )
    say(f"Saved in {folder}")


def _kinds(runs: CheckedRuns, name: str, entry: dict[str, Any]) -> Iterator[str]:
    """What the fit made of a curve, standard errors, gradients and labels."""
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
        shown = [f"{label} {scores[label]:.2f}" for label in sorted(scores, key=scores.get)]
        if len(shown) > _MOST_LABELS_SHOWN:
            shown[_MOST_LABELS_SHOWN // 2 : -_MOST_LABELS_SHOWN // 2] = ["..."]
        yield f"Labels of {labelled}, which act alike where their scores are near: {', '.join(shown)}."


def _findings(model: "MultiFidelityGP", name: str, entry: dict[str, Any]) -> Iterator[str]:
    from mfgp_embed.surrogate.convergence import of_parameters, of_predictions

    output = next(each for each in model.fit_.described if each.name == name)
    if model.method == "mcmc":
        for topic, judged in (("Predictions", of_predictions(output)), ("Parameters", of_parameters(output))):
            yield f"{topic}: {judged.headline.lower()}. {judged.detail}"
    if len(model.levels_) > 1:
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
