"""`mfgp-embed predict`: a saved model's predictions beside the rows of a table."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import ErrorsOption, LevelOption
from mfgp_embed.cli.calibrate import load_calibration, refuse_flags
from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model, read_settings
from mfgp_embed.cli.given import GivenLevelOption, GivenOption, with_given_runs
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import DataError, SettingsError, warn

_SUFFIXES = ("mean", "sd", "lower", "upper")  # in the order that predict_interval returns them


@with_flags(FormatSettings)
def predict(
    folder: FolderArgument,
    new: Annotated[Path, typer.Argument(metavar="NEW", help="Table with the model's inputs.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="PATH", help="CSV file to write.", show_default=False)],
    level: LevelOption = None,
    noise: Annotated[bool, typer.Option("--noise", help="Predict a new run, noise included.")] = False,
    se: ErrorsOption = None,
    given: GivenOption = None,
    given_level: GivenLevelOption = None,
    discrepancy: Annotated[bool, typer.Option(help="For a calibration, add the discrepancy to the simulator.")] = True,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Predict at the rows of a table, with uncertainty.

    The result keeps the table's rows and columns, and adds NAME_mean, NAME_sd, NAME_lower and NAME_upper (the
    central 95% interval) for each output, and for each column of a curve. DIR may also hold a calibration.
    """
    import numpy as np
    import pandas as pd

    from mfgp_embed.calibration.measurements import read_tests
    from mfgp_embed.data.names import listed, unescape
    from mfgp_embed.tables import read_table, write_csv

    table_format = FormatSettings.check(flags).table_format
    check_csv_target(out)
    if se and not noise:
        raise SettingsError("Standard errors are part of a new run's noise, so --se needs --noise.")
    result = load_calibration(folder, device)
    if result is not None:
        refuse_flags(level=level, se=se, given=given, given_level=given_level)
        schema, what = result.model.fit_.data.schema, " of reality" if discrepancy else " of the calibrated simulator"
        table = read_tests(new, result.model.fit_, **table_format)
        predictions = result.predict_interval(table, noise=noise, discrepancy=discrepancy)
    else:
        if not discrepancy:
            raise SettingsError(f"--no-discrepancy is for a calibration, and {folder} holds a fit.")
        model = with_given_runs(load_model(folder, device), folder, given, given_level, table_format)
        index, data = level_index(level, model.levels_), model.grouped_fit_.data
        fitted = read_settings(folder) if noise and not se and data.y_se is not None else None
        schema = data.schema.with_errors(fitted.se if fitted else se or [])
        table = read_table(new, schema.needed(index), **table_format)
        if (y_se := schema.read_errors(table)) is None and se:
            table.require(list(schema.errors.values())[:1])
        predictions = model.predict_interval(table, level=index, noise=noise, y_se=y_se)
        what = f" at level {model.levels_[index]!r}" * (len(model.levels_) > 1)
    names = [f"{name}_{suffix}" for name in schema.outputs for suffix in _SUFFIXES]
    added = pd.DataFrame(np.stack(predictions, -1).reshape(len(table), len(names)), columns=names, copy=False)
    if taken := [name for name in map(table.find, schema.inputs) if name in added]:
        raise DataError(f"The predictions would replace the input {listed(taken)}. Rename it, and fit again.")
    if taken := [name for name in names if table.has(name)]:
        warn(f"{new} already has {listed(taken)}; {out} has the new values.")
    kept = table.cells.map(lambda cell: unescape(cell) if isinstance(cell, str) else cell).reset_index(drop=True)
    kept[taken] = added[taken]
    write_csv(out, pd.concat([kept, added.drop(columns=taken)], axis="columns"))
    say(f"Wrote predictions{what} for {len(table):,} row{'s' * (len(table) != 1)} to {out}")
