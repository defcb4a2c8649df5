"""`mfgp-embed suggest`: a table of the runs to do next."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import (
    SETTINGS,
    DeviceOption,
    FolderArgument,
    level_index,
    load_model,
    read_settings,
    read_summary,
)
from mfgp_embed.cli.messages import explain, say
from mfgp_embed.cli.recommendation import say_recommendation
from mfgp_embed.cli.suggest_flags import number, read_bounds, read_constraints, read_goals, read_input_constraint
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import DataError, DataWarning, MfgpError, SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from mfgp_embed.surrogate.estimator import MultiFidelityGP
    from mfgp_embed.tables import Table


def _option(metavar: str, text: str) -> Any:
    return typer.Option(metavar=metavar, help=text)


def suggest(
    folder: FolderArgument,
    out: Annotated[Path, typer.Option(metavar="PATH", help="CSV file to write.", show_default=False)],
    count: Annotated[str, _option("N", "Number of runs.")] = "1",
    goal: Annotated[
        list[str] | None,
        _option(
            "WORD",
            "learn, minimize, maximize or target=VALUE. For several objectives, repeat it as OUTPUT=WORD.  "
            "[default: learn]",
        ),
    ] = None,
    cost: Annotated[
        str | None, _option("LIST", "Cost of a run at each level, cheapest first.  [default: 1,10,100 and so on]")
    ] = None,
    output: Annotated[
        list[str] | None, _option("NAME", "Output that the goal is about. learn takes several, and all by default.")
    ] = None,
    constraint: Annotated[
        list[str] | None,
        _option("NAME=LOW:HIGH", "Limits on an output, of which one may be left out. Repeat it for several."),
    ] = None,
    bounds: Annotated[
        list[str] | None,
        _option(
            "NAME=LOW:HIGH",
            "Range of an input, NAME=VALUE to hold it, NAME=log:LOW:HIGH, NAME=integer:LOW:HIGH, NAME=choices:A:B:C, "
            "or a YAML file of them. Repeat it for several.  [default: the range of the runs]",
        ),
    ] = None,
    input_constraint: Annotated[
        list[str] | None, _option("TEXT", "Limit on a sum of inputs, such as 'a - 2*b <= 4'. Repeat it for several.")
    ] = None,
    candidates: Annotated[Path | None, _option("PATH", "Table of the only designs that may be chosen.")] = None,
    pending: Annotated[
        list[Path] | None, _option("PATH", "Table of runs that are under way. Repeat it for several.")
    ] = None,
    failed: Annotated[
        list[Path] | None, _option("PATH", "Table of failed runs, beside those in the fit's own tables.")
    ] = None,
    budget: Annotated[str | None, _option("NUMBER", "Stop short of --count once this total cost is spent.")] = None,
    level: Annotated[str | None, _option("N", "Put every run at this level's index, from 0 for the cheapest.")] = None,
    nested: Annotated[
        bool, typer.Option("--nested", help="Run each of --count designs at the levels below its own too.")
    ] = False,
    recommend: Annotated[
        Path | None, _option("PATH", "CSV file for the recommended design, or for the Pareto front.")
    ] = None,
    seed: Annotated[str, _option("N", "Seed of the search.")] = "0",
    device: DeviceOption = "cpu",
) -> None:
    """Choose the inputs and level of the next runs.

    The table has an empty column for each output. Fill those in, add the rows to the earlier runs, and fit again.
    For a goal other than learn, the design that the model now recommends is printed too.
    """
    from mfgp_embed.tables import write_csv
    from mfgp_embed.tables.names import find

    settings = read_settings(folder) if (folder / SETTINGS).is_file() else None
    sources = [*(settings.runs if settings else []), *(pending or []), *(failed or []), *filter(None, [candidates])]
    _check_targets(out, recommend, sources)
    model = load_model(folder, device)
    from mfgp_embed import analysis
    from mfgp_embed.analysis.next_runs.goal import read_goal
    from mfgp_embed.analysis.next_runs.suggestion import level_costs

    labels, columns = model.levels_, [*model.input_names_, *model.output_names_]
    costs = level_costs(None if cost is None else [number(word) for word in cost.split(",")], labels)
    fidelity = (settings and settings.fidelity) or "fidelity"
    while find(fidelity, columns, "--out"):
        fidelity += "_level"
    ranges = read_bounds(bounds or [], model.input_names_)
    tables = _DesignTables(model, list(map(str, ranges)), fidelity, settings)
    problem: dict[str, Any] = {
        "goal": read_goals(goal or [], model.output_names_),
        "output": output,
        "constraints": read_constraints(constraint or []),
        "bounds": ranges,
        "input_constraints": [read_input_constraint(word, model.input_names_) for word in input_constraint or []],
        "candidates": None if candidates is None else tables.read([candidates]),
        "failed": tables.read(failed or [], tables.failed_in_the_fit(folder)),
        "fidelity": fidelity,
        "random_state": number(seed),
    }
    wanted = read_goal(problem["goal"], output, problem["constraints"], model.output_names_)
    if recommend and not wanted.aims:
        raise SettingsError("--recommend needs a --goal of minimize, maximize or target=VALUE.")
    runs = analysis.suggest(
        model,
        number(count),
        cost=costs,
        pending=tables.read(pending or []),
        budget=None if budget is None else number(budget),
        level=None if level is None else level_index(level, labels),
        nested=nested,
        **problem,
    )
    write_csv(out, runs if settings is None else _like_the_runs(runs, settings, fidelity, labels))
    say(f"Wrote {len(runs)} run{'s' * (len(runs) != 1)} to {out}")
    if len(labels) > 1:
        counts = [runs[fidelity].tolist().count(label) for label in labels]
        levels = list(zip(counts, labels, costs, strict=True))
        parts = ", ".join(f"{n} at level {label!r} (cost {each:g} each)" for n, label, each in levels)
        say(f"{parts}. Total cost: {sum(n * each for n, _, each in levels):g}.")
    if wanted.aims:
        best = analysis.recommend(model, **problem)
        say_recommendation(best, wanted.outputs, bool(wanted.limits))
        if recommend:
            write_csv(recommend, best)
            say(f"Wrote the recommendation to {recommend}")


def _check_targets(out: Path, recommend: Path | None, sources: Sequence[Path]) -> None:
    for flag, target in (("--out", out), ("--recommend", recommend)):
        if target is not None:
            check_csv_target(target)
            if target.exists() and any(path.exists() and target.samefile(path) for path in sources):
                raise SettingsError(
                    f"{target} holds runs that the model or this command reads. Give {flag} a new name."
                )
    if recommend and recommend.resolve() == out.resolve():
        raise SettingsError("--out and --recommend name the same file. Give them one each.")


class _DesignTables:
    """Reads the inputs and the level from tables of runs. Inputs that only the `bounded` names have are labelled."""

    def __init__(
        self, model: "MultiFidelityGP", bounded: Sequence[str], fidelity: str, settings: FitSettings | None
    ) -> None:
        from mfgp_embed.analysis.next_runs.labels import indicator, labels_among
        from mfgp_embed.tables.names import find

        self._model, self._fidelity, self._settings = model, fidelity, settings
        names = model.input_names_
        self._labelled = [name for name in bounded if not find(name, names, "--bounds") and labels_among(name, names)]
        encoded = {indicator(name, label) for name in self._labelled for label in labels_among(name, names)}
        self._numeric = [name for name in names if name not in encoded]

    def read(self, paths: Sequence[Path], others: Sequence["pd.DataFrame"] = ()) -> "pd.DataFrame | None":
        """The rows of these files and of `others`, if there are any tables."""
        import pandas as pd

        from mfgp_embed.tables import read_table

        frames = [*others, *(self._frame(read_table(path, self._numeric)) for path in paths)]
        return pd.concat(frames, ignore_index=True) if frames else None

    def failed_in_the_fit(self, folder: Path) -> list["pd.DataFrame"]:
        """The rows of the fit's tables that have no output. `fit` leaves them out of the model."""
        from mfgp_embed.tables import read_table
        from mfgp_embed.tables.joining import join_tables

        settings, frames = self._settings, []
        if settings is None:
            return []
        try:
            with warnings.catch_warnings(action="ignore"):  # `fit` has given them
                runs = settings.read_runs()
                empty = [run for run in runs.failed if len(run.outputs) == runs.outputs.shape[1]]
                files = [read_table(path, settings.output, **settings.table_format) for path in settings.runs if empty]
                tables = join_tables(files, settings.output, [*settings.ignore, self._fidelity])
                by_file = runs.fidelity is None and len(tables) == len(runs.levels)
                for position, (file, table) in enumerate(tables.items()):
                    for row in (run.row for run in empty if run.file == file):
                        with suppress(DataError):  # a failed run need not have all its inputs
                            frames.append(self._frame(table.take(table.rows == row), position if by_file else -1))
        except (MfgpError, OSError) as error:
            with suppress(MfgpError, OSError):
                if all(entry.get("failed_runs") for entry in read_summary(folder)["outputs"].values()):
                    message = f"The fit's failed runs cannot be read, so name them with --failed. {explain(error)}"
                    warnings.warn(message, DataWarning, stacklevel=2)
        return frames

    def _frame(self, table: "Table", level: int = -1) -> "pd.DataFrame":
        """The inputs and the level's label, which is that of `level` if the table has no column for it."""
        from mfgp_embed.tables.levels import index_levels

        frame, labels, index = table.numbers(self._numeric), self._model.levels_, [level] * len(table)
        for name in self._labelled:
            frame[name] = table.text(name)
        if len(labels) > 1 and (own := table.find(self._fidelity)):
            index = index_levels(table.text(own), labels, [table.place(row, own) for row in range(len(table))]).tolist()
        frame[self._fidelity] = [labels[each] for each in index]
        return frame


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
