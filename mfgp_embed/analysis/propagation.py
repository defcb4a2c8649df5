"""How much an output scatters when its inputs do, and how sure the surrogate is of that.

A statistic of the scatter is computed once for each of many functions drawn from the posterior, at strata of the
samples. What the strata get wrong of the predicted values is taken off as a control variate. That matters most for a
curve, whose strata follow its leading coefficient though each column ranks the samples differently.
"""

from collections.abc import Callable, Mapping, Sequence
from itertools import product
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data import arrays
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import warn
from mfgp_embed.reliability.events import Event
from mfgp_embed.reliability.failure import IMPORTANCE_SAMPLES, Failure, failure
from mfgp_embed.reliability.limits import VALUES_AT_A_TIME, Limit, Limits, read_limits
from mfgp_embed.reliability.source import MAX_VALUES, read_source
from mfgp_embed.reliability.strata import Samples, rounds, summary
from mfgp_embed.reliability.subset import subset_simulation
from mfgp_embed.surrogate.expansion import Expansion, FewDraws, expansions
from mfgp_embed.surrogate.fit import Fitted
from mfgp_embed.uncertain.joint import UncertainInputs, normal_points
from mfgp_embed.uncertain.of_model import coded_points

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

_FAR_TAIL = 1e-3  # A quantile beyond this gets importance samples of its own.


@torch.inference_mode(False)
@torch.no_grad()
def propagate(
    model: Fitted,
    inputs: "Mapping[str, Any] | UncertainInputs | ArrayLike",
    *,
    samples: int = 100_000,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    above: Limits = None,
    below: Limits = None,
    weights: "str | ArrayLike | None" = None,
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
    probabilities = arrays.probabilities(quantiles, "quantiles") if np.size(quantiles) else []
    samples = whole_number(samples, "samples", 2, MAX_VALUES // len(fit.data.input_names))
    limits = read_limits(outputs := expansions(fit, index), above, below)
    if isinstance(bulk := source, UncertainInputs):
        x = coded_points(bulk, fit.data, normal_points(samples, len(bulk.names), rng))
        fit.region.warn_if_unlike(x.cpu().numpy(), index)
        bulk = Samples(x, np.full(samples, 1 / samples), True)
    table = pd.concat([_scatter(output, bulk, probabilities, rng) for output in outputs])
    for output, probability in product(outputs, probabilities):
        row, tail = (output.name, f"q{probability:.10g}"), min(probability, 1 - probability)
        if tail < _FAR_TAIL and isinstance(source, UncertainInputs) and not output.curve:
            table.loc[row] = summary(_far_quantile(output, source, probability, rng), [row]).loc[row]
        elif tail < min(_FAR_TAIL, bulk.weights.min()):
            warn(f"The quantile {row[1]} of {output.name!r} lies beyond the samples, so it is only their extreme.")
    if not limits:
        return table
    count = max(samples // 6, IMPORTANCE_SAMPLES)
    found = failure(fit, source, samples=count, level=index, random_state=random_state, above=above, below=below)
    if on_failure is not None:
        on_failure(found)
    names = [name for output in outputs for name in (output.name, *output.columns)]
    places, table = {name: place for place, name in enumerate(names)}, pd.concat([table, found.probabilities])
    return table.iloc[np.argsort([places.get(name, len(names)) for name, _ in table.index], kind="stable")]


def _scatter(output: Expansion, samples: Samples, probabilities: list[float], rng: np.random.Generator) -> pd.DataFrame:
    """One output's mean, standard deviation and quantiles."""
    predicted, stepped = FewDraws(output).mean(samples.x), bool(np.ptp(samples.weights))

    def of(weights: np.ndarray, coefficients: Tensor, left_out: Tensor | None = None) -> np.ndarray:
        step = max(VALUES_AT_A_TIME // coefficients[..., 0].numel(), 1)
        pieces = (slice(first, first + step) for first in range(0, len(output.columns), step))
        values = (output.values(coefficients, columns, left_out).cpu().numpy() for columns in pieces)
        return np.concatenate([_statistics(each, weights, probabilities, stepped) for each in values], -1)

    found, exact = [], of(samples.weights, predicted[:, None])
    for each in rounds([output], samples, predicted[:, 0].cpu().numpy(), rng):
        error = of(each.exact_weights, predicted[each.rows, None]) - exact
        found.append(of(each.weights, *each.functions[output]) - error)
    draws = np.concatenate(found, 1).transpose(1, 2, 0)
    names = ["mean", "sd", *(f"q{probability:.10g}" for probability in probabilities)]
    return summary(draws.reshape(len(draws), -1), list(product(output.columns, names)))


def _far_quantile(
    output: Expansion, inputs: UncertainInputs, probability: float, rng: np.random.Generator
) -> np.ndarray:
    """`(functions, 1)` quantiles of a scalar, from the samples for a limit at a first guess of it."""
    limit, tail = Limit((output.name, ""), output, [0], probability > 0.5, 0.0), min(probability, 1 - probability)
    event = Event([limit], inputs)
    subsets = subset_simulation(event.at_normal, len(inputs.names), rng, probability=tail)
    guess = subsets.quantile(tail) * event.scales[0]
    event = Event([limit._replace(value=-guess if limit.above else guess)], inputs)
    u, weights = event.proposal(rng).sample(IMPORTANCE_SAMPLES, rng)
    found = [
        _statistics(output.values(*each.functions[output][:1]).cpu().numpy(), each.weights, [probability], True)[2]
        for each in rounds([output], Samples(event.points(u), weights, True), event.at_normal(u), rng, limit=True)
    ]
    return np.concatenate(found)


def _statistics(values: np.ndarray, weights: np.ndarray, probabilities: Sequence[float], stepped: bool) -> np.ndarray:
    """`(2 + q, ...)` the mean, standard deviation and quantiles of `(m, ...)` values, whose `(m,)` weights sum to 1.

    :param stepped: a quantile is one of the values, as suits weighted cases, and is not interpolated between them.
    """
    rows = np.ascontiguousarray(values.reshape(len(values), -1).T)
    mean = rows @ weights
    offsets = rows - mean[:, None]
    size = np.abs(offsets).max(1).clip(min=np.finfo(float).tiny)  # the squares could overflow
    found = [mean, size * np.sqrt((offsets / size[:, None]) ** 2 @ weights)]
    if probabilities and stepped:
        found += list(np.quantile(rows, probabilities, 1, weights=weights, method="inverted_cdf"))
    elif probabilities:
        order = rows.argsort(1)
        reached, ranked = weights[order].cumsum(1) - weights[order] / 2, np.take_along_axis(rows, order, 1)
        found += list(np.transpose([np.interp(probabilities, *each) for each in zip(reached, ranked, strict=True)]))
    return np.reshape(found, (len(found), *values.shape[1:]))
