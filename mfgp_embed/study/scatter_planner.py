"""The rounds and the answers of a study whose inputs scatter."""

import warnings
from functools import lru_cache
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.propagation import propagate
from mfgp_embed.errors import MfgpWarning, warn
from mfgp_embed.next_runs.front import non_dominated
from mfgp_embed.next_runs.goal import SearchWarning
from mfgp_embed.next_runs.greedy_batch import GreedyBatch
from mfgp_embed.reliability.assessment import Assessment, assess
from mfgp_embed.reliability.designs import ReliableDesign
from mfgp_embed.reliability.limit_runs import near_the_limits
from mfgp_embed.reliability.scatter import ScatterSearch
from mfgp_embed.study.journal import Journal
from mfgp_embed.study.planner import Planner
from mfgp_embed.study.reporting import history
from mfgp_embed.surrogate.estimator import MultiFidelityGP

# In the model's standard deviations. Runs go to a hopeful design at first, and to a cautious one as the budget ends.
_FIRST_CAUTION, _LAST_CAUTION = -2.0, 2.0
# A recommended design is corrected this often at most, until its risk may be this share of the one allowed.
_CORRECTIONS, _CLOSE = 3, 0.8
_TRADE_OFFS = 3  # on a front, beside its ends


class _ScatterPlanner(Planner):
    # A round costs more than one of a nominal study, and none is spent on confirming a design.
    round_share, confirms = 0.075, False

    def _search(self, model: MultiFidelityGP, **arguments: Any) -> ScatterSearch:
        assert self._study.scatter is not None
        arguments = {"random_state": self._study.settings.seed} | self._space | arguments
        return ScatterSearch(self._study.scatter, model.fit_, self._study.goal, **arguments)


class EstimatePlanner(_ScatterPlanner):
    """Narrows the probabilities of passing the limits."""

    def __init__(self, journal: Journal) -> None:
        super().__init__(journal)
        self.assessment = self._final = lru_cache(1)(self._assess)
        self._moments = lru_cache(1)(propagate)

    def estimate(self, model: MultiFidelityGP) -> pd.DataFrame:
        """The table of `propagate`."""
        found = self._final(model)
        if found.crash:
            warn(
                f"A probability of {found.crash:.2g} lies where runs fail. It is not counted as safe, so it is "
                "included in the upper end of each probability."
            )
        for name in history(self._journal).unreached():
            warn(f"The top-level runs have not reached the limit on {name!r}, so its probability is extrapolated.")
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):  # of a few samples beyond the runs
            moments = self._moments(model, found.inputs, random_state=self._study.settings.seed)
        table = pd.concat([moments, found.failure.probabilities])
        return table.loc[table.index.unique("output")]

    def is_settled(self) -> bool:
        """Whether the runs have reached each limit, its interval is within the tolerance, and the last fit agreed."""
        tolerance, records = self._study.settings.tolerance, pd.DataFrame(self._journal.estimates)
        if tolerance is None or records.empty or history(self._journal).unreached():
            return False
        for _, own in records.groupby(["output", "statistic"]):
            last = own.iloc[-1]
            others = np.r_[last["lower"], last["upper"], own["estimate"].iloc[-2] if len(own) > 1 else np.inf]
            if np.abs(others - last["estimate"]).max() > tolerance * last["estimate"]:
                return False
        return True

    def _batch(self, model: MultiFidelityGP, most: int, **arguments: Any) -> GreedyBatch | None:
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):
            self.assessment(model)
        if self.is_settled():
            return None
        search = self._search(model, **arguments)
        return GreedyBatch(search, list(self.affordable()), most, near_the_limits(search))

    def _assess(self, model: MultiFidelityGP) -> Assessment:
        """It also enters the estimates in the journal, in place of any earlier ones of the same runs."""
        search, journal, settings = self._search(model), self._journal, self._study.settings
        found, runs = assess(model.fit_, search, search.box.lower, settings.seed, settings.tolerance), len(search.x)
        table = found.failure.probabilities[["estimate", "lower", "upper"]].reset_index()
        table = table[table["statistic"].isin(["below", "above"])]
        cost = journal.cost(sorted(journal.ended, key=lambda run: run.finished)[:runs])
        records = table.assign(runs=runs, cost=cost).to_dict("records")
        journal.estimates = [each for each in journal.estimates if each["runs"] < runs] + records
        journal.save()
        for name, side, estimate, lower, upper in table.itertuples(index=False):
            self.say(f"Probability of {name} {side} its limit: {estimate:.3g} ({lower:.3g} to {upper:.3g}).")
        return found


class DesignPlanner(_ScatterPlanner):
    """Seeks the best design whose constraints hold with the study's reliability."""

    def __init__(self, journal: Journal) -> None:
        super().__init__(journal)
        self._answer = lru_cache(1)(self._reliable_designs)
        self.recommendation = lambda model: self._answer(model)[0]
        self.assessment = lambda model: self._answer(model)[1]

    def _batch(self, model: MultiFidelityGP, most: int, **arguments: Any) -> GreedyBatch:
        search, journal = self._search(model, **arguments), self._journal
        first = journal.cost([run for run in journal.runs if run.origin == "design"])
        caution = np.interp(journal.cost(journal.runs), [first, journal.budget], [_FIRST_CAUTION, _LAST_CAUTION])
        design = ReliableDesign(search, search.rng.dirichlet(np.ones(len(search.aims))), float(caution))
        return GreedyBatch(search, list(self.affordable()), most, design.focus())

    @torch.inference_mode(False)
    def _reliable_designs(self, model: MultiFidelityGP) -> tuple[pd.DataFrame, Assessment | None]:
        """The table of the recommendation, and the assessment of its first design if there are constraints."""
        search, goal = self._search(model), self._study.goal
        ends = np.eye(len(goal.aims)) + 0.01
        weights = np.vstack([ends, search.rng.dirichlet(np.full(len(ends), 2), _TRADE_OFFS * (len(ends) - 1))])
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):  # of designs that are only tried
            found = [self._verified(model, search, ReliableDesign(search, each, _LAST_CAUTION)) for each in weights]
            table = pd.DataFrame([self._describe(model, search, *each) for each in found])
        short = (table[[f"{name}_reliability_lower" for name in goal.limits]] < 1 - goal.risk).any(axis=1)
        if short.all():
            warn(f"No design was found that surely has a reliability of {1 - goal.risk:g}.", SearchWarning)
        values = {name: table[f"{name}_{'quantile' if name in goal.quantiles else 'mean'}"] for name in goal.aims}
        merits = np.where((short & ~short.all()).to_numpy()[:, None], -np.inf, goal.merits(pd.DataFrame(values)))
        rows = [row for row in np.argsort(-merits[:, 0]) if non_dominated(torch.tensor(merits))[row]]
        return table.iloc[rows].drop_duplicates().reset_index(drop=True), found[rows[0]][1]

    def _verified(
        self, model: MultiFidelityGP, search: ScatterSearch, design: ReliableDesign
    ) -> tuple[Tensor, Assessment | None]:
        """The design once corrected, such that the upper end of each risk is just within the one allowed."""
        goal, tried = self._study.goal, []
        if not goal.limits:
            return design.x, None
        for turn in range(_CORRECTIONS + 1):
            found = assess(model.fit_, search, design.x, self._study.settings.seed)
            # No margin makes up for crashes that alone take most of the risk.
            excused = found.crash * (found.crash > goal.risk / 2)
            risks = {name: (found.risks(name)["upper"] - excused) / goal.risk for name in goal.limits}
            tried.append((max(*risks.values(), 1), -turn, design.x, found))
            if turn == _CORRECTIONS or _CLOSE <= max(risks.values()) <= 1 or not design.correct(risks):
                break
        return min(tried)[2:]

    def _describe(
        self, model: MultiFidelityGP, search: ScatterSearch, x: Tensor, found: Assessment | None
    ) -> dict[Any, Any]:
        """A row of the recommendation."""
        goal, scatter = search.goal, search.scatter
        [row], [filled] = (search.box.to_frame(x[None], blanks).to_dict("records") for blanks in (True, False))
        row = {name: value for name, value in row.items() if name not in scatter.inputs.names}
        shares, seed = sorted(set(goal.quantiles.values())), self._study.settings.seed
        table = propagate(model, scatter.about(filled), quantiles=shares, random_state=seed)
        for name in goal.outputs:
            own = table.loc[name, ["estimate", "uncertainty", "lower", "upper"]]
            parts = dict(zip(("mean", "sd", "lower", "upper"), own.loc["mean"], strict=True))
            parts["scatter"], further = own.loc["sd", "estimate"], {}
            if name in goal.quantiles:
                further["quantile"] = own.loc[f"q{goal.quantiles[name]:.15g}", ["estimate", "lower", "upper"]]
            if found and name in goal.limits:
                further["reliability"] = 1 - found.risks(name)[["estimate", "upper", "lower"]]
            for word, values in further.items():
                parts |= dict(zip((word, f"{word}_lower", f"{word}_upper"), values, strict=True))
            row |= {f"{name}_{part}": value for part, value in parts.items()}
        return row | ({"crash_probability": found.crash} if found and search.crashes else {})
