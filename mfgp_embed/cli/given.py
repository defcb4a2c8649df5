"""`--given`: tables of further runs, which are read as the fit's own tables were."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import TableSettings
from mfgp_embed.cli.folder import level_index, read_settings
from mfgp_embed.errors import DataError, SettingsError, warn

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

GivenOption = Annotated[
    list[Path] | None,
    typer.Option(metavar="PATH", help="Table of further runs, such as cheap ones at the new designs. Repeatable."),
]
GivenLevelOption = Annotated[
    str | None, typer.Option(metavar="N", help="Index of their level, if their table has no column of levels.")
]


def with_given_runs(
    model: "MultiFidelityGP", folder: Path, paths: list[Path] | None, level: str | None, table_format: dict[str, Any]
) -> "MultiFidelityGP":
    """The model of a folder, conditioned on the runs in any files. `level` is theirs if they have no column for it."""
    from mfgp_embed.data.results import rows_with_results
    from mfgp_embed.tables import read_table

    if level is not None and not paths:
        raise SettingsError("--given-level is the level of the runs in --given, so it needs that.")
    fitted = (paths and read_settings(folder)) or TableSettings.model_construct()
    schema, labels = model.grouped_fit_.data.schema.with_errors(fitted.se), model.levels_
    column = fitted.fidelity or "fidelity"
    for path in paths or ():
        table = read_table(path, schema.needed(0), failed_value=fitted.failed_value, open_vectors=True, **table_format)
        table, outputs = rows_with_results(table, schema)
        if level is None and len(labels) > 1 and not table.find(column):
            if len(labels) > 2:
                raise DataError(f"{path} has no column {column!r} with the levels {labels}. Try --given-level.")
            warn(f"{path} has no column {column!r}, so its runs are taken as {labels[0]!r}. Try --given-level 0.")
        inputs, index = schema.read_designs(table, column, level_index(level or "0", labels))
        y_se = schema.read_errors(table, outputs.notna())
        model = model.condition(inputs, outputs, [labels[k] for k in index], y_se=y_se)
    return model
