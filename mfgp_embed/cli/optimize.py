"""`mfgp-embed optimize`: run a study until its budget is spent."""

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

    try:
        done = loop.optimize(study, progress=tell)
    except KeyboardInterrupt:
        tell("Interrupted. Run the same command to go on.")
        raise typer.Exit(_INTERRUPTED) from None
    specification, runs = done._specification, done.runs  # noqa: SLF001
    goal, failed = specification.goal, int(runs[specification.outputs].isna().all(axis=1).sum())
    say(f"Spent {done.spent:g} of {specification.settings.budget:g}. Of the {len(runs)} runs, {failed} failed.")
    if goal.aims:
        say_recommendation(done.recommend(), goal.outputs, bool(goal.limits))
    say(f"Wrote {', '.join([TABLE, *[RECOMMENDED] * bool(goal.aims)])} and {REPORT} in {specification.out}")
