"""`mfgp-embed explore`: a page on which to move a saved model's inputs."""

from pathlib import Path
from typing import Annotated

import typer

from mfgp_embed.cli.export import DrawsOption
from mfgp_embed.cli.folder import FolderArgument, load_model
from mfgp_embed.cli.messages import say


def explore(
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="FILE", help="Page to write.", show_default=False)],
    draws: DrawsOption = None,
) -> None:
    """Write a page on which to move the inputs and watch the predictions.

    It is one file, which opens in a browser with no server and no network. It contains the training runs.
    """
    from mfgp_embed.report import write_explorer

    write_explorer(load_model(folder), out, draws=draws)
    say(f"Wrote {out} ({out.stat().st_size / 1e6:,.3g} MB). Open it in a browser.")
    say("The file contains the training runs, so share it only with those who may see them.")
