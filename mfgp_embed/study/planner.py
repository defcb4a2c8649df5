"""Fitting a study's runs, and choosing its next ones within the budget."""

import math
import warnings
from collections.abc import Callable
from contextlib import suppress
from itertools import compress
from typing import Any

import numpy as np
import pandas as pd
import torch

from mfgp_embed.analysis import recommend
from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, ModelFileError, SettingsError
from mfgp_embed.next_runs.greedy_batch import GreedyBatch
from mfgp_embed.next_runs.search import Search
from mfgp_embed.settings import ModelSettings
from mfgp_embed.study.first_design import affords
from mfgp_embed.study.journal import MODEL, Journal, Run
from mfgp_embed.study.simulator import StudyError
from mfgp_embed.study.specification import LEVEL, Specification
from mfgp_embed.study.trust_region import next_radius
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# The first fit waits for this many successful runs, and for this share of the first design to have ended.
_FEWEST_RUNS, _DESIGN_SHARE = 3, 0.5
# A warm start keeps the dimension, so a fit starts afresh once the runs have grown by this factor since one last did.
_GROWTH = 2
_TRIED_DESIGNS = 256


class Planner:
    """Decides on runs and enters them in the journal, which must be open.

    :param say: is told what is going on, a line at a time.
    """

    def __init__(self, study: Specification, journal: Journal, say: Callable[[str], None] = lambda line: None) -> None:
        self._study, self._journal, self.say = study, journal, say
        self._model: MultiFidelityGP | None = None
        self._top = len(study.costs) - 1
        self._fitted = 0
        self._recommended: tuple[MultiFidelityGP, pd.DataFrame] | None = None

    def lacking(self) -> list[int]:
        """The levels at which some output has no value yet."""
        _, levels, values = self._journal.arrays(self._journal.having("done"))
        known = np.isfinite(values)
        return [
            level
            for level in range(self._top + 1)
            if level not in levels or (level == self._top and not known[np.equal(levels, level)].any(0).all())
        ]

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
        study, journal, settings = self._study, self._journal, self._study.settings
        model = self.model(quiet=True)
        with torch.no_grad():
            problem = Search(model.fit_, study.goal, settings.inputs, settings.input_constraints, None, None, LEVEL)
        problem.radius = self._reach(problem)
        pending = problem.read_runs(journal.table(journal.having("queued", "pending")), "The pending runs")
        batch = GreedyBatch(problem, pending, list(self.affordable()), most, rng)
        runs: list[Run] = []
        while len(runs) < most and (len(runs) < fewest or journal.cost(runs) < cost) and (costs := self.affordable()):
            picks = []
            if study.goal.aims and self._top in costs and not self._affords(2 * study.costs[-1]):
                # The last top-level run is kept for last, when all that cheaper runs can add is known.
                if cheap := {level: each for level, each in costs.items() if self._affords(each + study.costs[-1])}:
                    picks = batch.extend(cheap)
                elif len(runs) >= fewest:
                    break
                elif confirmation := self._confirmation():
                    return [*runs, confirmation]
            if not (picks := picks or batch.extend(costs)):
                break
            # The study and the model number their labels differently, so a design goes between them as a table.
            [x] = study.space.from_frame(problem.box.to_frame(picks[0].x[None]), "The suggested run")
            runs.append(journal.add(x, picks[0].level, "suggested"))
        if runs and batch.seeks_feasibility:
            self.say("No top-level run meets the constraints yet, so the next runs seek one that does.")
        if runs and batch.explored:
            self.say(
                f"The model sees little left to gain, so it explores with {batch.explored} of the next {len(runs)}."
            )
        return runs

    def model(self, quiet: bool = False) -> MultiFidelityGP:
        """The model of all the runs that have ended, fitted again if there are new ones.

        :param quiet: give no warnings, which a later fit will repeat if they still hold.
        """
        journal, study = self._journal, self._study
        if lacking := self.lacking():
            names = listed([study.labels[level] for level in lacking])
            raise StudyError(f"There is no model yet, since no run has succeeded at the level {names}.")
        runs, settings = journal.having("done", "failed"), study.model.model_dump(mode="json")
        remembered = journal.fit if journal.fit.get("settings") == settings else {}
        if study.out is not None and remembered and remembered["runs"] != self._fitted:
            with suppress(ModelFileError, OSError):
                self._model = MultiFidelityGP.load(study.out / MODEL, study.model.device)
                self._fitted = len(self._model.fit_.data.x)
        if self._model is not None and self._fitted == len(runs):
            return self._model
        warm = self._model is not None and len(runs) < _GROWTH * remembered.get("runs_at_fresh_start", 0)
        self.say(f"Fitting {len(runs)} runs{', starting from the last fit' * warm}.")
        with warnings.catch_warnings():
            if quiet:
                warnings.simplefilter("ignore", MfgpWarning)
            model = None
            if warm:
                with suppress(SettingsError):  # new runs may have changed which terms the model has
                    model = self._fit(runs, self._model)
            fresh = remembered["runs_at_fresh_start"] if model else len(runs)
            self._model, self._fitted = model or self._fit(runs, None), len(runs)
        if study.out is not None:
            self._model.save(study.out / MODEL)
        journal.fit = {"settings": settings, "runs": len(runs), "runs_at_fresh_start": fresh}
        journal.save()
        return self._model

    def recommendation(self, model: MultiFidelityGP) -> pd.DataFrame:
        """The design or the front that a model of this study recommends."""
        if self._recommended is None or self._recommended[0] is not model:
            settings = self._study.settings
            problem: dict[str, Any] = {"bounds": settings.inputs, "input_constraints": settings.input_constraints}
            problem |= {"constraints": settings.constraints, "random_state": settings.seed}
            self._recommended = model, recommend(model, settings.objectives or {}, **problem)
        return self._recommended[1].copy()

    @property
    def last_model(self) -> MultiFidelityGP | None:
        """The latest fit in this process, which may lack the latest runs."""
        return self._model

    def _reach(self, problem: Search) -> float:
        """The trust region's radius, after the results of suggested runs that have come in since it was last set."""
        journal, done = self._journal, self._journal.having("done")
        reach, judged = journal.region.get("reach", problem.radius), journal.region.get("judged", 0)
        is_new = [run.origin == "suggested" and run.finished > judged for run in done]
        if problem.aims and any(is_new) and not all(is_new):
            x, new = problem.read_runs(journal.table(done), "The runs")[0], torch.tensor(is_new)
            reach = next_radius(problem, reach, x[~new], x[new])
            journal.region = {"reach": reach, "judged": max(run.finished for run in done)}
        return float(reach)

    def _affords(self, cost: float) -> bool:
        return affords(self._study.settings.budget or math.inf, self._journal.cost(self._journal.runs) + cost)

    def _fit(self, runs: list[Run], start: MultiFidelityGP | None) -> MultiFidelityGP:
        """Failed runs are passed too, so that the model knows where they are."""
        study = self._study
        x, levels, values = self._journal.arrays(runs)
        return MultiFidelityGP.from_settings(_with_log_inputs(study, x), study.labels).fit(
            study.space.to_frame(x),
            pd.DataFrame(values, columns=study.outputs),
            [study.labels[level] for level in levels],
            categorical=list(study.space.labels),
            start_from=start,
        )

    def _confirmation(self) -> Run | None:
        """A top-level run of the recommended design, if there is one objective and that run would be new."""
        if len(self._study.goal.aims) > 1:
            return None
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):
            [x] = self._study.space.from_frame(self.recommendation(self.model()), "The recommendation")
        taken = [run.x for run in self._journal.runs if run.level == self._top or run.status == "failed"]
        if x.tolist() in taken:
            return None
        self.say("The last top-level run confirms the recommended design.")
        return self._journal.add(x, self._top, "suggested")

    def _replacements(self, count: int, rng: np.random.Generator) -> list[Run]:
        """New space-filling runs, for a first design that has left a level with no result or too few in all."""
        space, journal = self._study.space, self._journal
        runs: list[Run] = []
        wanted = self.lacking() or [0]
        x = space.sample(_TRIED_DESIGNS, rng)
        while len(runs) < count and (levels := [level for level in wanted if level in self.affordable()]):
            level = levels[len(runs) % len(levels)]
            others = [run for run in journal.runs if run.level == level or run.status == "failed"]
            distances = torch.cdist(space.to_unit(x), space.to_unit(journal.arrays(others)[0]))
            nearest = distances.amin(1) if others else x.new_ones(len(x))
            if nearest.max() < 1e-6:
                break
            runs.append(journal.add(x[nearest.argmax()], level, "design"))
        return runs


def _with_log_inputs(study: Specification, x: torch.Tensor) -> ModelSettings:
    """The fits' settings, with the study's `log` inputs logged unless its `model` names others or wants raw inputs."""
    model = study.model
    raw = model.input_transform == "none" or model.subspace_guess is not None or model.langevin is not None
    if raw or "log_inputs" in model.model_fields_set:
        return model
    logged = study.space.logarithmic & (x > 0).all(0)  # earlier runs may lie outside the bounds
    return model.model_copy(update={"log_inputs": list(compress(study.space.columns, logged.tolist()))})
