"""How much an output scatters when its inputs do, and how sure the surrogate is of that.

A statistic of the scatter is computed once for each of many functions drawn from the posterior, at strata of the
samples. What the strata get wrong of the predicted values is taken off as a control variate. That matters most for a
curve, whose strata follow its leading coefficient though each column ranks the samples differently.
"""

from collections.abc import Callable, Sequence
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data.arrays import probabilities, whole_number
from mfgp_embed.errors import warn
from mfgp_embed.reliability.failure import IMPORTANCE_SAMPLES, MAX_VALUES, Failure, passing
from mfgp_embed.reliability.limits import VALUES_AT_A_TIME, Event, Limit, Limits, read_limits
from mfgp_embed.reliability.source import drawn, read_source
from mfgp_embed.reliability.strata import Samples, rounds, summary
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.surrogate.expansion import Expansion, FewDraws, expansions
from mfgp_embed.surrogate.fit import Fitted
from mfgp_embed.uncertain.joint import UncertainInputs

_FAR_TAIL = 1e-3  # A quantile beyond this gets importance samples of its own.


@torch.inference_mode(False)
@torch.no_grad()
def propagate(
    model: Fitted,
    inputs: Any,
    *,
    samples: int = 100_000,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    above: Limits = None,
    below: Limits = None,
    weights: Any = None,
    level: int | None = None,
    random_state: int = 0,
    on_failure: Callable[[Failure], None] | None = None,
) -> pd.DataFrame:
    """The distribution of each output when the inputs scatter.

    :param inputs: a table of samples, or by name a scipy distribution, a number, or a mapping such as
        `{"distribution": "lognorm", "mean": 5, "sd": 0.5}`, and perhaps the keys `correlations` and `samples`. An input
        may also take a list of values or labels, or probabilities by those. One that is left out stays at its mean in
        the runs, or at its commonest label. A table's results are used where its column `fidelity` names a cheaper
        level, and so are the runs of `model.condition`.
    :param samples: how many to draw from distributions. Each probability takes a sixth as many, and at least 16,384.
    :param above: a limit whose probability of being exceeded is wanted, or a list; with several outputs, by name.
        A limit on a curve's pattern is passed if any of its columns passes it.
    :param below: likewise, for falling short.
    :param weights: those of a table's rows, or the name of their column.
    :param on_failure: called, if there are limits, with all that `failure` finds.
    :return: a row for each (output, statistic): mean, sd, q0.05 and so on, above and below, and with several limits
        ("any", "limit") and ("all", "limits"). These describe the inputs' scatter. The surrogate's uncertainty and the
        sampling error are in the columns: `estimate`, its `uncertainty` (a standard deviation), and the `lower` and
        `upper` ends of its 95% interval. A probability has a `reliability_index` too. A curve's columns are outputs.

    Example::

        propagate(model, {"chord": scipy.stats.norm(1.2, 0.01), "twist": 2.0}, above=0.031).loc["drag"]
    """
    fit, source = read_source(model, inputs, weights, level)
    index, rng = fit.level(level), np.random.default_rng(whole_number(random_state, "random_state", 0))
    shares = probabilities(quantiles, "quantiles") if np.size(quantiles) else []
    named = {f"q{share:.15g}": share for share in shares}
    samples = whole_number(samples, "samples", 2, MAX_VALUES // len(fit.data.input_names))
    limits, bulk = read_limits(outputs := expansions(fit, index), above, below), drawn(source, fit, samples, rng)
    if bulk.drawn:
        fit.region.warn_if_unlike(bulk.x.cpu().numpy(), index)
    table = pd.concat([_scatter(output, bulk, named, rng) for output in outputs])
    for output, (statistic, share) in product(outputs, named.items()):
        row, tail = (output.name, statistic), min(share, 1 - share)
        if tail < _FAR_TAIL and isinstance(source, UncertainInputs) and not output.curve:
            table.loc[row] = summary(_far_quantile(output, source, share, rng), [row]).loc[row]
        elif tail < min(_FAR_TAIL, bulk.weights.min()):
            warn(f"The quantile {statistic} of {output.name!r} lies beyond the samples, so it is only their extreme.")
    if not limits:
        return table
    found = passing(limits, source, max(samples // 6, IMPORTANCE_SAMPLES), rng, True)
    if on_failure is not None:
        on_failure(found)
    table, names = pd.concat([table, found.probabilities]), [n for own in outputs for n in (own.name, *own.columns)]
    places = pd.Index(dict.fromkeys([*names, "any", "all"])).get_indexer(table.index.get_level_values("output"))
    return table.iloc[places.argsort(kind="stable")]


def _scatter(output: Expansion, samples: Samples, named: dict[str, float], rng: np.random.Generator) -> pd.DataFrame:
    """One output's mean and standard deviation, and its quantiles at some `named` probabilities."""
    predicted, stepped = FewDraws(output).mean(samples.x), bool(np.ptp(samples.weights))

    def of(weights: np.ndarray, coefficients: Tensor, left_out: Tensor | None = None) -> np.ndarray:
        step = max(VALUES_AT_A_TIME // coefficients[..., 0].numel(), 1)
        pieces = (slice(first, first + step) for first in range(0, len(output.columns), step))
        values = (output.values(coefficients, columns, left_out).cpu().numpy() for columns in pieces)
        return np.concatenate([_statistics(each, weights, [*named.values()], stepped) for each in values], -1)

    found, exact = [], of(samples.weights, predicted[:, None])
    for each in rounds([output], samples, predicted[:, 0].cpu().numpy(), rng):
        error = of(each.exact_weights, predicted[each.rows, None]) - exact
        found.append(of(each.weights, *each.functions[output]) - error)
    draws = np.concatenate(found, 1).transpose(1, 2, 0)
    return summary(draws.reshape(len(draws), -1), list(product(output.columns, ["mean", "sd", *named])))


def _far_quantile(output: Expansion, inputs: UncertainInputs, share: float, rng: np.random.Generator) -> np.ndarray:
    """`(functions, 1)` quantiles of a scalar, from the samples for a limit at a first guess of it."""
    limit, tail = Limit((output.name, ""), output, [0], share > 0.5, 0.0), min(share, 1 - share)
    event = Event([limit], inputs)
    subsets = subset_simulation(event.at_normal, len(inputs.names), rng, probability=tail)
    guess = subsets.quantile(tail) * event.scales[0]
    event = Event([limit._replace(value=-guess if limit.above else guess)], inputs)
    u, weights = event.proposal(rng).sample(IMPORTANCE_SAMPLES, rng)
    found = [
        _statistics(output.values(each.functions[output][0]).cpu().numpy(), each.weights, [share], True)[2]
        for each in rounds([output], Samples(event.points(u), weights, True), event.at_normal(u), rng, limit=True)
    ]
    return np.concatenate(found)


def _statistics(values: np.ndarray, weights: np.ndarray, shares: Sequence[float], stepped: bool) -> np.ndarray:
    """`(2 + q, ...)` the mean, standard deviation and quantiles of `(m, ...)` values, whose `(m,)` weights sum to 1.

    :param stepped: a quantile is one of the values, as suits weighted cases, and is not interpolated between them.
    """
    rows = np.ascontiguousarray(values.reshape(len(values), -1).T)
    mean = rows @ weights
    offsets = rows - mean[:, None]
    size = np.abs(offsets).max(1).clip(min=np.finfo(float).tiny)  # the squares could overflow
    found = [mean, size * np.sqrt((offsets / size[:, None]) ** 2 @ weights)]
    if shares and stepped:
        found += list(np.quantile(rows, shares, 1, weights=weights, method="inverted_cdf"))
    elif shares:
        order = rows.argsort(1)
        reached, ranked = weights[order].cumsum(1) - weights[order] / 2, np.take_along_axis(rows, order, 1)
        found += list(np.transpose([np.interp(shares, *each) for each in zip(reached, ranked, strict=True)]))
    return np.reshape(found, (len(found), *values.shape[1:]))
