"""Handing a journal's runs to the simulator, and entering how they end."""

import os
import pickle
import shutil
import sys
from collections import defaultdict
from collections.abc import Iterator
from contextlib import contextmanager, nullcontext

import cloudpickle

from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError
from mfgp_embed.execution.simulator import ENDINGS, LOG, Function, Simulation, StudyError, log_tail
from mfgp_embed.execution.supervisor import python_command, serve_function
from mfgp_embed.study.journal import Journal
from mfgp_embed.study.reporting import Say, describe, reminders
from mfgp_embed.study.runners import Runner, open_runner
from mfgp_embed.study.runs import Run
from mfgp_embed.study.specification import LEVEL, Specification

# A study stops once this many runs of a level have failed in a row, and that level's earlier rate of failure gives so
# long a streak less than this chance.
_FEWEST_FAILURES, _CHANCE = 5, 1e-3


class Dispatcher:
    """For the study's program, or a `function` in its place. Either is checked before anything is written."""

    journal: Journal
    runner: Runner

    def __init__(self, study: Specification, function: Function | None, say: Say) -> None:
        study.require("out", *["simulator"] * (function is None))
        settings, self._study, self._say = study.settings, study, say
        self._command, self._stdin, self._inline = study.command, b"", None
        self._streaks: dict[int, list[Run]] = defaultdict(list)
        if function is None:
            self._check_program()
        elif not callable(function):
            raise SettingsError("simulator must be a function. A program goes under the study's key 'simulator'.")
        elif (settings.workers or 1) == 1 and not settings.timeout and not settings.scheduler:
            self._inline = Runner(function)
        else:
            self._command, self._stdin = python_command(serve_function), _pickled(function)

    def resume(self, journal: Journal) -> None:
        """Take up an open journal, with the runs that have ended since it was saved."""
        self.journal = journal
        (self._study.folder / ENDINGS).mkdir(exist_ok=True)
        if journal.changed:
            self._say(f"The study has changed, and goes on with the new {listed(journal.changed)}.")
        for run in [run for run in journal.runs if run.retry == "due"]:
            self._job(run).ending.unlink(missing_ok=True)
            run.status, run.values, run.rejected, run.retry, journal.fit = "queued", {}, [], "done", {}
        for run in journal.having("queued", "pending"):
            if outcome := self._job(run).outcome():
                journal.finish(run, outcome)
        journal.keep_within_budget("queued", "pending")
        journal.save()
        if any(run.finished for run in journal.runs):
            self._say(f"Going on from {self._study.out}, where {journal.cost(journal.ended):g} has been spent.")
        elif queued := journal.having("queued", "pending"):
            for name, row in self._study.scatter.inputs.summary().iterrows() if self._study.scatter else ():
                known = ", mean {mean:.4g}, sd {sd:.4g}, from {lower:.4g} to {upper:.4g}".format(**row)
                self._say(f"Uncertain input {name!r}: {row['distribution']}{known * bool(row['sd'] > 0)}.")
            self._say(f"Starting on {len(queued)} runs that cost {journal.cost(queued):g}.")

    @contextmanager
    def running(self) -> Iterator[None]:
        """Start the journal's open runs. Leaving stops those on this machine."""
        opened = open_runner(self._study.settings.workers or 1, self._study.settings.scheduler, self._say)
        with opened if self._inline is None else nullcontext(self._inline) as self.runner:
            self.submit(self.journal.having("queued", "pending"))
            yield

    def submit(self, runs: list[Run]) -> None:
        """The runs are on disk before any of them starts."""
        for run in runs:
            run.status = "pending"
        self.journal.save()
        for run in runs:
            self.runner.submit(self._job(run))

    def collect(self, block: bool) -> None:
        """Enter the runs that have ended. With `block`, wait until one has or the number of workers changes."""
        journal, slots, pending = self.journal, self.runner.slots, self.journal.having("pending")
        with reminders(self._say, f"waiting for run {listed([run.number for run in pending[:slots]])}"):
            while not (outcomes := self.runner.collect(block)) and block and slots == self.runner.slots:
                pass
        for run in [run for run in pending if run.number in outcomes]:
            journal.finish(run, outcomes[run.number])
            self._say(describe(journal, run, self._job(run).folder))
            self._streaks[run.level] = [*self._streaks[run.level], run] if self._is_bad(run) else []
        if outcomes:
            journal.save()
            self._stop_at_an_outage()

    def explain(self, run: Run) -> str:
        """Why a run lacks outputs, with the end of its log."""
        folder = self._job(run).folder
        tail = log_tail(folder)
        log = f"Its log, {folder / LOG}, {f'ends with: {tail}' if tail else 'is empty.'}"
        reason = run.reason or f"its outputs lack {listed(self._study.missing([run], run.level))}"
        return f"Run {run.number} failed because {reason}. {log}"

    def _is_bad(self, run: Run) -> bool:
        """Whether it failed, or is at the top level and lacks an output that no run there has given."""
        top = len(self._study.labels) - 1
        return run.status == "failed" or (run.level == top and bool(self._study.missing(self.journal.ended, top)))

    def _stop_at_an_outage(self) -> None:
        simulated = [run for run in self.journal.ended if run.origin != "earlier"]
        for level, streak in self._streaks.items():
            before = [run.status for run in simulated if run.level == level and run not in streak]
            rate = (before.count("failed") + 1) / (len(before) + 2) if "done" in before else 0.0
            if len(streak) >= _FEWEST_FAILURES and rate ** len(streak) < _CHANCE:
                for run in streak:
                    run.retry = run.retry or ("due" if run.status == "failed" else None)
                self.journal.save()
                raise StudyError(
                    f"The last {len(streak)} runs{self._study.at_level(level)} have failed. {self.explain(streak[-1])} "
                    "Mend the cause, and run the same command to go on."
                )

    def _job(self, run: Run) -> Simulation:
        study = self._study
        [row] = study.table([run])[[*study.space.columns, LEVEL]].to_dict("records")
        inputs = {name: None if value != value else value for name, value in row.items()}
        job = Simulation(study.folder, run.number, inputs, study.outputs, self._command, study.settings.timeout)
        return job._replace(stdin=self._stdin + pickle.dumps(job)) if self._stdin else job

    def _check_program(self) -> None:
        """A cluster's workers may have programs that this machine lacks."""
        program = self._command[0]
        if not self._study.settings.scheduler and not shutil.which(program):
            fault = "is not on the PATH, and is no file beside the study file"
            if os.path.isfile(program):
                fault = "is not executable. Make it so, or put its interpreter first, as in [python, solve.py]"
            raise self._study.fault(f"The simulator's program {program!r} {fault}.")


def _pickled(function: Function) -> bytes:
    """What `serve_function` reads before the job."""
    try:
        return pickle.dumps((sys.path, os.getcwd())) + bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise SettingsError(
            f"The simulator cannot be sent to another process ({error}). Have it open files and connections itself, "
            "or leave out 'workers', 'timeout' and 'scheduler'."
        ) from error
