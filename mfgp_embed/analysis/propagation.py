"""How much an output scatters when its inputs do, and how sure the surrogate is of that.

A statistic of the scatter is computed once for each of many functions drawn from the posterior. Those are sampled
exactly and jointly, which is affordable at a thousand points but not at a hundred thousand. So the samples are ranked
by predicted value and cut into strata, down to single samples in the tails, and each draw takes one sample from each
stratum, weighted by its size. The error that this adds is a small part of the surrogate's own uncertainty.

A curve's columns rank the samples differently. Its strata follow the leading coefficient, and what they get wrong of
the predicted curves is taken off as a control variate. A limit on a curve has strata of its own, for the sake of tails.
"""

import warnings
from collections.abc import Iterable, Iterator, Mapping, Sequence
from functools import partial
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_embed.analysis.distributions import is_number, read_distributions
from mfgp_embed.analysis.expansion import Draw, Expansion, expansions
from mfgp_embed.analysis.scatter_statistics import statistics, strata
from mfgp_embed.data import arrays
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import chosen
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Limit = float | Mapping[str, float] | None

MAX_VALUES = 200_000_000
"""Samples times inputs, which are all held in memory."""

_DRAWS, _FUNCTIONS = 50, 400
_RANKING_DRAWS = 3
# The strata's error falls as the root of their number, and the surrogate's as the root of the number of runs.
_STRATA_PER_RUN, _FEWEST_STRATA, _MOST_STRATA = 8, 1024, 4096
_VALUES_AT_A_TIME = 2**21
_SIGNS = {"above": 1, "below": -1}


def propagate(
    model: Fitted,
    inputs: "Mapping[str, Any] | ArrayLike",
    *,
    samples: int = 100_000,
    quantiles: Sequence[float] = (0.05, 0.5, 0.95),
    above: Limit = None,
    below: Limit = None,
    level: int | None = None,
    random_state: int = 0,
) -> pd.DataFrame:
    """The distribution of each output when the inputs scatter.

    :param inputs: a table of samples, or by name a scipy distribution, a number, or a mapping such as
        `{"distribution": "norm", "loc": 0.5, "scale": 0.1}`. A labelled input takes a label, a list of them, or
        probabilities by label. An input that is left out stays at its mean in the runs, or at its commonest label.
    :param samples: how many to draw from distributions. A table is used as it is.
    :param above: a limit whose probability of being exceeded is wanted; with several outputs, limits by name.
        A limit on a curve's pattern is passed if any of its columns passes it.
    :param below: likewise, for falling short.
    :return: a row for each (output, statistic): mean, sd, q0.05 and so on, above and below. These describe the
        inputs' scatter. The surrogate's uncertainty is in the columns: `estimate`, its `uncertainty` (a standard
        deviation), and the `lower` and `upper` ends of its 95% interval. Each column of a curve is an output here.

    Example::

        propagate(model, {"chord": scipy.stats.norm(1.2, 0.01), "twist": 2.0}, above=0.031).loc["drag"]
    """
    fit = fit_of(model)
    index, seed = fit.level(level), whole_number(random_state, "random_state", 0)
    probabilities = arrays.probabilities(quantiles, "quantiles") if np.size(quantiles) else []
    limits = {"above": _limits(fit, above, "above"), "below": _limits(fit, below, "below")}
    x = fit.points(_draw(fit, inputs, samples, index, seed) if isinstance(inputs, Mapping) else inputs, index)
    if len(x) < 2:
        raise DataError(f"A table of samples needs at least 2 rows to scatter, and this one has {len(x)}.")
    names = ["mean", "sd", *(f"q{probability:.10g}" for probability in probabilities)]
    generator = partial(Seed((seed, "propagation")).generator, x.device)
    return pd.concat([_scatter(each, x, names, probabilities, limits, generator()) for each in expansions(fit, index)])


def _draw(fit: Fit, inputs: Mapping[str, Any], samples: int, level: int, seed: int) -> pd.DataFrame:
    samples = whole_number(samples, "samples", 2, MAX_VALUES // len(fit.data.input_names))
    distributions = read_distributions(inputs, fit.data, level)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is still better than random points
        unit = qmc.Sobol(len(distributions.varying), rng=seed).random(samples)
    return distributions.table(unit)


@torch.inference_mode(False)
def _scatter(
    output: Expansion,
    x: Tensor,
    names: list[str],
    probabilities: list[float],
    limits: dict[str, dict[str, float]],
    generator: torch.Generator,
) -> pd.DataFrame:
    """One output's rows."""
    sampler = _Sampler(output, x, generator)
    rounds: Iterable[_Round] = sampler.rounds(sampler.predicted[:, 0])
    rounds = rounds if output.curve else list(rounds)  # a scalar's limits use the same functions
    draws = sampler.statistics(rounds, probabilities)
    tables = [_summary(draws.transpose(1, 2, 0).reshape(draws.shape[1], -1), output.columns, names)]
    own = {output.name: list(range(len(output.columns)))} | {name: [k] for k, name in enumerate(output.columns)}
    for side, sign in _SIGNS.items():
        for name in filter(own.__contains__, limits[side]):
            if output.curve:
                rounds = sampler.rounds(sampler.extreme(sampler.predicted, own[name], sign))
            passed = [sampler.extreme(each.coefficients, own[name], sign, each.left_out) for each in rounds]
            chances = sampler.sizes @ (torch.cat(passed, 1) > sign * limits[side][name]).cpu().numpy() / len(x)
            tables.append(_summary(chances[:, None], [name], [side]))
    table = pd.concat(tables)
    return table.iloc[pd.Index(list(own)).get_indexer(table.index.get_level_values("output")).argsort(kind="stable")]


def _summary(draws: np.ndarray, outputs: list[str], names: list[str]) -> pd.DataFrame:
    """From `(functions, outputs x statistics)`."""
    lower, upper = np.quantile(draws, ENDS, axis=0)
    columns = {"estimate": draws.mean(0), "uncertainty": draws.std(0, ddof=1), "lower": lower, "upper": upper}
    return pd.DataFrame(columns, pd.MultiIndex.from_product([outputs, names], names=["output", "statistic"]))


class _Round(NamedTuple):
    """Some functions of one draw, at a sample from each stratum."""

    rows: Tensor  # (strata,)
    coefficients: Tensor  # (strata, functions, k)
    left_out: Tensor | None  # (functions, P), the same for all samples: it is the surrogate's doubt, and not scatter


class _Sampler:
    """Draws an output's functions at `(m, D)` samples.

    :ivar predicted: `(m, k)` the coefficients' means, from a few draws.
    :ivar sizes: of the strata.
    """

    def __init__(self, output: Expansion, x: Tensor, generator: torch.Generator) -> None:
        self._output, self._x, self._generator = output, x, generator
        runs = int((output.groups[0].runs.levels == output.level).sum())
        self._edges = strata(len(x), min(max(_STRATA_PER_RUN * runs, _FEWEST_STRATA), _MOST_STRATA)).to(x.device)
        self.sizes = self._edges.diff().cpu().numpy()
        means = (Draw(output, (k + 0.5) / _RANKING_DRAWS).mean(x) for k in range(_RANKING_DRAWS))
        self.predicted = sum(means, x.new_zeros(())) / _RANKING_DRAWS

    def rounds(self, ranking: Tensor) -> Iterator[_Round]:
        """Functions at strata of the samples, which are ranked by these `(m,)` values."""
        output, order, sizes = self._output, ranking.argsort(stable=True), self._edges.diff()
        like: dict[str, Any] = {"generator": self._generator, "dtype": self._x.dtype, "device": self._x.device}
        # A point estimate has one draw, but its functions must still be spread over many choices of points.
        rounds = _DRAWS if len(sizes) < len(order) else min(len(output.groups[0].kept), _DRAWS)
        for turn in range(rounds):
            rows = order[self._edges[:-1] + (torch.rand(len(sizes), **like) * sizes).long()]
            sampled = Draw(output, (turn + 0.5) / rounds).sample(self._x[rows], _FUNCTIONS // rounds, self._generator)
            yield _Round(rows, sampled, output.left_out(_FUNCTIONS // rounds, self._generator))

    def statistics(self, rounds: Iterable[_Round], probabilities: list[float]) -> np.ndarray:
        """`(2 + q, functions, P)` the mean, standard deviation and quantiles of each function's columns."""
        output, samples = self._output, len(self._x)

        def of(coefficients: Tensor, weights: np.ndarray, left_out: Tensor | None = None) -> np.ndarray:
            step = max(_VALUES_AT_A_TIME // coefficients[..., 0].numel(), 1)
            pieces = (slice(first, first + step) for first in range(0, len(output.columns), step))
            values = (output.values(coefficients, columns, left_out).cpu().numpy() for columns in pieces)
            return np.concatenate([statistics(each, weights, probabilities) for each in values], -1)

        weights, corrected = self.sizes / samples, output.curve is not None and len(self.sizes) < samples
        exact = of(self.predicted[:, None], np.full(samples, 1 / samples)) if corrected else 0.0
        found = []
        for each in rounds:
            error = of(self.predicted[each.rows, None], weights) - exact if corrected else 0.0
            found.append(of(each.coefficients, weights, each.left_out) - error)
        return np.concatenate(found, 1)

    def extreme(self, coefficients: Tensor, columns: list[int], sign: int, left_out: Tensor | None = None) -> Tensor:
        """`(m, ...)` the largest of `sign` times these columns, from `(m, ..., k)`."""
        step = max(_VALUES_AT_A_TIME // (coefficients[0, ..., 0].numel() * len(columns)), 1)
        return torch.cat(
            [(sign * self._output.values(each, columns, left_out)).amax(-1) for each in coefficients.split(step)]
        )


def _limits(fit: Fit, limit: Limit, side: str) -> dict[str, float]:
    if limit is None:
        return {}
    if not isinstance(limit, Mapping):
        first, *others = fit.columns
        if others:
            raise SettingsError(f"With several outputs, a limit needs its output's name: {side}={{{first!r}: ...}}.")
        limit = {first: limit}
    for name, value in limit.items():
        if not is_number(value):
            raise SettingsError(f"The limit for {name!r} must be a finite number, not {value!r:.40}.")
    names = [*fit.data.output_names, *fit.data.curves]
    return {chosen(names, name, "output"): float(value) for name, value in limit.items()}
