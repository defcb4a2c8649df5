"""`mfgp-embed optimize` and `simulate`, which run a study's simulator."""

from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Annotated

import typer

from mfgp_embed.cli.design import StudyArgument
from mfgp_embed.cli.messages import say, tell
from mfgp_embed.cli.recommendation import say_recommendation

_INTERRUPTED = 130  # as shells report SIGINT


def optimize(study: StudyArgument) -> None:
    """Design, run, fit and suggest until the budget is spent.

    This runs the program that the study file names, so read a file that is not your own first. After an interruption,
    the same command goes on.
    """
    from mfgp_embed.study import loop
    from mfgp_embed.study.journal import RECOMMENDED, REPORT, TABLE
    from mfgp_embed.study.reporting import history

    with _resumable():
        done = loop.optimize(study, progress=tell)
    journal, goal = done.journal, done.specification.goal
    failed = len(journal.having("failed"))
    say(f"Spent {done.spent:g} of {journal.budget:g}. Of the {len(journal.ended)} runs, {failed} failed.")
    if goal.aims:
        runs = history(done.specification, journal)
        best = runs.inputs.join(runs.values).astype(object).iloc[runs.best()]
        say_recommendation(done.recommend(), goal.outputs, bool(goal.limits), best.iloc[0] if len(best) else None)
        if not len(best):
            say("No top-level run meets the constraints.")
    say(f"Wrote {', '.join([TABLE, *[RECOMMENDED] * bool(goal.aims)])} and {REPORT} in {done.specification.out}")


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
