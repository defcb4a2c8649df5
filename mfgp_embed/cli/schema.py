"""What a saved model and its folder say about the columns of later tables."""

from collections.abc import Sequence
from dataclasses import replace
from pathlib import Path
from typing import TYPE_CHECKING

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import MODEL, SETTINGS, read_settings

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP
    from mfgp_embed.tables.held_out import Schema


def settings_beside(path: Path) -> FitSettings | None:
    """The settings of the fit that `path` names, by its folder or its model's file, if the command line made it."""
    folder = path.parent if path.is_file() and path.name == MODEL else path
    return read_settings(folder) if (folder / SETTINGS).is_file() else None


def output_names(model: "MultiFidelityGP") -> list[str]:
    """The scalar outputs and then the curves' patterns, as results name them."""
    return [*schema_of(model).scalars, *model.curves_]


def schema_of(model: "MultiFidelityGP", se: Sequence[str] = ()) -> "Schema":
    """The model's columns, with the standard errors in the columns that these words of `--se` name."""
    from mfgp_embed.tables.held_out import Schema
    from mfgp_embed.tables.standard_errors import error_columns, pair_errors

    inputs, lacks, curves = list(model.input_names_), model.fit_.data.lacks, model.curves_
    lacking = {
        level: [name for name, lacked in zip(inputs, own, strict=True) if lacked]
        for level, own in enumerate([] if lacks is None else lacks.tolist())
    }
    schema = Schema(inputs, list(model.output_names_), list(model.levels_), list(model.categories_), lacking, curves)
    return replace(schema, errors=error_columns(pair_errors(se, [*schema.scalars, *curves]), curves))
