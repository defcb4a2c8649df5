"""`mfgp-embed fit`: from a table of runs to a folder that holds the model."""

import warnings
from typing import Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import CHECKPOINT, claimed, load_model
from mfgp_embed.cli.messages import tell
from mfgp_embed.errors import MfgpWarning

_INTERRUPTED = 130  # as shells report SIGINT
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
    from mfgp_embed.cli.results import Results, save_results
    from mfgp_embed.cli.summary import print_summary, summarise
    from mfgp_embed.tables import read_held_out

    # Whatever the user may have got wrong is tried before torch is imported, and long before sampling.
    runs = settings.read_runs()
    held_out = None
    if settings.test:
        names = list(runs.inputs), list(runs.outputs)
        held_out = read_held_out(settings.test, *names, runs.levels, fidelity=runs.fidelity, **settings.table_format)
    checkpoint = settings.out / CHECKPOINT
    with claimed(settings.out):
        if checkpoint.exists() and not settings.resume:
            warnings.warn(
                f"{settings.out} holds an unfinished fit, which this one replaces. To finish that one instead, "
                "stop now and add --resume.",
                MfgpWarning,
                stacklevel=2,
            )
        earlier = load_model(settings.warm_start, settings.device) if settings.warm_start else None
        from mfgp_embed.surrogate.estimator import MultiFidelityGP

        model = MultiFidelityGP.from_settings(settings, fidelity_order=runs.levels)
        try:
            model.fit(
                runs.inputs,
                runs.outputs,
                fidelity=runs.labels,
                checkpoint=checkpoint,
                resume=settings.resume,
                start_from=earlier,
            )
            summary = summarise(model, runs, held_out)
            save_results(Results(settings, model, summary, held_out))
        except OSError as error:
            if checkpoint.exists():
                error.add_note(_HOW_TO_RESUME)
            raise
        checkpoint.unlink(missing_ok=True)
    print_summary(summary, runs, settings.out)
