"""`mfgp-embed fit`: from a table of runs to a folder that holds the model."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings, read_config
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import CHECKPOINT, load_model
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.report import refresh_report
from mfgp_embed.errors import MfgpWarning, warn

_HOW_TO_RESUME = "Run the same command with --resume to go on from the last checkpoint."


@with_flags(FitSettings, argument="runs")
def fit(**flags: Any) -> None:
    """Fit a model to a table of runs, and save it in a folder."""
    fit_and_save(FitSettings.with_study(flags))


@with_flags(FitSettings, skip=["runs"], optional=True)
def run(
    config: Annotated[Path, typer.Argument(metavar="CONFIG", help="YAML file of settings.", show_default=False)],
    **flags: Any,
) -> None:
    """Fit a model with the settings in a YAML file.

    Its keys are 'runs' and the flags below, with underscores for hyphens. Its paths are relative to the file.
    A flag overrides the file.
    """
    fit_and_save(read_config(config, flags))


def fit_and_save(settings: FitSettings) -> None:
    """Do the fit that `settings` describe, save it and print its summary."""
    from mfgp_embed.cli.saving import reserved, save_results
    from mfgp_embed.data.kinds import check_settings
    from mfgp_embed.execution.processes import start_early
    from mfgp_embed.tables import read_test_runs

    # Whatever the user may have got wrong is tried before torch is imported, and long before sampling.
    runs, checkpoint = settings.read_runs(), settings.out / CHECKPOINT
    settings = settings.model_copy(update={"log_inputs": check_settings(settings, runs)})
    options = settings.table_format | {"failed_value": settings.failed_value}
    held_out = read_test_runs(settings.test, runs.schema, runs.fidelity, **options) if settings.test else None
    with reserved(settings.out, runs.schema.groups):
        if settings.resume and not checkpoint.exists():
            warn(f"{settings.out} holds no checkpoint, so the fit starts from the beginning.", MfgpWarning)
        start_early(settings, len(runs.schema.groups))
        earlier = load_model(settings.warm_start, settings.device) if settings.warm_start else None
        from mfgp_embed.cli.summary import print_summary, summarise
        from mfgp_embed.surrogate.estimator import MultiFidelityGP
        from mfgp_embed.surrogate.fit_warnings import SuspectRunsWarning

        warnings.simplefilter("ignore", SuspectRunsWarning)  # the summary names them by file and row
        model = MultiFidelityGP.from_settings(settings, runs.levels)
        try:
            model.fit(runs, checkpoint=checkpoint, resume=settings.resume, start_from=earlier)
            save_results(settings, model, summary := summarise(model.fit_, runs))
        except KeyboardInterrupt:
            tell(f"Interrupted. {_HOW_TO_RESUME}")
            raise
        except OSError as error:
            if checkpoint.exists():
                error.add_note(_HOW_TO_RESUME)
            raise
        checkpoint.unlink(missing_ok=True)
        print_summary(model.fit_, runs, summary["outputs"])
        say(f"Saved in {settings.out}")
        refresh_report(model, settings.out, held_out)
