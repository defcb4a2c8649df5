"""Fitting a study's runs, and choosing its next ones within the budget."""

import os
import warnings
from collections.abc import Callable
from contextlib import suppress
from functools import lru_cache, partial
from itertools import takewhile
from typing import Any

import numpy as np
import pandas as pd
import torch

from mfgp_embed.data.limits import MAX_ROWS
from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, ModelFileError, SettingsError
from mfgp_embed.execution.simulator import StudyError
from mfgp_embed.next_runs.greedy_batch import GreedyBatch
from mfgp_embed.next_runs.recommendation import recommend
from mfgp_embed.next_runs.search import Search
from mfgp_embed.next_runs.suggestion import affords
from mfgp_embed.reliability.assessment import Assessment
from mfgp_embed.report.study_page import write_study_page
from mfgp_embed.study.fitting import fit_arguments
from mfgp_embed.study.journal import MODEL, Journal
from mfgp_embed.study.reporting import history, reminders, speaker
from mfgp_embed.study.runs import Run
from mfgp_embed.study.trust_region import next_radius
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# The first fit waits for this many successful runs, and for this share of the first design to have ended.
_FEWEST_RUNS, _DESIGN_SHARE = 3, 0.5
# A warm start keeps the dimension, so a fit starts afresh once the runs have grown by this factor since one last did.
_GROWTH = 2
_TRIED_DESIGNS = 256
# Only a top-level run secures what cheap runs have found, and checks that they do not mislead. So a round starts with
# one of the recommended design if the cheap runs since the last have cost this many times as much.
_MOST_UNCONFIRMED = 2


class Planner:
    """Decides on runs and enters them in the journal, which must be open.

    :ivar say: is told what is going on, a line at a time.
    :ivar last_model: the latest fit in this process, which may lack the latest runs.
    :ivar recommendation: gives the design or the front that a model of this study recommends.
    :ivar assessment: gives its failure probabilities, if the inputs scatter.
    """

    round_share = 0.05
    """A fit takes far longer than choosing a run, so `optimize` plans runs worth this share of the budget for each."""
    confirms = True
    """Whether only a top-level run can secure a design."""

    def __init__(self, journal: Journal) -> None:
        self._study, self._journal, self.say = journal.study, journal, speaker(False)
        self.last_model: MultiFidelityGP | None = None
        self._top, settings = len(self._study.costs) - 1, self._study.settings
        self._space: dict[str, Any] = {"bounds": self._study.bounds, "input_constraints": settings.input_constraints}
        problem: dict[str, Any] = {"goal": settings.objectives, "constraints": settings.constraints} | self._space
        self.recommendation: Callable[[MultiFidelityGP], pd.DataFrame]
        self.recommendation = lru_cache(1)(partial(recommend, random_state=settings.seed, **problem))
        self.assessment: Callable[[MultiFidelityGP], Assessment | None] = lambda model: None

    def is_settled(self) -> bool:
        """Whether the study has its answer, whatever is left of the budget."""
        return False

    def write_page(self, path: str | os.PathLike[str], model: MultiFidelityGP | None) -> None:
        """Write the study's report, with what a model says if there is one."""
        best = self.recommendation(model) if model and self._study.goal.aims else None
        found = self.assessment(model) if model else None
        write_study_page(path, history(self._journal), best, self._study.settings.budget, found)

    def lacking(self) -> list[int]:
        """The levels at which no run has succeeded, and the top level if some output has no value there yet."""
        done = self._journal.having("done")
        levels = {run.level for run in done} - ({self._top} if self._study.missing(done, self._top) else set())
        return [level for level in range(self._top + 1) if level not in levels]

    def affordable(self) -> dict[int, float]:
        """The cost of each level at which the budget pays for another run."""
        return {level: cost for level, cost in enumerate(self._study.costs) if self._affords(cost)}

    def can_fit(self) -> bool:
        """Whether enough has come in to choose runs by a model."""
        design = [run.status in ("done", "failed") for run in self._journal.runs if run.origin == "design"]
        enough = len(self._journal.having("done")) >= _FEWEST_RUNS and sum(design) >= _DESIGN_SHARE * len(design)
        return enough and not self.lacking()

    def plan(self, fewest: int, most: int, cost: float = 0.0) -> list[Run]:
        """Plan at least `fewest` runs, and up to `most` while they cost less than `cost`.

        There are fewer if the budget or the designs run out, or if results must come in first.
        """
        if not self.affordable():
            return []
        rng = np.random.default_rng([self._study.settings.seed, len(self._journal.runs)])
        if not self.can_fit():
            return [] if self._journal.having("queued", "pending") else self._replacements(fewest, rng)
        study, journal, model = self._study, self._journal, self.model(quiet=True)
        confirms = self.confirms and study.goal.aims
        runs = self._confirmation() if confirms and self._is_top_run_due() else []
        pending = journal.table(journal.having("queued", "pending"))
        if (batch := self._batch(model, most, random_state=rng, pending=pending)) is None:
            return []
        while len(runs) < most and (len(runs) < fewest or journal.cost(runs) < cost) and (costs := self.affordable()):
            picks = []
            if confirms and self._top in costs and not self._affords(2 * study.costs[-1]):
                # The last top-level run is kept for last, when all that cheaper runs can add is known.
                if cheap := {level: each for level, each in costs.items() if self._affords(each + study.costs[-1])}:
                    picks = batch.extend(cheap)
                elif len(runs) >= fewest:
                    break
                elif confirmation := self._confirmation():
                    return runs + confirmation
            if not (picks := picks or batch.extend(costs)):
                break
            # The study and the model number their labels differently, so a design goes between them as a table.
            [(x, level)] = picks
            [x] = study.space.from_frame(batch.search.box.to_frame(x[None]), "The suggested run")
            runs.append(journal.add(Run(x.tolist(), level, "suggested")))
        for remark in batch.remarks() if runs else ():
            self.say(remark)
        return runs

    def model(self, quiet: bool = False) -> MultiFidelityGP:
        """The model of all the runs that have ended, fitted again if there are new ones.

        :param quiet: give no warnings, which a later fit will repeat if they still hold.
        """
        journal, study = self._journal, self._study
        if lacking := self.lacking():
            names = listed([study.labels[level] for level in lacking])
            raise StudyError(f"There is no model yet, since no run has succeeded at the level {names}.")
        runs, model = journal.ended, self.last_model if journal.fit else None
        if study.out is not None and journal.fit and (model is None or len(model.fit_.data.x) != journal.fit["runs"]):
            with suppress(ModelFileError, OSError):
                model = MultiFidelityGP.load(study.out / MODEL, study.model.device)
        if model is None or len(model.fit_.data.x) != len(runs):
            warm = model is not None and len(runs) < _GROWTH * journal.fit["runs_at_fresh_start"]
            self.say(f"Fitting {len(runs)} runs{', starting from the last fit' * warm}.")
            with reminders(self.say, "fitting"), warnings.catch_warnings():
                if quiet:
                    warnings.simplefilter("ignore", MfgpWarning)
                model, fresh = self._fit(runs, model if warm else None)
            if study.out is not None:
                model.save(study.out / MODEL)
            journal.fit = {"runs": len(runs), "runs_at_fresh_start": fresh}
            journal.save()
        self.last_model = model
        return model

    def _batch(self, model: MultiFidelityGP, most: int, **arguments: Any) -> GreedyBatch | None:
        """A round of up to `most` runs, or None if the study is settled. The other arguments are for the search."""
        search = Search(model.fit_, self._study.goal, **self._space, **arguments)
        search.radius = self._radius(search)
        return GreedyBatch(search, list(self.affordable()), most)

    def _radius(self, search: Search) -> float:
        """The trust region's, after the results of suggested runs that have come in since it was last set."""
        journal, runs = self._journal, self._journal.ended  # which are the search's runs too
        radius, judged = journal.region.get("reach", search.radius), journal.region.get("judged", 0)
        done = torch.tensor([run.status == "done" for run in runs])
        new = done & torch.tensor([run.origin == "suggested" and run.finished > judged for run in runs])
        if search.aims and new.any() and (done & ~new).any():
            radius = next_radius(search, radius, search.x[done & ~new], search.x[new])
            journal.region = {"reach": radius, "judged": max(run.finished for run in journal.having("done"))}
        return float(radius)

    def _is_top_run_due(self) -> bool:
        cost, latest = self._study.costs[-1], reversed(self._journal.runs)
        since = list(takewhile(lambda run: run.level < self._top, latest))
        return self._affords(2 * cost) and self._journal.cost(since) >= _MOST_UNCONFIRMED * cost

    def _affords(self, cost: float) -> bool:
        journal = self._journal
        return len(journal.runs) < MAX_ROWS and affords(journal.budget, journal.cost(journal.runs) + cost)

    def _fit(self, runs: list[Run], start: MultiFidelityGP | None) -> tuple[MultiFidelityGP, int]:
        """A model, and how many runs there were when a fit last started afresh."""
        settings, checked = fit_arguments(self._study, runs)
        model = MultiFidelityGP.from_settings(settings, self._study.labels)
        if start is not None:
            with suppress(SettingsError):  # new runs may have changed which terms the model has
                return model.fit(checked, start_from=start), self._journal.fit["runs_at_fresh_start"]
        return model.fit(checked), len(runs)

    def _confirmation(self) -> list[Run]:
        """A top-level run of the recommended design, if there is one objective and that run would be new."""
        if len(self._study.goal.aims) > 1:
            return []
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):
            [x] = self._study.space.from_frame(self.recommendation(self.model()), "The recommendation")
        taken = [run.x for run in self._journal.runs if run.level == self._top or run.status == "failed"]
        if x.tolist() in taken:
            return []
        self.say("A top-level run tests the design that is now recommended.")
        return [self._journal.add(Run(x.tolist(), self._top, "suggested"))]

    def _replacements(self, count: int, rng: np.random.Generator) -> list[Run]:
        """New space-filling runs, for a first design that has left a level with no result or too few in all."""
        space, journal = self._study.space, self._journal
        runs: list[Run] = []
        wanted = self.lacking() or [0]
        x = space.sample(_TRIED_DESIGNS, rng)
        while len(runs) < count and (levels := [level for level in wanted if level in self.affordable()]):
            level = levels[len(runs) % len(levels)]
            others = [run for run in journal.runs if run.level == level or run.status == "failed"]
            distances = torch.cdist(space.to_unit(x), space.to_unit(self._study.inputs(others)))
            nearest = distances.amin(1) if others else x.new_ones(len(x))
            if nearest.max() < 1e-6:
                break
            runs.append(journal.add(Run(x[nearest.argmax()].tolist(), level, "design")))
        return runs
