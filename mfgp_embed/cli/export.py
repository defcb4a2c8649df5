"""`mfgp-embed export` and `explore`: a saved model as one file that runs without this package."""

from pathlib import Path
from typing import Annotated, Literal

import typer

from mfgp_embed.cli.analyses import LevelOption
from mfgp_embed.cli.folder import FolderArgument, level_index, load_model
from mfgp_embed.cli.messages import say

FileOption = Annotated[Path, typer.Option(metavar="FILE", help="File to write.", show_default=False)]
DrawsOption = Annotated[int | None, typer.Option(metavar="N", min=1, help="Mix at most this many draws, for speed.")]
_PRIVACY = "The file contains the training runs, so share it only with those who may see them."


def export(
    folder: FolderArgument,
    out: FileOption,
    file_format: Annotated[
        Literal["onnx"], typer.Option("--format", case_sensitive=False, help="Its format.")
    ] = "onnx",
    level: LevelOption = None,
    noise: Annotated[bool, typer.Option("--noise", help="Predict a new run, noise included.")] = False,
    mean_only: Annotated[bool, typer.Option("--mean-only", help="Keep only the mean, for a small file.")] = False,
    draws: DrawsOption = None,
) -> None:
    """Write the model as one file that onnxruntime runs.

    The graph has the float64 input x (points by inputs, in raw units) and the outputs mean, sd, lower and upper (the
    central 95% interval). Its metadata holds the names, ranges and labels, and so does FILE.json. The file reveals the
    training runs to whoever has it.
    """
    model = load_model(folder)
    index = level_index(level, model.levels_)
    done = model.to_onnx(out, level=index, noise=noise, mean_only=mean_only, draws=draws)
    where = f" at level {model.levels_[index]!r}" if len(model.levels_) > 1 else ""
    say(f"Wrote the model{where} to {out} ({done.size / 1e6:,.3g} MB), and its inputs' order to {out}.json.")
    errors = ", ".join(f"{error:.1e} in {name}" for name, error in done.errors.items())
    say(f"Its largest difference from predict at {done.points} points, as a share of an output's spread, is {errors}.")
    say(_PRIVACY)


def explore(folder: FolderArgument, out: FileOption, draws: DrawsOption = None) -> None:
    """Write a page on which to move the inputs and watch the predictions.

    It is one file, which opens in a browser with no server and no network. It contains the training runs.
    """
    from mfgp_embed.report import write_explorer

    write_explorer(load_model(folder), out, draws=draws)
    say(f"Wrote {out} ({out.stat().st_size / 1e6:,.3g} MB). Open it in a browser. {_PRIVACY}")
