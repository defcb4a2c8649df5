"""Handing a journal's runs to the simulator, and entering how they end."""

import os
import pickle
import shutil
import sys
import time
from collections import defaultdict
from concurrent.futures import FIRST_COMPLETED, Future, wait

import cloudpickle

from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError
from mfgp_embed.execution.simulator import ENDINGS, INPUTS, LOG, OUTPUTS, Function, Outcome, Simulation, StudyError
from mfgp_embed.execution.slots import open_slots
from mfgp_embed.execution.supervisor import python_command, serve_function
from mfgp_embed.study.journal import REPORT, Journal
from mfgp_embed.study.planner import Planner
from mfgp_embed.study.progress import Say, reminders
from mfgp_embed.study.specification import LEVEL, Run

# A study stops once this many runs of a level have failed in a row, and that level's earlier rate of failure gives so
# long a streak less than this chance.
_FEWEST_FAILURES, _CHANCE = 5, 1e-3
# A wait ends this often, since a cluster may have gained workers. The report is written at most that often.
_WAIT_SECONDS, _REPORT_SECONDS = 5.0, 120


class Dispatcher:
    """For the study's program, or a `function` in its place. Either is checked before anything is written."""

    def __init__(self, journal: Journal, function: Function | None, say: Say) -> None:
        study, settings = journal.study, journal.study.settings
        study.require("out", *["simulator"] * (function is None))
        assert study.out is not None
        self._study, self._journal, self._say, self.out = study, journal, say, study.out
        self._streaks, self._futures = defaultdict[int, list[Run]](list), dict[Future[Outcome], Run]()
        self._command, self._stdin, self._inline = python_command(serve_function), b"", None
        if function is None:
            self._command = self._program()
        elif not callable(function):
            raise SettingsError("simulator must be a function. A program goes under the study's key 'simulator'.")
        elif (settings.workers or 1) == 1 and not settings.timeout and not settings.scheduler:
            self._inline = function
        else:
            self._stdin = _pickled(function)

    def run(self, planner: Planner | None = None) -> None:
        """Do the open journal's runs, and those that a planner adds. An interruption stops those on this machine."""
        self._resume()
        journal, settings, tried, reported = self._journal, self._study.settings, None, time.monotonic()
        if not journal.having("queued", "pending") and not (planner and planner.affordable()):
            return
        with open_slots(settings.workers or 1, settings.scheduler) as self._slots:
            self._submit(journal.having("queued", "pending"))
            while True:
                self._collect(block=False)
                # A cluster that grows with demand has no worker until it has a task.
                idle, ended = max(self._slots.size(), 1) - len(journal.having("pending")), len(journal.ended)
                if planner and idle > 0 and tried != ended:  # Planning in vain waits for another run to end.
                    self._submit(runs := planner.plan(idle, whole_round=True))
                    tried = None if runs else ended
                    if runs and time.monotonic() - reported > _REPORT_SECONDS:
                        planner.write_page(self.out / REPORT, refit=False)
                        reported = time.monotonic()
                elif journal.having("pending"):
                    self._collect(block=True)
                else:
                    return

    def explain(self, run: Run) -> str:
        """Why a run lacks outputs, with the end of its log."""
        job, reason = self._job(run), run.reason or f"its outputs lack {listed(self._study.missing([run], run.level))}"
        return f"Run {run.number} failed because {reason}. Its log, {job.folder / LOG}, ends with: {job.log_tail()}"

    def _resume(self) -> None:
        """Enter the runs that have ended since the journal was saved, and say where the study stands."""
        journal = self._journal
        if journal.changed:
            self._say(f"The study has changed, and goes on with the new {listed(journal.changed)}.")
        for run in [run for run in journal.runs if run.retry == "due"]:
            self._job(run).ending.unlink(missing_ok=True)
            run.status, run.values, run.rejected, run.retry, journal.state.fit = "queued", {}, [], "done", {}
        journal.finish({run: own for run in journal.having("queued", "pending") if (own := self._job(run).outcome())})
        journal.keep_within_budget("queued", "pending")
        journal.save()
        (self.out / ENDINGS).mkdir(exist_ok=True)  # only now, or a kill could leave a folder that looks foreign
        if any(run.finished for run in journal.runs):
            self._say(f"Going on from {self.out}, where {journal.cost(journal.ended):g} has been spent.")
        elif queued := journal.having("queued", "pending"):
            for name, row in self._study.scatter.inputs.summary().iterrows():
                known = ", mean {mean:.4g}, sd {sd:.4g}, from {lower:.4g} to {upper:.4g}".format(**row)
                self._say(f"Uncertain input {name!r}: {row['distribution']}{known * bool(row['sd'] > 0)}.")
            self._say(f"Starting on {len(queued)} runs that cost {journal.cost(queued):g}.")

    def _submit(self, runs: list[Run]) -> None:
        """The runs are on disk before any of them starts."""
        for run in runs:
            run.status = "pending"
        self._journal.save()
        if self._inline is None:
            self._futures |= {self._slots.start(self._job(run)): run for run in runs}

    def _collect(self, block: bool) -> None:
        """Enter the runs that have ended. With `block`, wait until one has or the number of workers changes."""
        study, journal, slots, pending = self._study, self._journal, self._slots.size(), self._journal.having("pending")
        if block and not slots:
            self._say("The Dask cluster has no workers, so the runs wait for some.")
        with reminders(self._say, f"waiting for run {listed([run.number for run in pending[: slots or 1]])}"):
            outcomes = self._wait(pending, block, slots)
        for run in filter(outcomes.__contains__, pending):
            journal.finish({run: outcomes[run]})
            self._say(self._describe(run))
            # An output that the top level has never given counts as a failure too.
            is_bad = run.status == "failed" or (run.level == study.top and study.missing(journal.ended, study.top))
            self._streaks[run.level] = [*self._streaks[run.level], run] if is_bad else []
        if outcomes:
            journal.save()
            self._stop_at_an_outage()

    def _wait(self, pending: list[Run], block: bool, slots: int) -> dict[Run, Outcome]:
        if self._inline is not None and block:
            (job := self._job(pending[0])).prepare()
            return {pending[0]: job.finish(job.call(self._inline))}
        while not (done := wait(self._futures, _WAIT_SECONDS * block, FIRST_COMPLETED).done):
            if not block or self._slots.size() != slots:
                break
        try:
            return {self._futures.pop(future): future.result() for future in done}
        except StudyError:
            raise
        except Exception as error:
            raise StudyError(f"A run was lost ({error!r:.200}). Run the study again to go on.") from error

    def _describe(self, run: Run) -> str:
        study, journal = self._study, self._journal
        line = f"[{journal.cost(journal.ended):g}/{journal.budget:g}] Run {run.number}{study.at_level(run.level)}"
        if run.status == "failed":
            return f"{line} failed: {run.reason}. See {self._job(run).folder}"
        values = [f"{name} = {value:.6g}" for name, value in run.usable.items() if name in study.outputs]
        return f"{line}: {', '.join(values) or 'done'}" + f", but {run.reason}" * bool(run.reason)

    def _stop_at_an_outage(self) -> None:
        simulated = [run for run in self._journal.ended if run.origin != "earlier"]
        for level, streak in self._streaks.items():
            before = [run.status for run in simulated if run.level == level and run not in streak]
            rate = (before.count("failed") + 1) / (len(before) + 2) if "done" in before else 0.0
            if len(streak) >= _FEWEST_FAILURES and rate ** len(streak) < _CHANCE:
                for run in streak:
                    run.retry = run.retry or ("due" if run.status == "failed" else None)
                self._journal.save()
                raise StudyError(
                    f"The last {len(streak)} runs{self._study.at_level(level)} have failed. {self.explain(streak[-1])} "
                    "Mend the cause, and run the same command to go on."
                )

    def _job(self, run: Run) -> Simulation:
        study = self._study
        [row] = study.table([run])[[*study.space.columns, LEVEL]].to_dict("records")
        inputs = {name: None if value != value else value for name, value in row.items()}
        job = Simulation(self.out, run.number, inputs, study.outputs, self._command, study.settings.timeout)
        return job._replace(stdin=self._stdin + pickle.dumps(job)) if self._stdin else job

    def _program(self) -> list[str]:
        """The simulator's words, with the full path of each that names a file beside the study file and not a run's."""
        study, words = self._study, []
        for word in study.settings.simulator or []:
            is_beside = os.path.isfile(study.base / word) and os.path.normpath(word) not in (INPUTS, OUTPUTS, LOG)
            words.append(str(study.base / word) if is_beside else word)
        if not study.settings.scheduler and not shutil.which(words[0]):  # Workers may have programs that this lacks.
            fault = "is not on the PATH, and is no file beside the study file"
            if os.path.isfile(words[0]):
                fault = "is not executable. Make it so, or put its interpreter first, as in [python, solve.py]"
            raise study.fault(f"The simulator's program {words[0]!r} {fault}.")
        return words


def _pickled(function: Function) -> bytes:
    """What `serve_function` reads before the job."""
    try:
        return pickle.dumps((sys.path, os.getcwd())) + bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise SettingsError(
            f"The simulator cannot be sent to another process ({error}). Have it open files and connections itself, "
            "or leave out 'workers', 'timeout' and 'scheduler'."
        ) from error
