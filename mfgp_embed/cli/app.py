"""The `mfgp-embed` program: its commands and its exit status."""

import atexit
import gc
from collections.abc import Callable, Sequence
from typing import Annotated

import typer

from mfgp_embed import __version__
from mfgp_embed.cli.calibrate import calibrate
from mfgp_embed.cli.check import check
from mfgp_embed.cli.export import explore, export
from mfgp_embed.cli.fit import fit, run
from mfgp_embed.cli.guard import guarded
from mfgp_embed.cli.messages import explain, plain_warnings, tell
from mfgp_embed.cli.predict import predict
from mfgp_embed.cli.propagate import propagate
from mfgp_embed.cli.report import report
from mfgp_embed.cli.sensitivity import sensitivity
from mfgp_embed.cli.studies import design, optimize, simulate
from mfgp_embed.cli.suggest import suggest
from mfgp_embed.cli.validate import validate
from mfgp_embed.errors import MfgpError

COMMANDS: list[Callable[..., None]] = [check, fit, run, predict, validate, sensitivity, propagate, calibrate]
COMMANDS += [report, explore, suggest, design, optimize, simulate, export]
USER_FAULT = 2


def main(arguments: Sequence[str] | None = None) -> int:
    """Run the command line on `arguments`, by default the process's own, and return the exit status."""
    if arguments is None:
        # The libraries make a million lasting objects. Searching them for garbage, in the imports and at the exit,
        # would take a quarter of the time that the imports need.
        gc.set_threshold(20_000)
        atexit.register(gc.freeze)
    app = typer.Typer(
        no_args_is_help=True,
        add_completion=False,
        rich_markup_mode=None,
        pretty_exceptions_enable=False,
        context_settings={"help_option_names": ["-h", "--help"], "max_content_width": 120},
    )
    app.callback(invoke_without_command=True)(_program)
    for command in COMMANDS:
        app.command()(guarded(command))
    try:
        with plain_warnings():
            typer.main.get_command(app).main(arguments, prog_name="mfgp-embed")
    except (MfgpError, OSError) as error:
        tell(f"Error: {explain(error)}")
        return USER_FAULT
    except SystemExit as stop:
        return int(stop.code or 0)
    return 0


def _program(version: Annotated[bool, typer.Option("--version", help="Show the version and exit.")] = False) -> None:
    """Fit a Bayesian surrogate to a table of cheap and expensive runs, and use it."""
    if version:
        print(f"mfgp-embed {__version__}")
        raise typer.Exit
