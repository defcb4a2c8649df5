"""`mfgp-embed run`: `fit`, with its settings in a YAML file."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.config_files import read_config
from mfgp_embed.cli.fit import fit_and_save
from mfgp_embed.cli.flags import with_flags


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
