"""What the commands that question a saved model share."""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfgp_embed.cli.messages import say, say_table

if TYPE_CHECKING:
    import pandas as pd

    from mfgp_embed.surrogate.fit import Fit
    from mfgp_embed.uncertain import UncertainInputs

_MOST_PAIRS_SHOWN = 6

SeedOption = Annotated[int, typer.Option(metavar="N", min=0, help="Seed of the random numbers.")]
LevelOption = Annotated[
    str | None, typer.Option(metavar="N", help="Index of the level, from 0 for the cheapest.  [default: the top]")
]
ErrorsOption = Annotated[
    list[str] | None,
    typer.Option(metavar="OUTPUT=COLUMN", help="Column of the new runs' standard errors.  [default: as in the fit]"),
]


def read_inputs_file(path: Path, fit: "Fit", level: int) -> "UncertainInputs":
    """The uncertain inputs in a YAML file. The path of a table of `samples` is relative to that file."""
    from mfgp_embed.tables import read_table, read_yaml
    from mfgp_embed.uncertain.of_model import model_inputs

    entries = read_yaml(path)
    if isinstance(entries.get("samples"), str) and "samples" not in fit.data.input_names:
        entries["samples"] = read_table(path.parent / entries["samples"], fit.data.input_names)
    return model_inputs(entries, fit.data, level)


def say_inputs(inputs: "UncertainInputs") -> None:
    """Print each input's distribution as it was understood, so that a slip can be seen."""
    say("The inputs that scatter, as they were understood:")
    say_frame(inputs.summary())
    if pairs := [f"{first} and {second}: {rank:g}" for (first, second), rank in inputs.correlations.items()]:
        more = f"; and {len(pairs) - _MOST_PAIRS_SHOWN:,} more" * (len(pairs) > _MOST_PAIRS_SHOWN)
        say(f"Rank correlations of {'; '.join(pairs[:_MOST_PAIRS_SHOWN])}{more}.")
    say()


def say_frame(frame: "pd.DataFrame") -> None:
    """Print a table with its index, and a dash for each missing number."""
    flat = frame.reset_index()
    say_table(list(flat.columns), flat.astype(object).where(flat.notna(), None).to_numpy().tolist())


def write_frame(path: Path, frame: "pd.DataFrame") -> None:
    """Write a table with its index as CSV, and say so."""
    from mfgp_embed.tables import write_csv

    write_csv(path, frame.reset_index())
    say(f"Wrote {path}")
