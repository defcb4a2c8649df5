"""`mfgp-embed fit`: from a table of runs to a folder that holds the model."""

import warnings
from pathlib import Path
from typing import Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import CHECKPOINT, claimed, load_model
from mfgp_embed.cli.messages import say, tell, without_table_warnings
from mfgp_embed.cli.report import refresh_report
from mfgp_embed.cli.saving import locked
from mfgp_embed.errors import MfgpWarning
from mfgp_embed.files import write_atomically

_INTERRUPTED = 130  # as shells report SIGINT
_SPARE_CHECKPOINT = "checkpoint.replaced.safetensors"
_HOW_TO_RESUME = "Run the same command with --resume to go on from the last checkpoint."


@with_flags(FitSettings, argument="runs")
def fit(**flags: Any) -> None:
    """Fit a model to a table of runs, and save it in a folder."""
    fit_and_save(FitSettings.check(flags))


def fit_and_save(settings: FitSettings) -> None:
    """Do the fit that `settings` describe, save it and print its summary."""
    try:
        _fit_and_save(settings)
    except KeyboardInterrupt:
        tell(f"Interrupted. {_HOW_TO_RESUME}")
        raise typer.Exit(_INTERRUPTED) from None


def _fit_and_save(settings: FitSettings) -> None:
    from mfgp_embed.cli.logarithms import check_logarithms
    from mfgp_embed.cli.results import Results, save_results
    from mfgp_embed.cli.summary import print_summary, summarise
    from mfgp_embed.data.kinds import check_kinds
    from mfgp_embed.tables.held_out import read_test_runs

    # Whatever the user may have got wrong is tried before torch is imported, and long before sampling.
    runs = settings.read_runs()
    check_kinds(
        settings,
        labels=bool(runs.categories),
        lacking=bool(runs.lacking),
        errors=runs.y_se is not None,
        gradients=runs.gradients is not None,
        curves=bool(runs.curves),
    )
    settings = check_logarithms(settings, runs)
    held_out = None
    if settings.test:
        held_out = read_test_runs(
            settings.test, runs.schema, runs.fidelity, settings.failed_value, **settings.table_format
        )
    checkpoint = settings.out / CHECKPOINT
    with claimed(settings.out), locked(settings.out), without_table_warnings():
        _look_for_checkpoint(settings.out, settings.resume)
        earlier = load_model(settings.warm_start, settings.device) if settings.warm_start else None
        from mfgp_embed.surrogate.estimator import MultiFidelityGP
        from mfgp_embed.surrogate.fit_warnings import SuspectRunsWarning

        warnings.simplefilter("ignore", SuspectRunsWarning)  # the summary names them by file and row
        model = MultiFidelityGP.from_settings(settings, fidelity_order=runs.levels)
        try:
            model.fit(
                runs.inputs,
                runs.outputs,
                fidelity=runs.labels,
                checkpoint=checkpoint,
                resume=settings.resume,
                start_from=earlier,
                **runs.extras,
            )
            summary = summarise(model, runs, held_out)
            save_results(Results(settings, model, summary, held_out))
        except OSError as error:
            if checkpoint.exists():
                error.add_note(_HOW_TO_RESUME)
            raise
        for name in (CHECKPOINT, _SPARE_CHECKPOINT):
            (settings.out / name).unlink(missing_ok=True)
        if len(runs.levels) > 1:
            say(f"Levels, from the cheapest to the top: {', '.join(map(repr, runs.levels))}.")
        print_summary(summary, runs, settings.out, model)
        refresh_report(model, settings.out, held_out)


def _look_for_checkpoint(folder: Path, resume: bool) -> None:
    """Warn if `resume` and the folder disagree. A forgotten flag must not cost the hours in a checkpoint."""
    if (folder / CHECKPOINT).exists() == resume:
        return
    if resume:
        fault = "holds no checkpoint, so the fit starts from the beginning."
    else:
        write_atomically(folder / _SPARE_CHECKPOINT, (folder / CHECKPOINT).read_bytes())
        fault = (
            "holds an unfinished fit, which this one replaces. To finish that one instead, stop this one, "
            f"rename {_SPARE_CHECKPOINT} to {CHECKPOINT}, and add --resume."
        )
    warnings.warn(f"{folder} {fault}", MfgpWarning, stacklevel=2)
