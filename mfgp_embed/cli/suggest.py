"""`mfgp-embed suggest`: a table of the runs to do next."""

from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import SETTINGS, DeviceOption, FolderArgument, level_index, load_model, read_settings
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import MfgpError, SettingsError

if TYPE_CHECKING:
    import pandas as pd


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def suggest(
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="PATH", help="CSV file to write.", show_default=False)],
    count: Annotated[str, _option("N", "Number of runs.")] = "1",
    goal: Annotated[str, _option("WORD", "learn, minimize, maximize or target=VALUE.")] = "learn",
    cost: Annotated[
        str | None, _option("LIST", "Cost of a run at each level, cheapest first.  [default: 1,10,100 and so on]")
    ] = None,
    output: Annotated[
        list[str] | None, _option("NAME", "Output that the goal is about. learn takes several, and all by default.")
    ] = None,
    bounds: Annotated[
        list[str] | None,
        _option(
            "NAME=LOW:HIGH",
            "Range of an input, or NAME=VALUE to hold it, or a YAML file of them. Repeat it for several.  "
            "[default: the range of the runs]",
        ),
    ] = None,
    budget: Annotated[str | None, _option("NUMBER", "Stop short of --count once this total cost is spent.")] = None,
    level: Annotated[str | None, _option("N", "Put every run at this level's index, from 0 for the cheapest.")] = None,
    seed: Annotated[str, _option("N", "Seed of the search.")] = "0",
    device: DeviceOption = "cpu",
) -> None:
    """Choose the inputs and level of the next runs.

    The table has an empty column for each output. Fill those in, add the rows to the earlier runs, and fit again.
    """
    from mfgp_embed.tables import write_csv
    from mfgp_embed.tables.names import find

    check_csv_target(out)
    ranges = _read_bounds(bounds or [])
    settings = read_settings(folder) if (folder / SETTINGS).is_file() else None
    if settings and out.exists() and any(path.exists() and out.samefile(path) for path in settings.runs):
        raise SettingsError(f"{out} holds runs that the model was fitted to. Give --out a new name.")
    model = load_model(folder, device)
    from mfgp_embed.analysis.next_runs import suggestion

    labels, columns = model.levels_, [*model.input_names_, *model.output_names_]
    costs = suggestion.level_costs(None if cost is None else [_number(word) for word in cost.split(",")], labels)
    fidelity = (settings and settings.fidelity) or "fidelity"
    while find(fidelity, columns, "--out"):
        fidelity += "_level"
    runs = suggestion.suggest(
        model,
        _number(count),
        goal,
        cost=costs,
        output=[find(name, model.output_names_, "--output") or name for name in output or []],
        bounds=ranges,
        budget=None if budget is None else _number(budget),
        level=None if level is None else level_index(level, labels),
        fidelity=fidelity,
        random_state=_number(seed),
    )
    write_csv(out, runs if settings is None else _like_the_runs(runs, settings, fidelity, labels))
    say(f"Wrote {len(runs)} run{'s' * (len(runs) != 1)} to {out}")
    if len(labels) > 1:
        counts = [runs[fidelity].tolist().count(label) for label in labels]
        levels = list(zip(counts, labels, costs, strict=True))
        parts = ", ".join(f"{n} at level {label!r} (cost {each:g} each)" for n, label, each in levels)
        say(f"{parts}. Total cost: {sum(n * each for n, _, each in levels):g}.")


def _number(text: str) -> Any:
    """Text that is no number stays text, for the check that knows what was wanted to refuse."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def _read_bounds(words: list[str]) -> dict[str, Any]:
    """Later words override earlier ones."""
    from mfgp_embed.tables import read_yaml

    bounds: dict[str, Any] = {}
    for word in words:
        name, _, ends = word.rpartition("=")
        if word.lower().endswith((".yaml", ".yml")):
            bounds |= read_yaml(word)
        elif name:
            values = [_number(end) for end in ends.split(":")]
            bounds[name] = values if len(values) > 1 else values[0]
            if "," in ends:
                raise SettingsError(f"Bad --bounds {word!r}. Part the ends with a colon, as in NAME=0.5:2.")
        else:
            raise SettingsError(f"Bad --bounds {word!r}. Write NAME=LOW:HIGH or NAME=VALUE, or name a .yaml file.")
    return bounds


def _like_the_runs(runs: "pd.DataFrame", settings: FitSettings, fidelity: str, labels: list[Any]) -> "pd.DataFrame":
    """The rows with the columns that the fit's own flags expect: in its table's order, if that is still there."""
    from mfgp_embed.tables import read_table
    from mfgp_embed.tables.names import find

    header: list[str] = []
    if settings.runs[0].is_file():
        with suppress(MfgpError, OSError):
            header = list(read_table(settings.runs[0], settings.output, **settings.table_format).names)
    runs = runs.copy()
    if len(labels) == 1 and (settings.fidelity or find(fidelity, header, "--out")):
        runs[fidelity] = labels[0]
    for name in settings.ignore:
        if not find(name, list(runs.columns), "--ignore"):
            runs[name] = None
    spelled = {name: find(name, header, "--out") or name for name in runs.columns}
    order = sorted(spelled, key=lambda name: header.index(spelled[name]) if spelled[name] in header else len(header))
    return runs[order].rename(columns=spelled)
