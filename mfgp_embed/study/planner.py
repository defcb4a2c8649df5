"""Fitting a study's runs, and choosing its next ones within the budget."""

import os
import warnings
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from itertools import takewhile
from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch

from mfgp_embed.data.limits import MAX_ROWS
from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning, ModelFileError
from mfgp_embed.execution.simulator import StudyError
from mfgp_embed.next_runs.maximization import nearest_runs
from mfgp_embed.next_runs.recommendation import recommend
from mfgp_embed.next_runs.search import SAME, Search
from mfgp_embed.next_runs.suggestion import MOST_RUNS, GreedyBatch
from mfgp_embed.reliability.assessment import Assessment
from mfgp_embed.report.study_page import write_study_page
from mfgp_embed.study.fitting import fit_runs
from mfgp_embed.study.journal import MODEL, Journal
from mfgp_embed.study.progress import reminders, speaker
from mfgp_embed.study.specification import Run
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# The first fit waits for this many successful runs, and for this share of the first design to have ended.
_FEWEST_RUNS, _DESIGN_SHARE = 3, 0.5
# A warm start keeps the dimension, so a fit starts afresh once the runs have grown by this factor since one last did.
_GROWTH = 2
_TRIED_DESIGNS = 256
# A fit takes far longer than choosing a run, so a round has runs worth the first share of the budget, or the second
# where inputs scatter. Beyond the idle workers, it has at most this number of runs, or this share of those so far.
_ROUND_SHARES, _ROUND_RUNS, _ROUND_GROWTH = (0.05, 0.075), 16, 0.25
# Only a top-level run secures what cheap runs have found, and checks that they do not mislead. So a round starts with
# one of the recommended design if the cheap runs since the last have cost this many times as much.
_MOST_UNCONFIRMED = 2
# The trust region's radius grows to this factor times a step that succeeded, and shrinks by it after a round that did
# not. The least radius still covers most of the space where few inputs matter, so that other optima can be found.
_FACTOR, _LEAST_RADIUS = 1.5, 0.5


class Answer(NamedTuple):
    """What a fit says: the recommended designs, and the failure probabilities if the inputs scatter."""

    designs: pd.DataFrame | None = None
    assessment: Assessment | None = None


class Planner:
    """Decides on runs and enters them in the journal, which must be open.

    The warnings of a fit and of its answer are held back, since most fits are replaced before anyone asks for them.

    :ivar say: is told what is going on, a line at a time.
    :ivar latest: the latest fit in this process, which may lack the latest runs.
    """

    def __init__(self, journal: Journal) -> None:
        self._study, self._journal, self.say = journal.study, journal, speaker(False)
        self._space = {"bounds": self._study.space.ranges, "input_constraints": self._study.settings.input_constraints}
        self.latest: MultiFidelityGP | None = None
        self._answer: Answer | None = None
        self._fitted, self._held = 0, list[warnings.WarningMessage]()

    def lacking(self) -> list[int]:
        """The levels at which no run has succeeded, and the top level if some output has no value there yet."""
        done, top = self._journal.having("done"), self._study.top
        levels = {run.level for run in done} - ({top} if self._study.missing(done, top) else set())
        return [level for level in range(top + 1) if level not in levels]

    def affordable(self, reserve: float = 0.0) -> dict[int, float]:
        """The cost of each level at which the budget pays for another run, with this much to spare."""
        costs = enumerate(self._study.costs) if len(self._journal.runs) < MAX_ROWS else ()
        return {level: cost for level, cost in costs if self._journal.affords(cost + reserve)}

    def can_fit(self) -> bool:
        """Whether enough has come in to choose runs by a model."""
        design = [run.status in ("done", "failed") for run in self._journal.runs if run.origin == "design"]
        enough = len(self._journal.having("done")) >= _FEWEST_RUNS and sum(design) >= _DESIGN_SHARE * len(design)
        return enough and not self.lacking()

    def is_settled(self) -> bool:
        """Whether the study has its answer, whatever is left of the budget."""
        return False

    def model(self) -> MultiFidelityGP:
        """The model of all the runs that have ended, fitted again if there are new ones."""
        study, runs, saved = self._study, self._journal.ended, self._journal.state.fit
        if lacking := [study.labels[level] for level in self.lacking()]:
            raise StudyError(f"There is no model yet, since no run has succeeded at the level {listed(lacking)}.")
        if study.out and saved and self._fitted != saved["runs"]:
            with suppress(ModelFileError, OSError):
                self._adopt(MultiFidelityGP.load(study.out / MODEL, study.model.device))
        if saved and self.latest and self._fitted == len(runs):
            return self.latest
        start = self.latest if len(runs) < _GROWTH * saved.get("runs_at_fresh_start", 0) else None
        self.say(f"Fitting {len(runs)} runs{', starting from the last fit' * bool(start)}.")
        with reminders(self.say, "fitting"), self._holding_warnings():
            model, warm = fit_runs(study, runs, start)
            self._adopt(model)
        if study.out:
            model.save(study.out / MODEL)
        saved.update(runs=len(runs), runs_at_fresh_start=saved["runs_at_fresh_start"] if warm else len(runs))
        self._journal.save()
        return model

    def answer(self, refit: bool = True) -> Answer:
        """That of all the runs that have ended, or without `refit` that of the latest fit."""
        model = self.model() if refit else self.latest
        if self._answer is None and model:
            with self._holding_warnings():
                self._answer = self._find_answer(model, random_state=self._study.settings.seed, **self._space)
        return self._answer or Answer()

    def release_warnings(self) -> None:
        """Give those of the latest fit and its answer, once."""
        while self._held:
            warnings.warn(self._held.pop(0).message, stacklevel=2)

    def write_page(self, path: str | os.PathLike[str], refit: bool) -> None:
        """Write the study's report, with its answer if there is one."""
        answer = self.answer(refit and not self.lacking())
        write_study_page(path, self._journal.history(), self._study.settings.budget, *answer)

    def plan(self, count: int, whole_round: bool = False) -> list[Run]:
        """Plan this many runs, and for a `whole_round` any more that make the fit worth its time.

        There are fewer if the budget or the designs run out, if results must come in first, or if the study is settled.
        """
        study, journal, runs = self._study, self._journal, list[Run]()
        rng = np.random.default_rng([study.settings.seed, len(journal.runs)])
        pending = journal.having("queued", "pending")
        if not self.can_fit():
            return [] if pending else self._replacements(count, rng)
        if not self.affordable() or self.is_settled():
            return []
        most = min(max(count, whole_round * max(_ROUND_RUNS, int(_ROUND_GROWTH * len(journal.ended)))), MOST_RUNS)
        worth = _ROUND_SHARES[study.goal.scatters] * journal.budget
        batch = self._batch(most, random_state=rng, pending=journal.table(pending), **self._space)
        while len(runs) < most and (len(runs) < count or journal.cost(runs) < worth) and self.affordable():
            if not (pick := self._pick(batch, not runs, len(runs) < count)):
                break
            # The study and the model number their labels differently, so a design goes between them as a table.
            [x] = study.space.from_frame(batch.search.box.to_frame(pick[0][None]), "The suggested run")
            runs.append(journal.add(Run(x.tolist(), pick[1], "suggested")))
        for remark in batch.remarks() if runs else ():
            self.say(remark)
        return runs

    def _find_answer(self, model: MultiFidelityGP, **arguments: Any) -> Answer:
        """The other arguments, here and in `_batch`, are those of `Search`."""
        return Answer()

    def _batch(self, most: int, **arguments: Any) -> GreedyBatch:
        return GreedyBatch(Search(self.model().fit_, self._study.goal, **arguments), list(self.affordable()), most)

    def _pick(self, batch: GreedyBatch, is_first: bool, is_needed: bool) -> tuple[torch.Tensor, int] | None:
        """The round's next run. One that is not needed to keep a worker busy may wait for the next round."""
        return batch.extend(self.affordable())

    def _adopt(self, model: MultiFidelityGP) -> None:
        self.latest, self._fitted, self._answer, self._held = model, len(model.fit_.data.x), None, []

    @contextmanager
    def _holding_warnings(self) -> Iterator[None]:
        with warnings.catch_warnings(record=True, action="always", category=MfgpWarning) as caught:
            yield
        self._held += caught

    def _replacements(self, count: int, rng: np.random.Generator) -> list[Run]:
        """New space-filling runs, for a first design that has left a level with no result or too few in all."""
        space, journal, runs = self._study.space, self._journal, list[Run]()
        wanted, x = self.lacking() or [0], space.sample(_TRIED_DESIGNS, rng)
        while len(runs) < count and (levels := [level for level in wanted if level in self.affordable()]):
            level = levels[len(runs) % len(levels)]
            others = [run for run in journal.runs if run.level == level or run.status == "failed"]
            distances = torch.cdist(space.to_unit(x), space.to_unit(self._study.inputs(others)))
            nearest = distances.amin(1) if others else x.new_ones(len(x))
            if nearest.max() < 1e-6:
                break
            runs.append(journal.add(Run(x[nearest.argmax()].tolist(), level, "design")))
        return runs


class Optimizer(Planner):
    """Seeks the best design as it is chosen, within a trust region, and secures it by top-level runs."""

    def _find_answer(self, model: MultiFidelityGP, **arguments: Any) -> Answer:
        settings = self._study.settings
        return Answer(recommend(model, settings.objectives or {}, constraints=settings.constraints, **arguments))

    def _batch(self, most: int, **arguments: Any) -> GreedyBatch:
        """Its radius allows for the results of suggested runs that have come in since it was last set."""
        search = Search(self.model().fit_, self._study.goal, **arguments)
        region, runs = self._journal.state.region, self._journal.ended
        search.radius, judged = region.get("reach", search.radius), region.get("judged", 0)
        new = search.succeeded.new_tensor([run.origin == "suggested" and run.finished > judged for run in runs])
        if (new := new[search.succeeded]).any() and not new.all():
            search.radius = next_radius(search, search.runs[~new], search.runs[new])
            region.update(reach=search.radius, judged=max(run.finished for run in runs))
        return GreedyBatch(search, list(self.affordable()), most)

    def _pick(self, batch: GreedyBatch, is_first: bool, is_needed: bool) -> tuple[torch.Tensor, int] | None:
        search, top, cost = batch.search, self._study.top, self._study.costs[-1]
        if not self._journal.affords(cost):
            return batch.extend(self.affordable())
        # The last top-level run is kept for last, when all that cheaper runs can add is known.
        if not (spare := self.affordable(reserve=cost)) and not is_needed:
            return None
        since = list(takewhile(lambda run: run.level < top, reversed(self._journal.runs)))
        is_due = is_first and top in spare and self._journal.cost(since) >= _MOST_UNCONFIRMED * cost
        if not is_due and spare and (pick := batch.extend(spare)):
            return pick
        if len(search.goal.aims) == 1 and (best := self.answer().designs) is not None:
            [x] = search.box.from_frame(best, "The recommendation")
            if search.taken(x[None], SAME) < top:
                self.say("A top-level run tests the design that is now recommended.")
                search.plan(x, top)
                return x, top
        return batch.extend(spare if is_due else {top: cost})


@torch.no_grad()
def next_radius(search: Search, old: torch.Tensor, new: torch.Tensor) -> float:
    """The trust region's radius after a round that added the `(m, D)` designs `new` to the `(n, D)` designs `old`.

    Runs are judged by their fitted top-level values, so that cheap ones count too. A round has succeeded if one of its
    runs is now the best, or is on the front. While no run is feasible, the best is the nearest to being so.
    """
    box, values = search.box, search.known(runs := torch.cat([old, new]))[0]
    violation = search.goal.violation(values).where(box.holds_runs(runs), torch.inf)
    rows = search.goal.leaders(values, violation == violation.min())
    if not len(leaders := runs[rows[rows >= len(old)]]):
        return max(search.radius / _FACTOR, _LEAST_RADIUS)
    steps = (box.to_unit(leaders) - nearest_runs(box, leaders, old)) * box.numeric
    return max(search.radius, _FACTOR * min(float(steps.norm(dim=1).max()), search.radius))
