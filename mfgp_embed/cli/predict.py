"""`mfgp-embed predict`: a saved model's predictions beside the rows of a table."""

import warnings
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.config import FormatSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import DataError, DataWarning

_SUFFIXES = ("mean", "sd", "lower", "upper")  # in the order that predict_interval returns them


@with_flags(FormatSettings)
def predict(
    folder: FolderArgument,
    new: Annotated[Path, typer.Argument(metavar="NEW", help="Table with the model's inputs.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="PATH", help="CSV file to write.", show_default=False)],
    level: Annotated[
        str | None, typer.Option(metavar="N", help="Index of the level, from 0 for the cheapest.  [default: the top]")
    ] = None,
    noise: Annotated[bool, typer.Option("--noise", help="Predict a new run, noise included.")] = False,
    device: DeviceOption = "cpu",
    **flags: Any,
) -> None:
    """Predict at the rows of a table, with uncertainty.

    The result keeps the table's rows and columns, and adds NAME_mean, NAME_sd, NAME_lower and NAME_upper (the
    central 95% interval) for each output.
    """
    from mfgp_embed.tables import read_table, write_csv
    from mfgp_embed.tables.names import listed

    table_format = FormatSettings.check(flags).table_format
    check_csv_target(out)
    model = load_model(folder, device)
    index = level_index(level, list(model.levels_))
    inputs = list(model.input_names_)
    table = read_table(new, inputs, **table_format)
    predictions = model.predict_interval(table.numbers(inputs), level=index, noise=noise)
    outputs = model.output_names_
    added = {
        f"{name}_{suffix}": values.reshape(len(table), len(outputs))[:, i]
        for i, name in enumerate(outputs)
        for suffix, values in zip(_SUFFIXES, predictions, strict=True)
    }
    if taken := [name for name in table.require(inputs) if name in added]:
        raise DataError(f"The predictions would replace the input {listed(taken)}. Rename it, and fit again.")
    if taken := [name for name in added if name in table.names]:
        warnings.warn(f"{new} already has {listed(taken)}; {out} has the new values.", DataWarning, stacklevel=2)
    write_csv(out, table.to_frame().assign(**added))
    where = f" at level {model.levels_[index]!r}" if len(model.levels_) > 1 else ""
    say(f"Wrote predictions{where} for {len(table):,} row{'s' * (len(table) != 1)} to {out}")
