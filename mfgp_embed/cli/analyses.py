"""What the commands that question a saved model share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfgp_embed.cli.messages import say, say_table

if TYPE_CHECKING:
    import pandas as pd

SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")]
LevelOption = Annotated[
    str | None, typer.Option(metavar="N", help="Index of the level, from 0 for the cheapest.  [default: the top]")
]
ErrorsOption = Annotated[
    list[str] | None,
    typer.Option(metavar="OUTPUT=COLUMN", help="Column of the new runs' standard errors.  [default: as in the fit]"),
]


def say_frame(frame: "pd.DataFrame") -> None:
    """Print a table with its index, and a dash for each missing number."""
    flat = frame.reset_index()
    say_table(list(flat.columns), flat.astype(object).where(flat.notna(), None).to_numpy().tolist())


def write_frame(path: Path, frame: "pd.DataFrame") -> None:
    """Write a table with its index as CSV, and say so."""
    from mfgp_embed.tables import write_csv

    write_csv(path, frame.reset_index())
    say(f"Wrote {path}")
