"""Running a study's simulator: in a loop of fits and suggestions, or on a table of designs."""

import os
from pathlib import Path

import pandas as pd
import torch

from mfgp_embed.execution.simulator import Function, StudyError
from mfgp_embed.study.ask_tell import Study
from mfgp_embed.study.dispatch import Dispatcher
from mfgp_embed.study.fitting import check_fit
from mfgp_embed.study.journal import RECOMMENDED, REPORT, Journal
from mfgp_embed.study.progress import Say, speaker
from mfgp_embed.study.scatter_planner import EstimatePlanner
from mfgp_embed.study.specification import Source, Specification
from mfgp_embed.tables import write_csv


@torch.inference_mode(False)
def optimize(study: Source, simulator: Function | None = None, *, progress: bool | Say = True) -> Study:
    """Run a study until its budget is spent or its tolerance is met, going on from what its folder holds.

    :param study: the path of a study file, or a mapping of its keys. It runs the program that it names.
    :param simulator: a function to call in place of that program. It gets a dictionary of the inputs and `fidelity`,
        and returns one of the outputs. With `workers`, `timeout` or `scheduler`, each call has a process of its own.
    :param progress: whether to print a line per run on stderr, or a function that takes those lines.
    :return: the finished study, with its `runs`, `model`, and `recommend()` or `estimate()`.

    Example::

        study = optimize("study.yaml", lambda run: {"drag": solve(run["span"], mesh=run["fidelity"])})
    """
    specification, say = Specification(study), speaker(progress)
    specification.require("objectives", "budget")
    journal = Journal(specification)
    dispatcher, opened = Dispatcher(journal, simulator, say), Study(journal)
    planner = opened.planner
    planner.say = say
    with journal.open():
        if not journal.is_new and (journal.having("queued", "pending") or planner.affordable()):
            check_fit(specification, journal.ended)  # Its model may have changed.
        dispatcher.run(planner)
        planner.write_page(dispatcher.out / REPORT, refit=True)
        for level in planner.lacking():
            failed = [run for run in journal.ended if run.level == level and run.number]
            why, where = f" {dispatcher.explain(failed[-1])}" if failed else "", specification.at_level(level)
            raise StudyError(f"No run{where} has succeeded, so there is no model.{why} Raise the budget to go on.")
        if planner.is_settled():
            say("The estimate is within its tolerance.")
        elif planner.affordable():
            say("Every design that could teach something has been run, so some of the budget is left.")
        if (designs := planner.answer().designs) is not None:
            write_csv(dispatcher.out / RECOMMENDED, designs)
        elif isinstance(planner, EstimatePlanner):
            planner.estimate()
    planner.release_warnings()  # last, since the caller may have made them errors
    return opened


def simulate(
    study: Source,
    designs: pd.DataFrame | str | os.PathLike[str],
    out: str | os.PathLike[str],
    simulator: Function | None = None,
    *,
    level: str | float | None = None,
    progress: bool | Say = True,
) -> pd.DataFrame:
    """Run a table of designs through a study's simulator, going on from what the folder `out` holds.

    The study's budget, earlier runs and own folder play no part. `simulator` and `progress` are as for `optimize`.

    :param designs: a table with the inputs, or its path. An input that the study holds at one value may be left out.
    :param level: the label of the level for every run. By default it is the table's `fidelity`, or else the top level.
    :return: the runs in the table's order, as in `runs.csv` in `out`. A study without objectives or constraints gets
        every number that the simulator gives.

    Example::

        runs = simulate("study.yaml", "validation.csv", "validation", level="fine")
    """
    specification = Specification(study, out=Path(out).expanduser().absolute())
    journal = Journal(specification, specification.designs(designs, level))
    dispatcher = Dispatcher(journal, simulator, speaker(progress))
    with journal.open():
        dispatcher.run()
    return journal.table(journal.ended)
