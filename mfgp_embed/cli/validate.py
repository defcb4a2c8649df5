"""`mfgp-embed validate`: how well a saved model predicts runs that it has not seen."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import ErrorsOption, SeedOption, say_frame
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, claimed, load_model, read_settings
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.report import folder_of, refresh_report
from mfgp_embed.cli.validations import announce_refit, save_validation
from mfgp_embed.errors import DataError, SettingsError

_FOLDS = 5


@with_flags(FormatSettings)
def validate(
    folder: FolderArgument,
    test: Annotated[Path | None, typer.Option(metavar="PATH", help="Table of held-out runs.")] = None,
    folds: Annotated[int, typer.Option(metavar="N", help="Folds, without --test. Each is a new fit.")] = _FOLDS,
    se: ErrorsOption = None,
    expensive_only: Annotated[bool, typer.Option(help="Compare with a fit to the expensive runs alone.")] = True,
    n_jobs: Annotated[int | None, typer.Option(metavar="N", help="Worker processes.  [default: the fit's]")] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Measure a model's accuracy, on held-out runs or by cross-validation.

    The scores stand beside those of a linear fit and of a fit to the expensive runs alone. They are saved in DIR, and
    its report is brought up to date.
    """
    from mfgp_embed.tables import read_test_runs

    table_format = FormatSettings.check(flags).table_format
    if test is not None and folds != _FOLDS:
        raise SettingsError("Give --test for held-out runs or --folds for cross-validation, not both.")
    if se and test is None:
        raise SettingsError("--se names a column of the table of --test.")
    model, folder = load_model(folder, device), folder_of(folder)
    from mfgp_embed import analysis
    from mfgp_embed.report.accuracy import accuracy, cheap_runs

    options: dict[str, Any] = {"expensive_only": expensive_only, "n_jobs": n_jobs}
    with claimed(folder):  # before the fits, not after them
        if test is None:
            options |= {"random_state": seed, "on_fold": lambda fold: tell(f"Fitting fold {fold} of {folds}.")}
            validation = analysis.cross_validate(model, folds, **options)
        else:
            fitted = read_settings(folder)
            roles = {} if fitted is None else fitted.model_dump(include={"fidelity", "failed_value"})
            schema = model.fit_.data.schema.with_errors(se or (fitted.se if fitted else []))
            inputs, outputs, y_se = read_test_runs(test, schema, **roles, **table_format)
            if se and y_se is None:
                raise DataError(f"{test} has no column {next(iter(schema.errors.values()))!r}, which --se names.")
            validation = analysis.validate(model, inputs, outputs, y_se=y_se, on_refit=announce_refit, **options)
        path = save_validation(folder, validation)
    say_frame(validation.scores)
    for name in model.fit_.columns:
        say()
        finding, cheap = accuracy(name, [validation]), cheap_runs(name, len(model.levels_), [validation])
        say(f"{name}: {finding.headline}. {finding.detail}")
        if cheap.tone not in ("plain", "unknown"):
            say(f"Cheap runs: {cheap.headline}. {cheap.detail}")
    say()
    say(f"Wrote {path}")
    refresh_report(model, folder)
