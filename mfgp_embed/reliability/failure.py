"""How likely a part is to fail when its inputs scatter, where it most likely fails, and which inputs are to blame."""

import warnings
from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
import pandas as pd
import torch
from scipy.optimize import minimize
from scipy.special import ndtri

from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import ExtrapolationWarning, SettingsError, warn
from mfgp_embed.reliability.importance import Proposal, pooled, slopes
from mfgp_embed.reliability.limits import Event, Limit, Limits, read_limits
from mfgp_embed.reliability.source import Source, read_source
from mfgp_embed.reliability.strata import Samples, rounds, summary
from mfgp_embed.reliability.subset import LEAST_PROBABILITY, Margin
from mfgp_embed.surrogate.expansion import expansions
from mfgp_embed.surrogate.fit import Fitted
from mfgp_embed.uncertain.joint import SAMPLES, UncertainInputs

ANY, ALL = ("any", "limit"), ("all", "limits")
IMPORTANCE_SAMPLES = 2**14
"""For each probability, by default. Their error is about 3%."""
MAX_VALUES = 200_000_000
"""Samples times inputs, which are all held in memory."""

_FEWEST = 256
_LEAST_PART = 0.03  # of the samples for any limit, that go to a limit which hardly adds to it
_ON_THE_LIMIT, _SEARCH = 1e-2, {"maxiter": 40, "ftol": 1e-4}  # in standard deviations of the margin


@dataclass(frozen=True, eq=False)
class Failure:
    """All is indexed by (output, statistic), as in `propagate`. A table of samples gives `probabilities` alone.

    :param probabilities: the `estimate`, its `uncertainty`, the `lower` and `upper` ends of its 95% interval, and the
        `reliability_index`, which is the number of standard deviations whose normal tail has that estimate.
    :param points: the most likely failure point, with a column for each input that scatters.
    :param shares: each of those inputs' share in the failure. A row sums to 1.
    """

    probabilities: pd.DataFrame
    points: pd.DataFrame
    shares: pd.DataFrame

    def by_input(self, row: tuple[str, str]) -> pd.DataFrame:
        """Each input's `value` at one row's most likely failure point, and its `share`, the largest first."""
        table = pd.DataFrame({"value": self.points.loc[row], "share": self.shares.loc[row]})
        return table.rename_axis("input").sort_values("share", ascending=False, kind="stable")


@torch.inference_mode(False)
@torch.no_grad()
def failure(
    model: Fitted,
    inputs: Any,
    *,
    above: Limits = None,
    below: Limits = None,
    joint: bool = True,
    samples: int = IMPORTANCE_SAMPLES,
    weights: Any = None,
    level: int | None = None,
    random_state: int = 0,
) -> Failure:
    """The probability of passing each limit, down to 1e-12, without the moments. The arguments are `propagate`'s.

    The interval holds both the surrogate's uncertainty and the sampling error.

    :param joint: with several limits, add the rows ("any", "limit") and ("all", "limits").
    :param samples: how many to draw for each probability, by importance sampling.
    """
    fit, source = read_source(model, inputs, weights, level)
    if not (limits := read_limits(expansions(fit, fit.level(level)), above, below)):
        raise SettingsError("A failure needs a limit. Give above or below.")
    count = whole_number(samples, "samples", _FEWEST, MAX_VALUES // len(fit.data.input_names))
    return passing(limits, source, count, np.random.default_rng(whole_number(random_state, "random_state", 0)), joint)


def passing(limits: Sequence[Limit], source: Source, count: int, rng: np.random.Generator, joint: bool) -> Failure:
    """`failure`, once its arguments are checked."""
    events = {limit.row: Event([limit], source) for limit in limits}
    if joint and len(limits) > 1:
        events |= {ANY: Event(limits, source, np.min), ALL: Event(limits, source, np.max)}
    tables, points, shares, proposals = list[pd.DataFrame](), {}, {}, list[Proposal]()
    for row, event in events.items():
        if isinstance(source, Samples):
            tables.append(_probability(row, event, source, event.predicted(source.x), rng))
            continue
        uppers = np.array([table["upper"].item() for table in tables])
        parts = list(uppers + _LEAST_PART * uppers.sum())
        proposals.append(pooled(proposals, parts) if row == ANY else event.proposal(rng))
        u, chances = proposals[-1].sample(count, rng)
        margins = event.predicted(x := event.points(u))
        tables.append(_probability(row, event, Samples(x, chances, True), margins, rng))
        if (given := chances * (margins < 0)).sum() > LEAST_PROBABILITY:
            free = np.array([own.steps is None for own in source.marginals.values()])
            point = _design_point(event.at_normal, u[margins < 0], free)
            points[row] = source.from_normal(point[None]).iloc[0].drop(list(source.fixed))
            shares[row] = _shares(source, u, chances, given := given / given.sum())
            if len(event.limits) == 1:
                _warn_if_unlike(event.limits[0], x[rng.choice(len(u), _FEWEST, p=given)])
    table = pd.concat(tables)
    if ANY in events:  # Each row has its own sampling error, which must not put them out of order.
        ends = ["estimate", "lower", "upper"]
        table.loc[ANY, ends], table.loc[ALL, ends] = table[ends][:-1].max(), table[ends].drop(ANY).min()
    table["reliability_index"] = -ndtri(table["estimate"].clip(0, 1))
    frames = (pd.DataFrame(list(each.values()), table.index[table.index.isin(list(each))]) for each in (points, shares))
    return Failure(table, *frames)


def _probability(
    row: tuple[str, str], event: Event, samples: Samples, margins: np.ndarray, rng: np.random.Generator
) -> pd.DataFrame:
    """The estimate is the functions' median, since their mean may be due to a few and lie outside the interval."""
    found = rounds(list(event.outputs), samples, margins, rng, limit=True)
    chances = np.concatenate([each.weights @ (event.margin(each.functions) < 0) for each in found])
    table = summary(chances.clip(max=1)[:, None], [row], median=True)
    if samples.drawn:
        table["upper"] = table["upper"].clip(lower=LEAST_PROBABILITY)
    elif len(event.limits) == 1 and not table["upper"].any():
        warn(
            f"No row of the table has {event.limits[0]}. If the rows are a random sample, that shows only that the "
            f"probability is below about {min(3 * np.square(samples.weights).sum(), 1):.1g}. Give distributions."
        )
    return table


def _design_point(margin: Margin, failing: np.ndarray, free: np.ndarray) -> np.ndarray:
    """`(d,)` the failing point nearest to the origin, from some `(m, d)` that fail. Only `free` coordinates move."""
    start = failing[np.square(failing).sum(1).argmin()]

    def excess(moved: np.ndarray) -> np.ndarray:
        return -margin(np.where(free, moved, start))

    fails = {"type": "ineq", "fun": lambda v: excess(v[None]), "jac": lambda v: slopes(excess, v[None])}
    found = minimize(lambda v: (v @ v / 2, v), start, jac=True, constraints=fails, options=_SEARCH).x
    found = np.where(free, found, start)
    return found if margin(found[None])[0] < _ON_THE_LIMIT and found @ found < start @ start else start


def _shares(inputs: UncertainInputs, u: np.ndarray, chances: np.ndarray, given: np.ndarray) -> pd.Series:
    """By how far failure moves each coordinate's distribution: the Kullback-Leibler divergence of a normal fit.

    For one flat limit these are near FORM's importance factors. Unlike those, they hold for several regions.

    :param chances: the points' weights, and `given` those given failure.
    """
    scores = pd.DataFrame(u, columns=inputs.names)
    if inputs.samples is not None:  # The order of a table's rows means nothing, so its columns get scores by rank.
        scores, columns = scores.drop(columns=SAMPLES), inputs.columns(u)
        for name in inputs.samples:
            order = np.lexsort([np.random.default_rng(0).random(len(u)), columns[name]])
            scores[name] = pd.Series(
                ndtri((chances[order].cumsum() - chances[order] / 2).clip(1e-15, 1 - 1e-15)), order
            )
    mean = given @ scores
    variance = (given @ (scores - mean) ** 2).clip(lower=np.finfo(float).eps)
    return (divergence := mean**2 + variance - 1 - np.log(variance)) / divergence.sum()


def _warn_if_unlike(limit: Limit, x: torch.Tensor) -> None:
    with warnings.catch_warnings(record=True, action="always") as caught:
        limit.output.fit.region.warn_if_unlike(x.cpu().numpy(), limit.output.level)
    for each in caught:
        warn(f"In a sample of the failures with {limit}, {each.message}", ExtrapolationWarning)
