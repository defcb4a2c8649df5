"""What a study's runs have achieved, as a line of progress and as a page."""

from pathlib import Path

import pandas as pd

from mfgp_embed.report.study_page import write_study_page
from mfgp_embed.report.study_plots import History
from mfgp_embed.study.journal import Journal, Run
from mfgp_embed.study.simulator import folder_of
from mfgp_embed.study.specification import Specification


def history(study: Specification, journal: Journal) -> History:
    """The runs in the order that they ended."""
    runs = sorted(journal.having("done", "failed"), key=lambda run: run.finished)
    table = journal.table(runs)
    record = pd.DataFrame(
        {
            "number": [run.number for run in runs],
            "level": [run.level for run in runs],
            "cost": pd.Series([journal.cost([run]) for run in runs], dtype=float).cumsum(),
            "origin": [run.origin for run in runs],
            "failed": pd.Series([run.status == "failed" for run in runs], dtype=bool),
            "fault": [run.fault for run in runs],
        }
    )
    return History(table[list(study.space.ranges)], table[study.outputs], record, study.goal, study.labels)


def describe(study: Specification, journal: Journal, run: Run) -> str:
    """One line on a run that has just ended."""
    spent = journal.cost(journal.having("done", "failed"))
    line = f"[{spent:g}/{study.settings.budget:g}] Run {run.number}"
    line += f" at level {study.labels[run.level]}" * (len(study.labels) > 1)
    if run.values is None:
        assert study.out is not None
        return f"{line} failed: {run.fault}. See {folder_of(study.out, run.number)}"
    line += ": " + ", ".join(f"{name} = {value:.6g}" for name, value in zip(study.outputs, run.values, strict=True))
    if study.goal.aims and run.level == len(study.labels) - 1:
        runs = history(study, journal)
        if run.number in runs.record["number"].iloc[runs.best()].tolist():
            line += " (best so far)" if len(study.goal.aims) == 1 else " (on the front so far)"
    return line


def write_page(path: Path, study: Specification, journal: Journal, recommendation: pd.DataFrame | None) -> None:
    """Write the study's report."""
    write_study_page(path, history(study, journal), recommendation, study.settings.budget)
