"""One design's failure probabilities, in which a run that would not solve is not counted as safe."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.special import ndtri
from torch import Tensor

from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.reliability.failure import ALL, IMPORTANCE_SAMPLES, Failure, failure
from mfgp_embed.reliability.scatter import ScatterSearch
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.uncertain import UncertainInputs

CRASH = ("runs", "crash")
"""The row of the probability that the inputs lie where the simulator fails."""

_SUBSET_POINTS = 4000
# Success is 1 and failure -1, and the true boundary may lie anywhere between two such runs. So within this of 0, a
# prediction decides nothing, however sure the regression is of it.
_UNDECIDED = 0.5
# The usual samples' error takes half of this tolerance. A smaller one gets more of them, by up to this factor.
_USUAL_TOLERANCE, _MOST_GROWTH = 0.14, 12


class Assessment(NamedTuple):
    """What a fit says of one design, whose `inputs` scatter.

    :param failure: its probabilities have the row `CRASH` once a run has failed. Each upper end then includes that.
    """

    fit: Fit
    inputs: UncertainInputs
    failure: Failure

    def risks(self, name: str) -> pd.Series:
        """The `estimate`, `lower` and `upper` of the probability that an output passes either of its limits."""
        sides = self.failure.probabilities.drop(CRASH, errors="ignore").loc[[name], ["estimate", "lower", "upper"]]
        repeated = [0, 0, (len(sides) - 1) * self.crash]  # Each side's upper end includes the same crashes.
        return (sides.sum() - repeated).clip(upper=1)

    @property
    def crash(self) -> float:
        """The probability that lies where runs fail."""
        return float(self.failure.probabilities["estimate"].get(CRASH, 0.0))


@torch.no_grad()
def assess(search: ScatterSearch, design: Tensor, seed: int, tolerance: float | None = None) -> Assessment:
    """Of a `(D,)` design, against the limits of the search's goal, with enough samples for a `tolerance`."""
    fit, inputs = search.fit, search.about(design)
    sides: dict[str, Any] = {
        side: {name: ends[k] for name, ends in search.limits.items() if np.isfinite(ends[k])}
        for k, side in enumerate(("below", "above"))
    }
    samples = round(IMPORTANCE_SAMPLES * np.clip((_USUAL_TOLERANCE / (tolerance or 1)) ** 2, 1, _MOST_GROWTH))
    found = failure(fit, inputs, joint=search.goal.estimates, samples=samples, random_state=seed, **sides)
    if search.crashes is not None:
        table, crash = found.probabilities, _crash_probability(search, design, seed)
        table["upper"] = (table["upper"] + crash["estimate"] * ~table.index.isin([ALL])).clip(upper=1)
        table.loc[CRASH, :] = pd.Series(crash)
    return Assessment(fit, inputs, found)


def _crash_probability(search: ScatterSearch, design: Tensor, seed: int) -> dict[str, float]:
    """That of the region where most top-level runs fail. Crashes that strike at random say nothing of the part."""

    def beyond(score: float) -> float:
        def margin(u: np.ndarray) -> np.ndarray:
            assert search.crashes is not None
            mean, variance = search.crashes.latent(search.made(design, u), search.top)
            return (mean - score * variance.sqrt() - np.sign(score) * _UNDECIDED).cpu().numpy()

        found = subset_simulation(margin, search.scatter.dimension, np.random.default_rng(seed), _SUBSET_POINTS)
        return float(found.weights @ (found.margins < 0))

    lower, estimate, upper = sorted(beyond(score) for score in (0.0, *ndtri(ENDS)))
    return {"estimate": estimate, "lower": lower, "upper": upper}
