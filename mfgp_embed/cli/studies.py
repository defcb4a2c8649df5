"""`mfgp-embed design`, `optimize` and `simulate`: the commands that take a study file."""

from collections.abc import Iterable, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from mfgp_embed.cli.analyses import say_frame
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.recommendation import say_recommendation
from mfgp_embed.cli.suggest_flags import number
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import DataError, SettingsError

_INTERRUPTED = 130  # as shells report SIGINT

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="YAML file of the study.", show_default=False)]


def design(
    study: StudyArgument,
    out: Annotated[Path, typer.Option(metavar="PATH", help="CSV file to write.", show_default=False)],
    sizes: Annotated[
        str | None,
        typer.Option(
            metavar="LIST", help="Runs at each level, cheapest first, such as 160,40.  [default: the study's]"
        ),
    ] = None,
    seed: Annotated[str | None, typer.Option(metavar="N", help="Seed of the design.  [default: the study's]")] = None,
) -> None:
    """Write a space-filling first table of runs, nested across the levels.

    Only the study's inputs, levels and input constraints shape it, and nothing is run.
    """
    from mfgp_embed.study.first_design import first_runs
    from mfgp_embed.study.specification import Specification
    from mfgp_embed.tables import write_csv

    check_csv_target(out)
    specification = Specification(
        study,
        sizes=None if sizes is None else [number(word) for word in sizes.split(",")],
        seed=None if seed is None else number(seed),
    )
    if out.exists() and _holds_results(out, specification.space.ranges):
        raise SettingsError(f"{out} holds more than a design, which would be lost. Give --out a new name.")
    runs = first_runs(specification)
    write_csv(out, specification.table(runs))
    levels = [run.level for run in runs]
    counts = ", ".join(f"{levels.count(level)} at level {label!r}" for level, label in enumerate(specification.labels))
    cost = sum(specification.costs[level] for level in levels)
    say(f"Wrote {len(levels)} run{'s' * (len(levels) != 1)} to {out}")
    if len(specification.labels) > 1:
        say(f"{counts}. Total cost: {cost:g}.")


def optimize(study: StudyArgument) -> None:
    """Design, run, fit and suggest until the budget is spent.

    This runs the program that the study file names, so read a file that is not your own first. After an interruption,
    the same command goes on.
    """
    from mfgp_embed.study import loop
    from mfgp_embed.study.journal import ESTIMATE, RECOMMENDED, REPORT, TABLE
    from mfgp_embed.study.reporting import history

    with _resumable():
        done = loop.optimize(study, progress=tell)
    journal, goal = done.journal, done.specification.goal
    failed = len(journal.having("failed"))
    say(f"Spent {done.spent:g} of {journal.budget:g}. Of the {len(journal.ended)} runs, {failed} failed.")
    if goal.aims:
        runs = history(journal)
        say_recommendation(done.recommend(), goal, list(runs.inputs), best := runs.best_runs())
        if not best and not goal.scatters:
            say("No top-level run meets the constraints.")
    elif goal.estimates:
        say_frame(done.estimate())
    written = [TABLE, *[RECOMMENDED] * bool(goal.aims), *[ESTIMATE] * goal.estimates]
    say(f"Wrote {', '.join(written)} and {REPORT} in {done.specification.out}")


def simulate(
    study: StudyArgument,
    designs: Annotated[Path, typer.Argument(metavar="TABLE", help="Table of the designs to run.", show_default=False)],
    out: Annotated[Path, typer.Option(metavar="DIR", help="Folder for the runs and runs.csv.", show_default=False)],
    level: Annotated[
        str | None, typer.Option(metavar="LABEL", help="Level of every run.  [default: the table's, or the top one]")
    ] = None,
) -> None:
    """Run a table of designs through a study's simulator.

    This runs the program that the study file names, with its workers and time limit. Nothing is fitted, and the study's
    own folder is left alone. After an interruption, the same command goes on.
    """
    from mfgp_embed.study import loop
    from mfgp_embed.study.journal import TABLE

    with _resumable():
        runs = loop.simulate(study, designs, out, level=level, progress=tell)
    say(f"Wrote {len(runs)} run{'s' * (len(runs) != 1)} to {out / TABLE}")


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        tell("Interrupted. Run the same command to go on.")
        raise typer.Exit(_INTERRUPTED) from None


def _holds_results(path: Path, inputs: Iterable[str]) -> bool:
    """Whether a table has a value in a column that is neither an input nor the level."""
    from mfgp_embed.study.specification import LEVEL
    from mfgp_embed.tables import read_table

    try:
        table = read_table(path)
        designed = {table.find(name) for name in [*inputs, LEVEL]}
        return any(any(table.text(name)) for name in table.names if name and name not in designed)
    except DataError:
        return False
