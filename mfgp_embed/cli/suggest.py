"""`mfgp-embed suggest`: a table of the runs to do next."""

from pathlib import Path
from typing import Annotated, Any

import typer

from mfgp_embed.cli.calibrate import load_calibration, refuse_flags, suggest_runs
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model, read_settings
from mfgp_embed.cli.messages import say
from mfgp_embed.cli.recommendation import say_recommendation
from mfgp_embed.cli.suggest_flags import number, read_bounds, read_constraints, read_goals, read_input_constraint
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError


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
    For a goal other than learn, the design that the model now recommends is printed too. Given a calibration, it
    chooses the runs that would most narrow the unknowns.
    """
    from mfgp_embed.cli.design_tables import DesignTables
    from mfgp_embed.tables import write_csv

    for target in filter(None, [out, recommend]):
        check_csv_target(target)
    if recommend and recommend.resolve() == out.resolve():
        raise SettingsError("--out and --recommend name the same file. Give them one each.")
    given_costs = None if cost is None else [number(word) for word in cost.split(",")]
    if (calibration := load_calibration(folder, device)) is not None:
        refuse_flags(goal=goal, output=output, constraint=constraint, bounds=bounds, input_constraint=input_constraint)
        refuse_flags(candidates=candidates, pending=pending, failed=failed)
        refuse_flags(budget=budget, nested=nested, recommend=recommend)
        return suggest_runs(calibration, out, number(count), given_costs, level, number(seed))
    settings = read_settings(folder) if folder.is_dir() else None
    model = load_model(folder, device)
    from mfgp_embed import analysis
    from mfgp_embed.next_runs.goal import read_goal
    from mfgp_embed.next_runs.suggestion import level_costs

    labels, tables = model.levels_, DesignTables(model, folder, settings)
    costs = level_costs(given_costs, labels)
    problem: dict[str, Any] = {
        "goal": read_goals(goal or [], [*model.output_names_, *model.curves_]),
        "output": output,
        "constraints": read_constraints(constraint or []),
        "bounds": read_bounds(bounds or [], [name for name in model.input_names_ if name not in model.categories_]),
        "input_constraints": [read_input_constraint(word, model.input_names_) for word in input_constraint or []],
        "candidates": None if candidates is None else tables.read([candidates]),
        "failed": tables.read(failed or [], tables.failed_in_the_fit()),
        "fidelity": tables.fidelity,
        "random_state": number(seed),
    }
    wanted = read_goal(problem["goal"], output, problem["constraints"], model.output_names_, model.curves_)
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
    write_csv(out, tables.like_the_runs(runs))
    say(f"Wrote {len(runs)} run{'s' * (len(runs) != 1)} to {out}")
    if len(labels) > 1:
        counts = [runs[tables.fidelity].tolist().count(label) for label in labels]
        levels = list(zip(counts, labels, costs, strict=True))
        parts = ", ".join(f"{n} at level {label!r} (cost {each:g} each)" for n, label, each in levels)
        say(f"{parts}. Total cost: {sum(n * each for n, _, each in levels):g}.")
    if wanted.aims:
        best = analysis.recommend(model, **problem)
        say_recommendation(best, wanted, model.input_names_)
        if recommend:
            write_csv(recommend, best)
            say(f"Wrote the recommendation to {recommend}")
