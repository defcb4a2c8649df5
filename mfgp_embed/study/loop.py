"""Design, run, fit, suggest and repeat, until the budget is spent."""

import os
import pickle
import shutil
import sys
import time
import warnings
from collections import Counter
from collections.abc import Callable
from contextlib import nullcontext

import cloudpickle
import torch

from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, SettingsError
from mfgp_embed.study.ask_tell import Study
from mfgp_embed.study.journal import RECOMMENDED, REPORT, Run
from mfgp_embed.study.reporting import describe, write_page
from mfgp_embed.study.runners import Runner, open_runner
from mfgp_embed.study.simulator import ENDINGS, LOG, Function, Job, Outcome, StudyError, folder_of, log_tail
from mfgp_embed.study.specification import Source, Specification
from mfgp_embed.study.supervisor import python_command, serve_function
from mfgp_embed.tables import write_csv

# A level at which this many runs fail, with none that has ever succeeded, stops the study.
_MOST_FAILURES = 5
# A fit takes far longer than choosing a run, so each fit plans runs worth this share of the budget. It plans no more
# than the given number, or a share of the runs so far, unless more workers than that are idle.
_ROUND_SHARE, _ROUND_RUNS, _ROUND_GROWTH, _MOST_PLANNED = 0.05, 16, 0.25, 500
_REPORT_SECONDS = 120


@torch.inference_mode(False)
def optimize(
    study: Source, simulator: Function | None = None, *, progress: bool | Callable[[str], None] = True
) -> Study:
    """Run a study until its budget is spent, going on from what its folder holds.

    :param study: the path of a study file, or a mapping of its keys. It runs the program that it names.
    :param simulator: a function to call in place of that program. It gets a dictionary of the inputs and `fidelity`,
        and returns one of the outputs. With `workers`, `timeout` or `scheduler`, each call has a process of its own.
    :param progress: whether to print a line per run on stderr, or a function that takes those lines.
    :return: the finished study, with its `runs`, `model` and `recommend()`.

    Example::

        study = optimize("study.yaml", lambda run: {"drag": solve(run["span"], mesh=run["fidelity"])})
    """
    specification = Specification(study)
    specification.require("objectives", "budget", "out", *["simulator"] * (simulator is None))
    if simulator is not None and not callable(simulator):
        raise SettingsError("simulator must be a function. A program goes under the study's key 'simulator'.")
    say = progress if callable(progress) else _print if progress else lambda line: None
    return _Loop(specification, simulator, say).run()


def _print(line: str) -> None:
    print(line, file=sys.stderr, flush=True)


class _Loop:
    def __init__(self, specification: Specification, function: Function | None, say: Callable[[str], None]) -> None:
        settings = specification.settings
        self._specification, self._say, self._stdin = specification, say, b""
        self._command, self._inline = specification.command, None
        if function is None:
            self._check_program()
        elif (settings.workers or 1) == 1 and not settings.timeout and not settings.scheduler:
            self._inline = Runner(function)
        else:
            self._command, self._stdin = python_command(serve_function), _pickled(function)
        assert specification.out is not None
        self._out, self._study = specification.out, Study(specification)
        self._journal, self._planner = self._study._journal, self._study._planner
        self._planner.say = say
        self._failures: list[Run] = []
        self._reported = time.monotonic()

    def run(self) -> Study:
        settings, journal = self._specification.settings, self._journal
        with journal.open():
            (self._out / ENDINGS).mkdir(exist_ok=True)
            if journal.changed:
                self._say(
                    f"The study has changed since it was last run. It goes on with the new {listed(journal.changed)}."
                )
            for run in journal.having("queued", "pending"):
                if outcome := self._job(run).outcome():
                    journal.finish(run, outcome)
            journal.keep_within_budget("queued", "pending")
            journal.save()
            if any(run.finished for run in journal.runs):
                self._say(f"Going on from {self._out}, where {self._study.spent:g} of the budget has been spent.")
            elif queued := journal.having("queued", "pending"):
                self._say(f"Starting on the first design, of {len(queued)} runs that cost {journal.cost(queued):g}.")
            if journal.having("queued", "pending") or self._planner.affordable():
                opened = open_runner(settings.workers or 1, settings.scheduler, self._say)
                with opened if self._inline is None else nullcontext(self._inline) as runner:
                    self._spend(runner)
            self._conclude()
        return self._study

    def _spend(self, runner: Runner) -> None:
        journal, budget = self._journal, self._specification.settings.budget or 0.0
        self._submit(runner, journal.having("queued", "pending"))
        tried = None
        while True:
            self._enter(runner.collect(block=False))
            busy = len(journal.having("pending"))
            # Planning that brought nothing is tried again only once another run has ended.
            if busy < runner.slots and tried != (ended := len(journal.runs) - busy):
                idle = min(runner.slots - busy, _MOST_PLANNED)
                most = max(idle, _ROUND_RUNS, min(int(_ROUND_GROWTH * ended), _MOST_PLANNED))
                if runs := self._planner.plan(idle, most, _ROUND_SHARE * budget):
                    self._submit(runner, runs)
                    self._refresh_report()
                    continue
                tried = ended
            if not busy:
                return
            self._enter(runner.collect(block=True))

    def _submit(self, runner: Runner, runs: list[Run]) -> None:
        """The runs are on disk before any of them starts."""
        for run in runs:
            run.status = "pending"
        self._journal.save()
        for run in runs:
            runner.submit(self._job(run))

    def _job(self, run: Run) -> Job:
        study = self._specification
        [inputs] = self._journal.table([run]).drop(columns=study.outputs).to_dict("records")
        job = Job(self._out, run.number, inputs, study.outputs, self._command, study.settings.timeout)
        return job._replace(stdin=self._stdin + pickle.dumps(job)) if self._stdin else job

    def _enter(self, outcomes: dict[int, Outcome]) -> None:
        journal = self._journal
        for run in [run for run in journal.having("pending") if run.number in outcomes]:
            journal.finish(run, outcomes[run.number])
            self._say(describe(self._specification, journal, run))
            self._failures += [run] * (run.status == "failed")
        if not outcomes:
            return
        journal.save()
        working = {run.level for run in journal.having("done") if run.origin != "earlier"}
        for level, count in Counter(run.level for run in self._failures).items():
            if count >= _MOST_FAILURES and level not in working:
                raise self._why(level, "Mend the simulator, and run the study again to go on.")

    def _why(self, level: int, advice: str) -> StudyError:
        """The error for a level at which no run has succeeded."""
        where = f" at level {self._specification.labels[level]!r}" * (len(self._specification.labels) > 1)
        failed = [run for run in self._journal.having("failed") if run.level == level and run.number]
        if not failed:
            return StudyError(f"No run has been done{where}, so there is no model. {advice}")
        folder = folder_of(self._out, failed[-1].number)
        tail = log_tail(folder)
        return StudyError(
            f"Every run{where} has failed, {len(failed)} in all. Run {failed[-1].number} failed because "
            f"{failed[-1].fault}. Its log, {folder / LOG}, {f'ends with: {tail}' if tail else 'is empty.'} {advice}"
        )

    def _refresh_report(self) -> None:
        model, study = self._planner.last_model, self._specification
        if model is not None and time.monotonic() - self._reported > _REPORT_SECONDS:
            with warnings.catch_warnings(action="ignore", category=MfgpWarning):
                best = self._planner.recommendation(model) if study.goal.aims else None
            write_page(self._out / REPORT, study, self._journal, best)
            self._reported = time.monotonic()

    def _conclude(self) -> None:
        if self._planner.affordable() and not self._planner.lacking():
            self._say("Every design that could teach something has been run, so some of the budget is left.")
        self._study.write_report()
        for level in self._planner.lacking():
            raise self._why(level, "Raise the budget to go on.")
        self._planner.model()
        if self._specification.goal.aims:
            write_csv(self._out / RECOMMENDED, self._study.recommend())

    def _check_program(self) -> None:
        """A cluster's workers may have programs that this machine lacks."""
        program = self._command[0]
        if not self._specification.settings.scheduler and not shutil.which(program):
            fault = "is not on the PATH, and is no file beside the study file"
            if os.path.isfile(program):
                fault = "is not executable. Make it so, or put its interpreter first, as in [python, solve.py]"
            raise self._specification.fault(f"The simulator's program {program!r} {fault}.")


def _pickled(function: Function) -> bytes:
    """What `serve_function` reads before the job."""
    try:
        return pickle.dumps((sys.path, os.getcwd())) + bytes(cloudpickle.dumps(function))
    except (pickle.PicklingError, TypeError, ValueError, RuntimeError) as error:
        raise SettingsError(
            f"The simulator cannot be sent to another process ({error}). Have it open files and connections itself, "
            "or leave out 'workers', 'timeout' and 'scheduler'."
        ) from error
