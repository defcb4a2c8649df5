"""A study whose runs the caller does."""

import os
from collections.abc import Iterator
from contextlib import contextmanager

import numpy as np
import pandas as pd
import torch
from scipy.optimize import linear_sum_assignment

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import listed
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.simulator import Outcome, StudyError
from mfgp_embed.next_runs.suggestion import MOST_RUNS
from mfgp_embed.study.fitting import check_fit
from mfgp_embed.study.journal import REPORT, Journal
from mfgp_embed.study.planner import Optimizer, Planner
from mfgp_embed.study.scatter_planner import DesignPlanner, EstimatePlanner
from mfgp_embed.study.specification import Run, Source, Specification
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# A row may stand for a pending run of its level and labels if its other inputs are within the first share of their
# ranges. The second allows for lost digits alone, and the third rules a pair out.
_NEAR, _SAME, _FAR = 0.1, 1e-5, 1e6


class Study:
    """Ask for runs, do them, and tell their results. With `out`, the study is kept there and goes on from there.

    :param study: the path of a study file, or a mapping of its keys. It needs `inputs`, `objectives` or
        `estimate`, and `budget` or `sizes`.

    Example::

        study = Study("study.yaml")
        while len(batch := study.ask(4)):
            study.tell(batch.assign(drag=simulate(batch)))
        print(study.recommend())
    """

    def __init__(self, study: Source | Journal) -> None:
        self.journal = journal = study if isinstance(study, Journal) else Journal(Specification(study))
        self._study, goal = journal.study, journal.study.goal
        self._study.require("objectives")
        if journal.is_new:  # Stored runs must stay readable, whatever the settings.
            check_fit(self._study, journal.ended)
        nominal, scattered = (Optimizer, DesignPlanner) if goal.aims else (Planner, EstimatePlanner)
        self.planner = (scattered if goal.scatters else nominal)(journal)
        with journal.open():  # This starts the folder, or takes in its runs.
            pass

    @property
    def runs(self) -> pd.DataFrame:
        """The runs that have ended, as in `runs.csv`: the earlier ones first, and NaN for a missing output."""
        return self.journal.table(self.journal.ended)

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for and not yet told."""
        return self.journal.table(self.journal.having("pending"))

    @property
    def spent(self) -> float:
        """The cost of the runs that have ended."""
        return self.journal.cost(self.journal.ended)

    @property
    def model(self) -> MultiFidelityGP:
        """The model of all runs that have ended. It is fitted when first needed."""
        with self._answering():
            return self.planner.model()

    @torch.inference_mode(False)
    def ask(self, count: int = 1) -> pd.DataFrame:
        """Up to `count` runs to do, with empty outputs: those of the first design, and then suggested ones.

        The table is empty once the budget is spent or promised to pending runs, no design is left to run, or an
        estimate is within its tolerance.
        """
        count, journal = whole_number(count, "count", 1, MOST_RUNS), self.journal
        with journal.open():
            journal.keep_within_budget("queued")
            runs = journal.having("queued")[:count] or self.planner.plan(count)
            if not runs and journal.having("pending") and self.planner.affordable() and not self.planner.can_fit():
                raise StudyError("Tell the results of the first design before asking for more. See Study.pending.")
            for run in runs:
                run.status = "pending"
        return journal.table(runs)

    def tell(self, runs: pd.DataFrame) -> None:
        """Enter results, in any order. Every value is kept, and a run without any output has failed.

        Each row takes the place of the pending run that it is nearest to, with the inputs that it really had. A row
        that is near none is entered as an extra run, with a warning.

        :param runs: rows from `ask`, with their outputs filled in. If one is refused, none is entered.
        """
        told, journal = self._study.results(runs, "The table of results"), self.journal
        with journal.open():
            known = [(run.x, run.level, run.values) for run in journal.ended]
            for row, run in enumerate(told):
                if (run.x, run.level, run.values) in known:
                    raise DataError(f"Row {row} (counting from 0) has been told already. Leave it out.")
                known.append((run.x, run.level, run.values))
            matches, outcomes = self._match(told), {}
            for row, run in enumerate(told):
                own = matches.get(row) or journal.add(Run(run.x, run.level, "told"))
                own.x, outcomes[own] = run.x, Outcome(run.values)
            journal.finish(outcomes)
        if extra := [row for row in range(len(told)) if row not in matches]:
            warn(
                f"Row {listed(extra)} (counting from 0) is near no pending run, and was entered as an extra one. If it "
                "replaces a pending run, withdraw that."
            )

    def withdraw(self, runs: pd.DataFrame) -> None:
        """Give up pending runs, such as rows of `pending`. They cost nothing, and do not count as failures."""
        given, journal = self._study.designs(runs) if len(runs) else [], self.journal
        with journal.open():
            matches = self._match(given)
            for row in set(range(len(given))) - matches.keys():
                raise DataError(f"Row {row} (counting from 0) is near no pending run, so none was withdrawn.")
            for run in matches.values():
                journal.runs.remove(run)

    def recommend(self) -> pd.DataFrame:
        """The recommended design, or the Pareto front, as `mfgp_embed.analysis.recommend` gives it.

        If the inputs scatter, it has each constraint's `NAME_reliability` with its interval, in place of the chances.
        """
        if not self._study.goal.aims:
            raise SettingsError("The study chooses no design, since it has no output to minimize, maximize or aim at.")
        with self._answering():
            return pd.DataFrame(self.planner.answer().designs, copy=True)

    def estimate(self) -> pd.DataFrame:
        """The table of `mfgp_embed.analysis.propagate`, which is also written to `estimate.csv` if there is an `out`.

        Once a run has failed, the row ("runs", "crash") has the probability that the inputs lie where runs do.
        """
        if not isinstance(self.planner, EstimatePlanner):
            raise SettingsError("The study has no 'estimate'. Give it one, such as estimate: {margin: {below: 0}}.")
        with self._answering():
            return self.planner.estimate()

    def write_report(self, path: str | os.PathLike[str] | None = None) -> None:
        """Write the study's page, by default to `report.html` in its folder."""
        if not (path := path or (self._study.out and self._study.out / REPORT)):
            raise SettingsError("The study has no 'out', so give the report's path.")
        with self._answering():
            self.planner.write_page(path, refit=True)

    @contextmanager
    def _answering(self) -> Iterator[None]:
        with self.journal.open(), torch.inference_mode(False):
            yield
        self.planner.release_warnings()

    def _match(self, rows: list[Run]) -> dict[int, Run]:
        """The run that each row stands for, if one does. A run that has not been handed out yet must match exactly."""
        study, space, runs = self._study, self._study.space, self.journal.having("pending", "queued")
        weights = 1 + _FAR * space.labelled[space.free]
        told, asked = (space.to_unit(study.inputs(each)) * weights for each in (rows, runs))
        gaps = torch.cdist(told, asked, p=torch.inf).numpy()
        near = gaps <= [_NEAR if run.status == "pending" else _SAME for run in runs]
        near &= np.equal.outer([row.level for row in rows], [run.level for run in runs])
        pairs = zip(*linear_sum_assignment(np.where(near, gaps, _FAR)), strict=True)
        return {int(row): runs[column] for row, column in pairs if near[row, column]}
