"""`mfgp-embed sensitivity`: the directions and the inputs that matter to a saved model."""

from contextlib import nullcontext
from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.analyses import SeedOption, read_inputs_file, say_frame, say_inputs, write_frame
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, claimed, load_model
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_replaceable
from mfgp_embed.errors import SettingsError

_FILES = [f"{name}.csv" for name in ("shares", "loadings", "activity")]
_FILES += [f"{kind}{part}.csv" for kind in ("sobol", "shapley") for part in ("", "_along")]


def sensitivity(
    folder: FolderArgument,
    inputs: Annotated[Path | None, typer.Option(metavar="PATH", help="YAML file of distributions.")] = None,
    group: Annotated[
        list[str] | None, typer.Option(metavar="[NAME=]LIST", help="Names or patterns that count as one. Repeatable.")
    ] = None,
    sobol: Annotated[bool, typer.Option(help="Compute Sobol' indices, the only slow step.")] = True,
    samples: Annotated[int | None, typer.Option(metavar="N", help="Base points for each of 32 draws.")] = None,
    top: Annotated[int, typer.Option(metavar="N", min=1, help="Inputs to print for each output.")] = 10,
    out: Annotated[Path | None, typer.Option(metavar="PATH", help="Folder for the whole tables, as CSV.")] = None,
    seed: SeedOption = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Show which directions and inputs matter, with 95% intervals.

    --out gets shares.csv, loadings.csv, activity.csv and sobol.csv, and for a curve sobol_along.csv, by column.
    Without --inputs, each input is uniform over the runs' range. Where inputs are correlated, Shapley effects and
    shapley.csv take the place of Sobol' indices.
    """
    if not sobol and (inputs is not None or samples is not None or group):
        raise SettingsError("--inputs, --group and --samples are for Sobol' indices, and cannot go with --no-sobol.")
    if out is not None:
        check_replaceable(out, dict.fromkeys(_FILES, b"_lower,"), _FILES, "sensitivity")
    fit = load_model(folder, device).fit_
    from mfgp_embed.analysis import directions, sobol_indices

    groups = _groups(group or [], fit.data.input_names)
    if (read := None if inputs is None else read_inputs_file(inputs, fit, fit.top)) is not None:
        say_inputs(read)
    with nullcontext() if out is None else claimed(out):
        if sobol:
            indices = sobol_indices(fit, read, groups=groups, samples=samples, random_state=seed, along=out is not None)
        tables = dict(vars(found := directions(fit)))
        _show("Directions, by their share of the gradient's mean square", found.shares)
        largest = found.loadings["loading"].abs().groupby(["output", "direction"]).rank("first", ascending=False) <= top
        _show("Largest loadings, on standardised inputs", found.loadings[largest].filter(regex="^loading"))
        _show("Inputs, by activity: their shares of all total effects, over the runs' own values", found.activity, top)
        if sobol:
            kind, title = ("shapley", "Shapley effects") if "shapley" in indices else ("sobol", "Sobol' indices")
            whole = indices.index.get_level_values("output").isin(fit.columns)
            tables |= {kind: indices[whole]} | ({} if whole.all() else {f"{kind}_along": indices[~whole]})
            _show(f"{title}, over {inputs or 'the range or the few values of each input'}", tables[kind], top)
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


def _show(title: str, table: Any, top: int | None = None) -> None:
    if not (table := table.groupby("output").head(top or len(table)).dropna(how="all")).empty:  # unless nothing varies
        say(f"{title}:")
        rounded = table.round(3) + 0.0  # which has no -0
        say_frame(rounded.rename(columns=lambda name: name[-5:] if name.endswith(("lower", "upper")) else name))
        say()
