"""Functions from the posterior at many weighted samples, at the cost of a thousand.

Functions are sampled exactly and jointly, which is affordable at a thousand points but not at a hundred thousand. So
the samples are ranked by their predictions and cut into strata, and each draw of the hyperparameters takes one sample
from each stratum, with the weight of the whole. The error that this adds is a small part of the surrogate's own.
"""

from collections.abc import Iterator, Sequence
from typing import NamedTuple

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.expansion import Draw, Expansion

_ROUNDS, _FUNCTIONS = 32, 512
# The strata's error falls as the root of their number, and the surrogate's as the root of the number of runs.
_STRATA_PER_RUN, _FEWEST_STRATA, _MOST_STRATA = 4, 1024, 4096


class Samples(NamedTuple):
    """`(m, D)` coded points, and `(m,)` weights that sum to 1.

    :param drawn: whether they were drawn from distributions, so that their own error counts. A table is exact.
    """

    x: Tensor
    weights: np.ndarray
    drawn: bool


class Round(NamedTuple):
    """Some functions of one draw, at a sample from each stratum.

    :param functions: for each output, `(strata, functions, k)` coefficients and a curve's `(functions, P)` left-out
        part. That is the same for all samples, since it is the surrogate's doubt and not scatter.
    """

    rows: np.ndarray
    weights: np.ndarray
    exact_weights: np.ndarray  # without the bootstrap
    functions: dict[Expansion, tuple[Tensor, Tensor | None]]


def strata(samples: int, most: int) -> np.ndarray:
    """The ranks at which strata begin. The size of one at probability p goes as sqrt(p (1 - p)), down to 1."""
    if samples <= most:
        return np.arange(samples)
    return np.arange(most) + ((samples - most) * np.sin(np.pi / 2 * np.arange(most) / most) ** 2).round().astype(int)


def rounds(
    outputs: Sequence[Expansion], samples: Samples, ranking: np.ndarray, rng: np.random.Generator, limit: bool = False
) -> Iterator[Round]:
    """Functions at strata of the samples, which are ranked by these `(m,)` values.

    Each round has its own Bayesian bootstrap of drawn samples, so the functions' spread holds the sampling error.

    :param limit: the ranking is a margin, so the strata must be fine where it changes sign.
    """
    runs = max(int((each.groups[0].runs.levels == each.level).sum()) for each in outputs)
    count, order = int(np.clip(_STRATA_PER_RUN * runs, _FEWEST_STRATA, _MOST_STRATA)), ranking.argsort(kind="stable")
    given = outputs[0].fit.further is not None
    count = _FEWEST_STRATA // 2 if given else count // 2 if limit and samples.drawn else count
    failing = int((ranking < 0).sum()) if limit and len(order) > count else 0
    first = strata(failing, count // 2)
    starts = np.r_[first, failing + strata(len(order) - failing, count - len(first))]
    weights, ends = samples.weights[order], np.r_[starts[1:], len(order)]
    reached = np.r_[0, weights.cumsum()]
    generator = torch.Generator(samples.x.device).manual_seed(int(rng.integers(2**63)))
    # A point estimate has one draw, but its functions must still be spread over many choices of samples.
    turns = _ROUNDS if samples.drawn or len(starts) < len(order) else min(len(outputs[0].groups[0].kept), _ROUNDS)
    size = _FUNCTIONS // turns
    for turn in range(turns):
        if not turn or not given:  # Conditioning on the samples' own runs is costly, so those samples then stay.
            picked = np.searchsorted(reached, rng.uniform(reached[starts], reached[ends])) - 1
            x = samples.x[rows := order[picked.clip(starts, ends - 1)]]
            known = {output: output.knowing(x, turns) for output in outputs}
        functions = {
            output: (Draw(own, (turn + 0.5) / turns).sample(x, size, generator), own.left_out(size, generator))
            for output, own in known.items()
        }
        totals = np.add.reduceat(weights * rng.exponential(size=len(order)) if samples.drawn else weights, starts)
        yield Round(rows, totals / totals.sum(), np.add.reduceat(weights, starts), functions)


def summary(draws: np.ndarray, rows: Sequence[tuple[str, str]], median: bool = False) -> pd.DataFrame:
    """The rows of a table of results, from `(functions, rows)` statistics. The estimate is their mean or median."""
    lower, middle, upper = np.quantile(draws, [ENDS[0], 0.5, ENDS[1]], axis=0)
    estimate = middle if median else draws.mean(0)
    columns = {"estimate": estimate, "uncertainty": draws.std(0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.MultiIndex.from_tuples(rows, names=["output", "statistic"]))
