"""A study whose runs the caller does."""

import os
from pathlib import Path

import numpy as np
import pandas as pd
import torch

from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.next_runs.suggestion import read_count
from mfgp_embed.study.journal import REPORT, Journal, Run
from mfgp_embed.study.planner import Planner
from mfgp_embed.study.reporting import write_page
from mfgp_embed.study.simulator import Outcome, StudyError
from mfgp_embed.study.specification import Source, Specification
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# A told run is a pending one if its inputs are within this share of their ranges, which allows for rounded digits.
_SAME = 1e-5


class Study:
    """Ask for runs, do them, and tell their results. With `out`, the study is kept there and goes on from there.

    :param study: the path of a study file, or a mapping of its keys. It needs `inputs`, `objectives`, and `budget`
        or `sizes`.

    Example::

        study = Study("study.yaml")
        while len(batch := study.ask(4)):
            study.tell(batch.assign(drag=simulate(batch)))
        print(study.recommend())
    """

    def __init__(self, study: Source | Specification) -> None:
        self._specification = study if isinstance(study, Specification) else Specification(study)
        self._specification.require("objectives")
        self._journal = Journal(self._specification)
        self._planner = Planner(self._specification, self._journal)
        with self._journal.open():
            self._journal.save()

    @property
    def runs(self) -> pd.DataFrame:
        """The runs that have ended, as in `runs.csv`: the earlier ones first, and failed ones with NaN outputs."""
        return self._journal.table(self._journal.having("done", "failed"))

    @property
    def pending(self) -> pd.DataFrame:
        """The runs that were asked for and not yet told."""
        return self._journal.table(self._journal.having("pending"))

    @property
    def spent(self) -> float:
        """The cost of the runs that have ended."""
        return self._journal.cost(self._journal.having("done", "failed"))

    @property
    def model(self) -> MultiFidelityGP:
        """The model of all runs that have ended. It is fitted when first needed."""
        with self._journal.open():
            return self._planner.model()

    @torch.inference_mode(False)
    def ask(self, count: int = 1) -> pd.DataFrame:
        """Up to `count` runs to do, with empty outputs: those of the first design, and then suggested ones.

        The table is empty once the budget is spent or promised to pending runs, or no design is left to run.
        """
        count, journal = read_count(count), self._journal
        with journal.open():
            journal.keep_within_budget("queued")
            runs = journal.having("queued")[:count] or self._planner.plan(count, count)
            if not runs and journal.having("pending") and self._planner.affordable() and not self._planner.can_fit():
                raise StudyError("Tell the results of the first design before asking for more. See Study.pending.")
            for run in runs:
                run.status = "pending"
            journal.save()
        return journal.table(runs)

    def tell(self, runs: pd.DataFrame) -> None:
        """Enter the results of pending runs, in any order. A run that lacks an output has failed.

        :param runs: rows from `ask`, with their outputs filled in. If one is refused, none is entered.
        """
        if not isinstance(runs, pd.DataFrame):
            raise DataError("tell needs a DataFrame: the rows from ask, with their outputs filled in.")
        study, journal = self._specification, self._journal
        x, levels, values = study.read(runs, "The table of results")
        with journal.open():
            pending, told = journal.having("pending"), []
            for row, level in enumerate(levels):
                told.append(self._match(x[row], [run for run in pending if run.level == level], row))
                pending.remove(told[-1])
            for run, row_values in zip(told, values, strict=True):
                missing = [name for name, value in zip(study.outputs, row_values, strict=True) if np.isnan(value)]
                fault = f"it was told with no value for {missing[0]!r}" if missing else None
                journal.finish(run, Outcome(None if missing else row_values.tolist(), fault))
            journal.save()

    def recommend(self) -> pd.DataFrame:
        """The recommended design, or the Pareto front, as `mfgp_embed.analysis.recommend` gives it."""
        return self._planner.recommendation(self.model)

    def write_report(self, path: str | os.PathLike[str] | None = None) -> None:
        """Write the study's page, by default to `report.html` in its folder."""
        study = self._specification
        if path is None and study.out is None:
            raise SettingsError("The study has no 'out', so give the report's path.")
        with self._journal.open():
            best = self.recommend() if study.goal.aims and not self._planner.lacking() else None
            write_page(Path(path or Path(study.out or "") / REPORT), study, self._journal, best)

    def _match(self, x: torch.Tensor, pending: list[Run], row: int) -> Run:
        space = self._specification.space
        if pending:
            gaps = (space.to_unit(self._journal.arrays(pending)[0]) - space.to_unit(x[None])).abs().amax(1)
            if gaps.min() <= _SAME:
                return pending[int(gaps.argmin())]
        raise DataError(
            f"Row {row} (counting from 0) has the inputs and level of no pending run. It may have been told already. "
            "Runs that the study did not ask for go in its 'runs'."
        )
