"""`--given`: a table of further runs, which is read as the fit's own tables were."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import level_index
from mfgp_embed.errors import DataError, warn

if TYPE_CHECKING:
    from mfgp_embed.data.schema import Schema
    from mfgp_embed.surrogate.estimator import MultiFidelityGP

GivenOption = Annotated[
    list[Path] | None,
    typer.Option(metavar="PATH", help="Table of further runs, such as cheap ones at the new designs. Repeatable."),
]
GivenLevelOption = Annotated[
    str | None, typer.Option(metavar="N", help="Index of their level, if their table has no column of levels.")
]


def with_given_runs(
    model: "MultiFidelityGP",
    path: Path,
    schema: "Schema",
    fitted: FitSettings | None,
    level: str | None,
    table_format: dict[str, Any],
) -> "MultiFidelityGP":
    """The model, conditioned on the runs in a file. `level` is theirs if the table has no column of levels."""
    from mfgp_embed.data.names import listed
    from mfgp_embed.data.results import rows_with_results
    from mfgp_embed.next_runs.tables import read_designs
    from mfgp_embed.tables import read_table

    labels, column = list(schema.levels), (fitted and fitted.fidelity) or "fidelity"
    codes = fitted.failed_value if fitted else ()
    table = read_table(path, schema.needed(0), failed_value=codes, open_vectors=True, **table_format)
    table, outputs = rows_with_results(table, schema)
    if level is None and len(labels) > 1 and not table.find(column):
        if len(labels) > 2:
            raise DataError(f"{path} has no column {column!r} with the levels {listed(labels)}. Try --given-level.")
        warn(f"{path} has no column {column!r}, so its runs are taken as {labels[0]!r}. Say so with --given-level 0.")
    inputs, index = read_designs(table, schema, column, level_index(level or "0", labels))
    return model.condition(inputs, outputs, [labels[k] for k in index], y_se=schema.read_errors(table, outputs.notna()))
