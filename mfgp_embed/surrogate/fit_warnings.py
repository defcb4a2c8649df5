"""What a fit warns of: the runs before it begins, and its findings and chains when it ends."""

from collections.abc import Iterator

from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.errors import ApproximationWarning, ConvergenceWarning, DataWarning, MfgpWarning
from mfgp_embed.gp.blocks import BLOCK_ROWS, EXACT_ROWS
from mfgp_embed.inference.diagnostics import GOOD_ESS, GOOD_RHAT, SETTLED
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.findings import unused_levels
from mfgp_embed.surrogate.gradients import usable_gradients
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.scaling import FEWEST_RUNS, constant_levels
from mfgp_embed.surrogate.training_data import TrainingData


def about_runs(data: TrainingData, output: int) -> Iterator[MfgpWarning]:
    """Warnings about an output that has at least one value."""
    name, runs = data.output_names[output], data.runs(output, data.rows_of(output))
    for label, count in zip(data.labels, runs.counts(len(data.labels)), strict=True):
        if not count:
            yield DataWarning(
                f"The output {name!r} has no run at level {label!r}, so predictions there rest on the prior."
            )
    if len(runs) > 1 and runs.y.min() == runs.y.max():
        yield DataWarning(f"The output {name!r} is constant, so its directions mean nothing.")
    elif len(runs) < FEWEST_RUNS:
        yield DataWarning(
            f"The output {name!r} has a value in only {len(runs)} of the runs: too few to show how far it varies, so "
            "even wide intervals may be too narrow. Add runs, at any level."
        )
    if runs.y.min() < runs.y.max():
        for level in constant_levels(runs.y, runs.levels, len(data.labels)):
            yield DataWarning(
                f"The output {name!r} is {float(runs.y[runs.levels == level][0]):g} in every run of level "
                f"{data.labels[level]!r}, so that level says nothing about the inputs. "
                "Check that it computes this output."
            )
    yield from _about_gradients(data, output)
    if len(runs) > EXACT_ROWS:
        yield ApproximationWarning(
            f"The output {name!r} has {len(runs):,} runs. Above {EXACT_ROWS:,}, sampling treats blocks of about "
            f"{BLOCK_ROWS} runs as independent. Predictions still condition on every run exactly."
        )


def _about_gradients(data: TrainingData, output: int) -> Iterator[MfgpWarning]:
    for level, column, factor in usable_gradients(data, output, data.rows_of(output))[1]:
        where = f" at level {data.labels[level]!r}" * (len(data.labels) > 1)
        which = "gradients" if column is None else f"derivatives in {data.input_names[column]!r}"
        yield DataWarning(
            f"The {which} of {data.output_names[output]!r}{where} contradict its values, which change by {factor:.3g} "
            f"times what they imply. The fit leaves them out. Check their {'sign' if factor < 0 else 'unit'}."
        )


def about_sampling(output: FittedOutput, settings: ModelSettings, labels: list[Label]) -> Iterator[MfgpWarning]:
    """Warnings about an output's posterior and chains."""
    for reason, unused in unused_levels(output, labels):
        if reason != "constant":  # which `about_runs` has said
            yield DataWarning(
                f"Output {output.name!r}: the runs of level {' and '.join(map(repr, unused))} have no weight in the "
                f"predictions of the top level. Check that the levels model the same thing."
            )
    if rows := output.notes["suspect_rows"]:
        yield SuspectRunsWarning(output.name, rows)
    if fault := _chain_fault(output, settings):
        yield ConvergenceWarning(f"Output {output.name!r}: {fault}")


class SuspectRunsWarning(DataWarning):
    """Some runs were treated as outliers. The command line names them by file and row instead."""

    def __init__(self, output: str, rows: list[int]) -> None:
        super().__init__(output, rows)

    def __str__(self) -> str:
        return (
            f"Output {self.args[0]!r}: these rows (counting from 0) lie far from what the other runs predict, and are "
            f"treated as outliers: {listed(self.args[1])}. Check them, or keep them with noise_model='gaussian'."
        )


def _chain_fault(output: FittedOutput, settings: ModelSettings) -> str | None:
    notes, draws = output.notes, output.draws.vectors.shape[1]
    longer = f"Raise warmup above {notes['warmup']} and draws above {draws}"
    if settings.effort != "thorough" and settings.draws == "auto":
        longer = "Use effort='thorough'"
    if notes["predictions_settled"] is None:
        return f"{draws} draws are too few to check the chains. Set draws to 'auto'."
    if notes["prediction_error"] is None:
        return f"a chain never moved, so its draws are no sample of the posterior. {longer}."
    if not notes["predictions_settled"]:
        return (
            f"the predictions have not settled: their Monte Carlo error is {notes['prediction_error']:.2f} of their "
            f"standard deviation ({SETTLED} or less is good). {longer}."
        )
    if settings.effort == "thorough" and (notes["median_rhat"] > GOOD_RHAT or notes["median_ess"] < GOOD_ESS):
        return (
            f"the predictions have settled, but their median R-hat is {notes['median_rhat']:.2f} ({GOOD_RHAT} or less "
            f"is good) and their effective sample size {notes['median_ess']:.0f} ({GOOD_ESS:.0f} or more). {longer}."
        )
    return None
