"""What a saved model and its folder say about the columns of later tables."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import MODEL, SETTINGS, read_settings

if TYPE_CHECKING:
    from mfgp_embed.data.schema import Schema
    from mfgp_embed.surrogate.estimator import MultiFidelityGP


def settings_beside(path: Path) -> FitSettings | None:
    """The settings of the fit that `path` names, by its folder or its model's file, if the command line made it."""
    folder = path.parent if path.is_file() and path.name == MODEL else path
    return read_settings(folder) if (folder / SETTINGS).is_file() else None


def output_names(model: "MultiFidelityGP") -> list[str]:
    """The scalar outputs and then the curves' patterns, as results name them."""
    return list(schema_of(model).groups)


def schema_of(model: "MultiFidelityGP", se: Sequence[str] = ()) -> "Schema":
    """The model's columns, with the standard errors in the columns that these words of `--se` name."""
    return model.fit_.data.schema.with_errors(se)
