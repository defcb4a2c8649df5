"""`mfgp-embed sensitivity`: the directions and the inputs that matter to a saved model."""

from contextlib import nullcontext
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

import typer

from mfgp_embed.cli.analyses import SeedOption, read_inputs_file, say_frame, say_inputs, write_frame
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, claimed, load_model
from mfgp_embed.cli.messages import say
from mfgp_embed.errors import SettingsError

if TYPE_CHECKING:
    import pandas as pd


def sensitivity(
    folder: FolderArgument,
    inputs: Annotated[
        Path | None,
        typer.Option(metavar="PATH", help="YAML file of distributions.  [default: uniform over the runs' ranges]"),
    ] = None,
    group: Annotated[
        list[str] | None,
        typer.Option(
            metavar="[NAME=]LIST", help="Inputs that count as one: names or patterns, with commas. Repeatable."
        ),
    ] = None,
    sobol: Annotated[bool, typer.Option(help="Compute Sobol' indices, the only slow step.")] = True,
    samples: Annotated[
        int | None,
        typer.Option(metavar="N", help="Base points per posterior draw, a power of 2.  [default: up to 512]"),
    ] = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Inputs to print for each output.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Folder for the whole tables, as CSV.")] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Show which directions and inputs matter, with 95% intervals.

    --out gets shares.csv, loadings.csv, activity.csv and sobol.csv, and for a curve sobol_along.csv, by column.
    Where inputs are correlated, Shapley effects and shapley.csv take the place of Sobol' indices.
    """
    if not sobol and (inputs is not None or samples is not None or group):
        raise SettingsError(
            "--inputs, --group and --samples are for the Sobol' indices, so they cannot go with --no-sobol."
        )
    fit = load_model(folder, device).fit_
    from mfgp_embed.analysis import directions, sobol_indices

    groups = _groups(group or [], fit.data.input_names)
    if (read := None if inputs is None else read_inputs_file(inputs, fit, fit.top)) is not None:
        say_inputs(read)
    with nullcontext() if out is None else claimed(out):
        found = directions(fit)
        tables = {"shares": found.shares, "loadings": found.loadings, "activity": found.activity}
        if sobol:
            indices = sobol_indices(fit, read, groups=groups, samples=samples, random_state=seed, along=out is not None)
            kind, title = ("shapley", "Shapley effects") if "shapley" in indices else ("sobol", "Sobol' indices")
            whole = indices.index.get_level_values("output").isin(fit.columns)
            tables |= {kind: indices[whole]} | ({} if whole.all() else {f"{kind}_along": indices[~whole]})
        _show("Directions, by their share of the gradient's mean square", found.shares)
        loadings = found.loadings.drop(columns=found.loadings.filter(like="raw").columns)
        largest = loadings["loading"].abs().groupby(["output", "direction"]).rank(method="first", ascending=False)
        _show("Largest loadings, on standardised inputs", loadings[largest <= top])
        _show(
            "Inputs, by activity: their shares of all total effects, over the runs' own values",
            found.activity.groupby("output").head(top),
        )
        if sobol:
            over = "the runs' ranges, or an input's few values" if inputs is None else inputs
            _show(f"{title}, over {over}", tables[kind].groupby("output").head(top))
        if out is not None:
            for name, table in tables.items():
                write_frame(out / f"{name}.csv", table)


def _groups(words: list[str], inputs: list[str]) -> dict[str, list[str]]:
    """A group without a name is called by its list. An input's own name may have a comma."""
    groups: dict[str, list[str]] = {}
    for word in words:
        name, _, members = word.partition("=") if "=" in word else (word, "", word)
        groups.setdefault(name, []).extend([members] if members in inputs else map(str.strip, members.split(",")))
    return groups


def _show(title: str, table: "pd.DataFrame") -> None:
    if (table := table.dropna(how="all")).empty:  # An output that does not vary has no numbers.
        return
    say(f"{title}:")
    rounded = table.round(3) + 0.0  # which has no -0
    say_frame(rounded.rename(columns=lambda name: name[-5:] if name.endswith(("lower", "upper")) else name))
    say()
