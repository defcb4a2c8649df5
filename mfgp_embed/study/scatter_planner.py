"""The rounds and the answers of a study whose inputs scatter."""

import warnings
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.analysis.propagation import propagate
from mfgp_embed.errors import MfgpWarning, warn
from mfgp_embed.next_runs.goal import SearchWarning
from mfgp_embed.next_runs.suggestion import GreedyBatch
from mfgp_embed.reliability.assessment import Assessment, assess
from mfgp_embed.reliability.designs import ReliableDesign
from mfgp_embed.reliability.scatter import ScatterSearch
from mfgp_embed.report.study_plots import History
from mfgp_embed.study.journal import ESTIMATE
from mfgp_embed.study.planner import Answer, Planner
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.tables import write_csv

# In the model's standard deviations. Runs go to a hopeful design at first, and to a cautious one as the budget ends.
_FIRST_CAUTION, _LAST_CAUTION = -2.0, 2.0
_TRADE_OFFS = 3  # on a front, beside its ends
_INTERVAL = ["estimate", "lower", "upper"]


class EstimatePlanner(Planner):
    """Narrows the probabilities of passing the limits."""

    def estimate(self) -> pd.DataFrame:
        """The table of `propagate`, which is also written to the study's folder."""
        found = self.answer().assessment
        assert found is not None
        if found.crash:
            warn(f"A probability of {found.crash:.2g} lies where runs fail. Each upper end includes it, as not safe.")
        for name in self._journal.history().unreached():
            warn(f"The top-level runs have not reached the limit on {name!r}, so its probability is extrapolated.")
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):  # of a few samples beyond the runs
            moments = propagate(self.model(), found.inputs, random_state=self._study.settings.seed)
        table = pd.concat([moments, found.failure.probabilities])
        table = table.loc[table.index.unique("output")]
        if out := self._study.out:
            write_csv(out / ESTIMATE, table.reset_index())
        return table

    def is_settled(self) -> bool:
        """Whether the estimates are within the study's tolerance."""
        self.answer()
        return is_within(self._study.settings.tolerance, self._journal.history())

    def _batch(self, most: int, **arguments: Any) -> GreedyBatch:
        search = ScatterSearch(self._study.scatter, self.model().fit_, self._study.goal, **arguments)
        return GreedyBatch(search, list(self.affordable()), most, search.near_the_limits())

    def _find_answer(self, model: MultiFidelityGP, **arguments: Any) -> Answer:
        """It also enters the estimates in the journal, in place of any earlier ones of the same runs."""
        study, journal = self._study, self._journal
        search = ScatterSearch(study.scatter, model.fit_, study.goal, **arguments)
        found, runs = assess(search, search.box.lower, study.settings.seed, study.settings.tolerance), len(search.x)
        table = found.failure.probabilities[_INTERVAL].reset_index().query("statistic in ('below', 'above')")
        records = table.assign(runs=runs, cost=journal.history().record["cost"][runs - 1]).to_dict("records")
        journal.state.estimates = [each for each in journal.state.estimates if each["runs"] < runs] + records
        journal.save()
        for name, side, estimate, lower, upper in table.itertuples(index=False):
            self.say(f"Probability of {name} {side} its limit: {estimate:.3g} ({lower:.3g} to {upper:.3g}).")
        return Answer(None, found)


class DesignPlanner(Planner):
    """Seeks the best design whose constraints hold with the study's reliability."""

    def _batch(self, most: int, **arguments: Any) -> GreedyBatch:
        study, journal = self._study, self._journal
        search = ScatterSearch(study.scatter, self.model().fit_, study.goal, **arguments)
        first = journal.cost([run for run in journal.runs if run.origin == "design"])
        caution = np.interp(journal.cost(journal.runs), [first, journal.budget], [_FIRST_CAUTION, _LAST_CAUTION])
        design = ReliableDesign(search, search.rng.dirichlet(np.ones(len(search.goal.aims))), float(caution))
        return GreedyBatch(search, list(self.affordable()), most, design.focus())

    def _find_answer(self, model: MultiFidelityGP, **arguments: Any) -> Answer:
        """The assessment is that of the first design, if there are constraints."""
        goal, seed = self._study.goal, self._study.settings.seed
        search = ScatterSearch(self._study.scatter, model.fit_, goal, **arguments)
        ends = np.eye(len(goal.aims)) + 0.01
        weights = np.vstack([ends, search.rng.dirichlet(np.full(len(ends), 2), _TRADE_OFFS * (len(ends) - 1))])
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):  # of designs that are only tried
            found = [ReliableDesign(search, each, _LAST_CAUTION).verified(seed) for each in weights]
            table = pd.DataFrame([self._describe(model, search, *each) for each in found])
        met = (table[[f"{name}_reliability_lower" for name in goal.limits]] >= 1 - goal.risk).all(axis=1).to_numpy()
        if not met.any():
            warn(f"No design was found that surely has a reliability of {1 - goal.risk:g}.", SearchWarning)
        columns = [f"{name}_{'quantile' if name in goal.quantiles else 'mean'}" for name in goal.aims]
        values = torch.tensor(table[columns].to_numpy())
        rows = goal.leaders(values, torch.tensor(met | ~met.any())).tolist()
        return Answer(table.iloc[rows].drop_duplicates().reset_index(drop=True), found[rows[0]][1])

    def _describe(self, model: MultiFidelityGP, search: ScatterSearch, x: Tensor, found: Assessment | None) -> dict:
        """A row of the recommendation."""
        goal, scatter, seed = search.goal, search.scatter, self._study.settings.seed
        [row] = search.box.to_frame(x[None]).drop(columns=scatter.inputs.names).to_dict("records")
        table = propagate(model, search.about(x), quantiles=sorted(set(goal.quantiles.values())), random_state=seed)

        def interval(name: str, values: pd.Series) -> dict[str, float]:
            return dict(zip((name, f"{name}_lower", f"{name}_upper"), values, strict=True))

        for name in goal.outputs:
            mean = table.loc[(name, "mean"), ["estimate", "uncertainty", "lower", "upper"]]
            row |= {f"{name}_{part}": value for part, value in zip(("mean", "sd", "lower", "upper"), mean, strict=True)}
            row[f"{name}_scatter"] = table.loc[(name, "sd"), "estimate"]
            if name in goal.quantiles:
                row |= interval(f"{name}_quantile", table.loc[(name, f"q{goal.quantiles[name]:.15g}"), _INTERVAL])
            if found and name in goal.limits:
                row |= interval(f"{name}_reliability", 1 - found.risks(name)[["estimate", "upper", "lower"]])
        return row | ({"crash_probability": found.crash} if found and search.crashes else {})


def is_within(tolerance: float | None, history: History) -> bool:
    """Whether the runs have reached each limit, its interval is within the tolerance, and the last fit agreed."""
    if tolerance is None or history.estimates.empty or history.unreached():
        return False
    for _, own in history.estimates.groupby(["output", "statistic"]):
        estimate, *ends = own[_INTERVAL].iloc[-1]
        if len(own) < 2 or np.abs(np.r_[ends, own["estimate"].iloc[-2]] - estimate).max() > tolerance * estimate:
            return False
    return True
