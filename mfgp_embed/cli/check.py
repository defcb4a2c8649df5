"""`mfgp-embed check`: how a table of runs is read, without fitting it."""

from typing import Annotated, Any

import typer

from mfgp_embed.cli.config import TableSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.writing import format_json


@with_flags(TableSettings, argument="runs")
def check(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with no file path in it.")] = False, **flags: Any
) -> None:
    """Show how a table of runs is read, without fitting it."""
    from mfgp_embed.cli.description import describe, print_description
    from mfgp_embed.data.suspicions import warn_of_constant_levels

    settings = TableSettings.with_study(flags)
    runs = settings.read_runs()
    warn_of_constant_levels(runs.outputs, runs.schema, runs.index)
    if as_json:
        print(format_json(describe(runs)), end="", flush=True)
    else:
        print_description(describe(runs), runs.notes, settings.runs)
