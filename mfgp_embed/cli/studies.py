"""`mfgp-embed design`, `optimize` and `simulate`: the commands that take a study file."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from mfgp_embed.cli.analyses import say_frame
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.suggest import option, say_recommendation, say_written
from mfgp_embed.cli.suggest_flags import number
from mfgp_embed.cli.writing import check_csv_target
from mfgp_embed.errors import SettingsError

_INTERRUPTED = 130  # as shells report SIGINT

StudyArgument = Annotated[Path, typer.Argument(metavar="STUDY", help="YAML file of the study.")]


def design(
    study: StudyArgument,
    out: Annotated[Path, option("PATH", "CSV file to write.")],
    sizes: Annotated[str | None, option("LIST", "Runs at each level, such as 160,40.  [default: the study's]")] = None,
    seed: Annotated[int | None, option("N", "Seed of the design.  [default: the study's]")] = None,
) -> None:
    """Write a space-filling first table of runs, nested across the levels.

    Only the study's inputs, levels and input constraints shape it, and nothing is run.
    """
    from mfgp_embed.cli.design_tables import holds_more
    from mfgp_embed.study.first_design import first_runs
    from mfgp_embed.study.specification import LEVEL, Specification
    from mfgp_embed.tables import write_csv

    check_csv_target(out)
    own = Specification(study, sizes=sizes and list(map(number, sizes.split(","))), seed=seed)
    if holds_more(out, runs := own.table(first_runs(own))):
        raise SettingsError(f"{out} holds more than a design, which would be lost. Give --out a new name.")
    write_csv(out, runs)
    say_written(out, runs, LEVEL, dict(zip(own.labels, own.costs, strict=True)))


def optimize(study: StudyArgument) -> None:
    """Design, run, fit and suggest until the budget is spent.

    This runs the program that the study file names, so read a file that is not your own first. After an interruption,
    the same command goes on.
    """
    from mfgp_embed.study import loop
    from mfgp_embed.study.journal import ESTIMATE, RECOMMENDED, REPORT, TABLE

    with _resumable():
        done = loop.optimize(study, progress=tell)
    journal, goal, failed = done.journal, done.journal.study.goal, len(done.journal.having("failed"))
    say(f"Spent {done.spent:g} of {journal.budget:g}. Of the {len(journal.ended)} runs, {failed} failed.")
    if goal.aims:
        say_recommendation(done.recommend(), goal, journal.study.space.columns, best := journal.history().best())
        if best.empty and not goal.scatters:
            say("No top-level run meets the constraints.")
    elif goal.estimates:
        say_frame(done.estimate())
    written = [TABLE, *[RECOMMENDED] * bool(goal.aims), *[ESTIMATE] * goal.estimates]
    say(f"Wrote {', '.join(written)} and {REPORT} in {journal.study.out}")


def simulate(
    study: StudyArgument,
    designs: Annotated[Path, typer.Argument(metavar="TABLE", help="Table of the designs to run.")],
    out: Annotated[Path, option("DIR", "Folder for the runs and runs.csv.")],
    level: Annotated[str | None, option("LABEL", "Level of every run.  [default: the table's, or the top one]")] = None,
) -> None:
    """Run a table of designs through a study's simulator.

    This runs the program that the study file names, with its workers and time limit. Nothing is fitted, and the study's
    own folder is left alone. After an interruption, the same command goes on.
    """
    from mfgp_embed.study import journal, loop

    with _resumable():
        say_written(out / journal.TABLE, loop.simulate(study, designs, out, level=level, progress=tell), "", {})


@contextmanager
def _resumable() -> Iterator[None]:
    try:
        yield
    except KeyboardInterrupt:
        tell("Interrupted. Run the same command to go on.")
        raise typer.Exit(_INTERRUPTED) from None
