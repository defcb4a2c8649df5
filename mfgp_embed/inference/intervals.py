"""Central 95% intervals from a few draws. The plain quantiles of 16 independent ones would hold only 84%."""

import math

import numpy as np
from scipy import stats

ENDS = (0.025, 0.975)
"""Every interval in this package is the central 95%."""

_FEWEST_EFFECTIVE = 4.0


def central_interval(draws: np.ndarray, effective: np.ndarray | None = None) -> np.ndarray:
    """The `(2, ...)` ends from `(S, ...)` draws. Their quantiles keep the skew, and are moved away from the median by
    the factor that would make the interval right for a normal quantity.

    :param effective: `(...)` how many independent draws they are worth; by default S.
    """
    count = len(draws)
    lower, median, upper = np.quantile(draws, [ENDS[0], 0.5, ENDS[1]], axis=0)
    worth = np.maximum(count if effective is None else effective, _FEWEST_EFFECTIVE)
    reached = stats.norm.ppf((ENDS[1] * (count - 1) + 0.625) / (count + 0.25)) if count > 1 else math.inf  # Blom's rule
    return (
        median
        + (np.stack([lower, upper]) - median) * stats.t.ppf(ENDS[1], worth - 1) * np.sqrt(1 + 1 / worth) / reached
    )


def chain_interval(chains: np.ndarray) -> np.ndarray:
    """The same from `(chains, draws, ...)`, which are worth as much as the means of their halves agree."""
    draws = np.concatenate(chains)
    if chains.shape[1] < 2:
        return central_interval(draws)
    means = np.concatenate([half.mean(1) for half in np.array_split(chains, 2, 1)])
    with np.errstate(all="ignore"):
        return central_interval(draws, np.fmin(len(means) * draws.var(0) / means.var(0, ddof=1), len(draws)))
