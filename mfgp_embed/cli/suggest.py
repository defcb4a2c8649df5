"""`mfgp-embed suggest`: a table of the runs to do next."""

from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.calibrate import load_calibration, refuse_flags
from mfgp_embed.cli.folder import DeviceOption, FolderArgument, level_index, load_model
from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.cli.suggest_flags import number, read_bounds, read_constraints, read_goals, read_input_constraint
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError

if TYPE_CHECKING:
    import pandas as pd

    from mfgp_embed.next_runs.goal import Goal

_MOST_INPUTS_SHOWN = 40
_BOUNDS = (
    "Range of an input, NAME=VALUE to hold it, NAME=log:LOW:HIGH, NAME=integer:LOW:HIGH, NAME=choices:A:B:C, or a YAML "
    "file of them. Repeatable.  [default: the range of the runs]"
)
_GOAL = "learn, minimize, maximize or target=VALUE. For several objectives, repeat it as OUTPUT=WORD.  [default: learn]"

Words = list[str] | None


def option(metavar: str, text: str) -> Any:
    """A flag that takes a value."""
    return typer.Option(metavar=metavar, help=text)


def suggest(
    folder: FolderArgument,
    out: Annotated[Path, option("PATH", "CSV file to write.")],
    count: Annotated[int, option("N", "Number of runs.")] = 1,
    goal: Annotated[Words, option("WORD", _GOAL)] = None,
    cost: Annotated[str | None, option("LIST", "Cost of a run at each level.  [default: 1,10,100 and so on]")] = None,
    output: Annotated[Words, option("NAME", "What the goal is about. learn takes several, and all by default.")] = None,
    constraint: Annotated[Words, option("NAME=LOW:HIGH", "Limits on an output, or just one. Repeatable.")] = None,
    bounds: Annotated[Words, option("NAME=LOW:HIGH", _BOUNDS)] = None,
    input_constraint: Annotated[Words, option("TEXT", "Limit on a sum, such as 'a - 2*b <= 4'. Repeatable.")] = None,
    candidates: Annotated[Path | None, option("PATH", "Table of the only designs that may be chosen.")] = None,
    pending: Annotated[list[Path] | None, option("PATH", "Table of runs that are under way. Repeatable.")] = None,
    failed: Annotated[list[Path] | None, option("PATH", "Table of failed runs, beside those of the fit.")] = None,
    budget: Annotated[float | None, option("NUMBER", "Stop short of --count once this total cost is spent.")] = None,
    level: Annotated[str | None, option("N", "Put every run at this level's index, from 0 for the cheapest.")] = None,
    nested: Annotated[bool, typer.Option("--nested", help="Run each design at the levels below its own too.")] = False,
    recommend: Annotated[Path | None, option("PATH", "CSV file for the recommended design or the front.")] = None,
    seed: Annotated[int, option("N", "Seed of the search.")] = 0,
    device: DeviceOption = "cpu",
) -> None:
    """Choose the inputs and level of the next runs.

    The table has an empty column for each output. Fill those in, add the rows to the earlier runs, and fit again.
    For a goal other than learn, the design that the model now recommends is printed too. Given a calibration, it
    chooses the runs that would most narrow the unknowns.
    """
    from mfgp_embed.cli.design_tables import DesignTables, replace_designs

    for target in filter(None, [out, recommend]):
        check_csv_target(target)
    if recommend and recommend.resolve() == out.resolve():
        raise SettingsError("--out and --recommend name the same file. Give them one each.")
    costs = None if cost is None else list(map(number, cost.split(",")))
    calibration = load_calibration(folder, device)
    model = calibration.model if calibration else load_model(folder, device)
    index = level_index(level, model.levels_) if level else None
    if calibration:
        refuse_flags(goal=goal, output=output, constraint=constraint, bounds=bounds, input_constraint=input_constraint)
        refuse_flags(candidates=candidates, pending=pending, failed=failed)
        refuse_flags(budget=budget, nested=nested, recommend=recommend)
        replace_designs(out, runs := calibration.suggest(count, cost=costs, level=index, random_state=seed))
        say_written(out, runs, "", {})
        left = runs.attrs["spread_left"]
        rest = " The tests' noise and the discrepancy matter more than the surrogate does." * (left > 0.9)
        return say(f"Fit them and calibrate again, to narrow the unknowns' intervals by about {1 - left:.0%}.{rest}")
    from mfgp_embed.next_runs import recommendation, suggestion
    from mfgp_embed.next_runs.goal import read_goal

    labels, inputs, tables = model.levels_, model.input_names_, DesignTables(model.fit_.data.schema, folder)
    problem: dict[str, Any] = {
        "goal": read_goals(goal or [], [*model.output_names_, *model.curves_]),
        "output": output,
        "constraints": read_constraints(constraint or [], model.output_names_),
        "bounds": read_bounds(bounds or [], [name for name in inputs if name not in model.categories_]),
        "input_constraints": [read_input_constraint(word, inputs) for word in input_constraint or []],
        "candidates": candidates and tables.read([candidates]),
        "failed": tables.read(failed or [], tables.failed_in_the_fit()),
        "fidelity": tables.fidelity,
        "random_state": seed,
    }
    wanted = read_goal(problem["goal"], output, problem["constraints"], model.output_names_, model.curves_)
    if recommend and not wanted.aims:
        raise SettingsError("--recommend needs a --goal of minimize, maximize or target=VALUE.")
    batch: dict[str, Any] = {"cost": costs, "pending": tables.read(pending or []), "budget": budget, "nested": nested}
    runs = suggestion.suggest(model, count, level=index, **batch, **problem)
    replace_designs(out, tables.like_the_runs(runs))
    say_written(out, runs, tables.fidelity, dict(zip(labels, suggestion.level_costs(costs, labels), strict=True)))
    if wanted.aims:
        say_recommendation(best := recommendation.recommend(model, **problem), wanted, inputs, runs[:0])
        if recommend:
            replace_designs(recommend, best)
            say(f"Wrote the recommendation to {recommend}")


def say_written(path: Path, runs: "pd.DataFrame", fidelity: str, costs: dict[Any, float]) -> None:
    """Say how many runs a table has and, if there are several levels, what they cost."""
    say(f"Wrote {len(runs)} run{'s' * (len(runs) != 1)} to {path}")
    if len(costs) > 1:
        levels = runs[fidelity].tolist()
        parts = ", ".join(f"{levels.count(own)} at level {own!r} (cost {each:g} each)" for own, each in costs.items())
        say(f"{parts}. Total cost: {sum(costs[own] for own in levels):g}.")


def say_recommendation(designs: "pd.DataFrame", goal: "Goal", inputs: Sequence[str], best: "pd.DataFrame") -> None:
    """Print a front without its inputs, or one design beside the `best` run if there is one."""
    from mfgp_embed.report.study_page import tabulate

    shown = inputs[: _MOST_INPUTS_SHOWN * (len(goal.aims) == 1)]
    say("Recommended design:" if shown else f"The Pareto front has {len(designs)} design{'s' * (len(designs) != 1)}:")
    say_table(*tabulate(designs, goal, shown, best, "{:.5g}".format))
    if 0 < len(shown) < len(inputs):
        say(f"There are {len(inputs) - len(shown)} more inputs.")
    if goal.scatters and goal.limits:
        say("A reliability is the share of the parts that meet a constraint.")
