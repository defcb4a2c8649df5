"""What a study's runs have achieved, as a line of progress and as a page."""

import sys
import threading
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from datetime import timedelta
from pathlib import Path

import pandas as pd

from mfgp_embed.report.study_plots import History
from mfgp_embed.study.journal import Journal
from mfgp_embed.study.runs import Run

Say = Callable[[str], None]

# Seconds until the first reminder that a study is still busy. The gaps then double, up to the second number.
_FIRST_REMINDER, _LONGEST_SILENCE = 30, 3600


def speaker(progress: bool | Say) -> Say:
    """What takes the lines of progress."""
    if callable(progress):
        return progress
    return (lambda line: print(line, file=sys.stderr, flush=True)) if progress else lambda line: None


@contextmanager
def reminders(say: Say, activity: str) -> Iterator[None]:
    """Say now and then, from another thread, that an activity is still going on."""
    over = threading.Event()

    def remind() -> None:
        elapsed = 0
        while not over.wait(gap := min(max(elapsed, _FIRST_REMINDER), _LONGEST_SILENCE)):
            elapsed += gap
            say(f"Still {activity}, after {timedelta(seconds=elapsed)}.")

    threading.Thread(target=remind, daemon=True).start()
    try:
        yield
    finally:
        over.set()


def history(journal: Journal) -> History:
    """The runs in the order that they ended."""
    study, runs = journal.study, sorted(journal.ended, key=lambda run: run.finished)
    table = journal.table(runs)
    record = pd.DataFrame(
        {
            "number": [run.number for run in runs],
            "level": [run.level for run in runs],
            "cost": pd.Series([journal.cost([run]) for run in runs], dtype=float).cumsum(),
            "origin": [run.origin for run in runs],
            "failed": pd.Series([run.status == "failed" for run in runs], dtype=bool),
            "fault": [run.reason for run in runs],
        }
    )
    inputs, estimates = table[study.space.columns], pd.DataFrame(journal.estimates)
    return History(inputs, table[study.outputs], record, study.goal, study.labels, estimates)


def describe(journal: Journal, run: Run, folder: Path) -> str:
    """One line on a run that has just ended in `folder`."""
    study = journal.study
    line = f"[{journal.cost(journal.ended):g}/{journal.budget:g}] Run {run.number}{study.at_level(run.level)}"
    if run.status == "failed":
        return f"{line} failed: {run.reason}. See {folder}"
    values = [f"{name} = {value:.6g}" for name, value in run.usable.items() if name in study.outputs]
    line += f": {', '.join(values) or 'done'}" + f", but {run.reason}" * bool(run.reason)
    if study.goal.aims and run.level == len(study.labels) - 1:
        runs = history(journal)
        if run.number in runs.record["number"].iloc[runs.best()].tolist():
            line += " (best so far)" if len(study.goal.aims) == 1 else " (on the front so far)"
    return line
