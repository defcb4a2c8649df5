"""What a fit warns of: the runs before it begins, and its findings and chains when it ends."""

from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.errors import ApproximationWarning, ConvergenceWarning, DataWarning, warn
from mfgp_embed.gp.blocks import BLOCK_ROWS, EXACT_ROWS
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.convergence import of_predictions, rhat_and_ess
from mfgp_embed.surrogate.findings import unused_levels
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import FEWEST_RUNS, plateau_levels
from mfgp_embed.surrogate.training_data import TrainingData


class SuspectRunsWarning(DataWarning):
    """Some runs were treated as outliers. The command line names them by file and row instead."""


def about_runs(data: TrainingData, output: int) -> None:
    """Warn about an output that has at least one value."""
    subject, runs = f"The output {data.output_names[output]!r}", data.runs(output, data.rows_of(output))
    for label, count in zip(data.labels, runs.counts(len(data.labels)), strict=True):
        if not count:
            warn(f"{subject} has no run at level {label!r}, so predictions there rest on the prior.")
    if len(runs) < FEWEST_RUNS:
        warn(
            f"{subject} has a value in only {len(runs)} of the runs: too few to show how far it varies, so even wide "
            "intervals may be too narrow. Add runs, at any level."
        )
    if plateau_levels(runs):
        warn(
            f"{subject} has exactly its least or greatest value in many runs, as if it were cut off there. Only the "
            "others show how it varies, so its intervals are rough. Fit the quantity before the cut if you can, or "
            "leave those values empty if the runs failed."
        )
    if len(runs) > EXACT_ROWS:
        warn(
            f"{subject} has {len(runs):,} runs. Above {EXACT_ROWS:,}, sampling treats blocks of about {BLOCK_ROWS} "
            "runs as independent. Predictions still condition on every run exactly.",
            ApproximationWarning,
        )


def about_sampling(output: FittedOutput, settings: ModelSettings, labels: list[Label]) -> None:
    """Warn about an output's posterior and chains."""
    subject, notes = f"Output {output.name!r}:", output.notes
    if unused := dict(unused_levels(output, labels)).get("no weight"):
        warn(
            f"{subject} the runs of level {' and '.join(map(repr, unused))} have no weight in the predictions of the "
            "top level. Check that the levels model the same thing."
        )
    if rows := notes["suspect_rows"]:
        warn(
            f"{subject} these rows (counting from 0) lie far from what the other runs predict, and are treated as "
            f"outliers: {listed(rows)}. Check them, or keep them with noise_model='gaussian'.",
            SuspectRunsWarning,
        )
    thorough, longer = settings.effort == "thorough", "effort='thorough'"
    if thorough or settings.draws != "auto":
        longer = f"warmup above {notes['warmup']} and draws above {output.draws.vectors.shape[1]}"
    (settled, headline, detail), rhat, ess = of_predictions(output, longer), notes["median_rhat"], notes["median_ess"]
    if not settled:
        warn(f"{subject} the predictions are {headline.lower()}. {detail}", ConvergenceWarning)
    elif thorough and (rhat > GOOD_RHAT or ess < GOOD_ESS):
        detail = f"for the median one, {rhat_and_ess(rhat, ess)}. Fit again with {longer}."
        warn(f"{subject} the predictions have settled, but {detail}", ConvergenceWarning)
