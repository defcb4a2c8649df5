"""How much an output scatters when its inputs do, and how sure the surrogate is of that.

A statistic of the scatter is computed once for each of many functions drawn from the posterior. Those are sampled
exactly and jointly, which is affordable at a thousand points but not at a hundred thousand. So the samples are ranked
by predicted value and cut into strata, down to single samples in the tails, and each draw takes one sample from each
stratum, weighted by its size. The error that this adds is a small part of the surrogate's own uncertainty.
"""

import math
import numbers
import warnings
from collections.abc import Mapping, Sequence
from typing import TYPE_CHECKING, Any

import numpy as np
import pandas as pd
import torch
from scipy.stats import qmc
from torch import Tensor

from mfgp_embed.analysis.distributions import read_distributions
from mfgp_embed.analysis.intervals import ENDS, whole_number
from mfgp_embed.analysis.sample_functions import SampleFunctions
from mfgp_embed.errors import DataError, SettingsError
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate import arrays
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput

if TYPE_CHECKING:
    from numpy.typing import ArrayLike

Limit = float | Mapping[str, float] | None

MAX_VALUES = 200_000_000
"""Samples times inputs, which are all held in memory."""

_DRAWS, _FUNCTIONS = 50, 400
_RANKING_DRAWS = 3
# The strata's error falls as the root of their number, and the surrogate's as the root of the number of runs.
_STRATA_PER_RUN, _FEWEST_STRATA, _MOST_STRATA = 8, 1024, 4096


def propagate(
    model: MultiFidelityGP,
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
        `{"distribution": "norm", "loc": 0.5, "scale": 0.1}`. An input that is left out stays at its mean in the runs.
    :param samples: how many to draw from distributions. A table is used as it is.
    :param above: a limit whose probability of being exceeded is wanted; with several outputs, limits by name.
    :param below: likewise, for falling short.
    :return: a row for each (output, statistic): mean, sd, q0.05 and so on, above and below. These describe the
        inputs' scatter. The surrogate's uncertainty is in the columns: `estimate`, its `uncertainty` (a standard
        deviation), and the `lower` and `upper` ends of its 95% interval.

    Example::

        propagate(model, {"chord": scipy.stats.norm(1.2, 0.01), "twist": 2.0}, above=0.031).loc["drag"]
    """
    index, seed = model._level(level), whole_number(random_state, "random_state", 0)
    probabilities = arrays.probabilities(quantiles, "quantiles") if np.size(quantiles) else []
    limits = {"above": _limits(model, above, "above"), "below": _limits(model, below, "below")}
    x = model._points(_draw(model, inputs, samples, seed) if isinstance(inputs, Mapping) else inputs)
    if len(x) < 2:
        raise DataError(f"A table of samples needs at least 2 rows to scatter, and this one has {len(x)}.")
    tables = {}
    for output in model._state.outputs:
        values, sizes = _sample(output, x, index, Seed((seed, "propagation")).generator(x.device))
        centre, scale = (float(each[index]) for each in output.scaling)
        weights = sizes / len(x)
        mean = weights @ values
        found = {"mean": centre + scale * mean, "sd": scale * np.sqrt(weights @ (values - mean) ** 2)}
        names = [f"q{probability:.10g}" for probability in probabilities]
        found |= dict(zip(names, centre + scale * _quantiles(values, weights, probabilities), strict=True))
        for side, passes in (("above", np.greater), ("below", np.less)):
            if output.name in limits[side]:
                found[side] = sizes @ passes(centre + scale * values, limits[side][output.name]) / len(x)
        draws = pd.DataFrame(found)
        lower, upper = np.quantile(draws, ENDS, axis=0)
        tables[output.name] = pd.DataFrame(
            {"estimate": draws.mean(), "uncertainty": draws.std(), "lower": lower, "upper": upper}
        )
    return pd.concat(tables, names=["output", "statistic"])


def _draw(model: MultiFidelityGP, inputs: Mapping[str, Any], samples: int, seed: int) -> np.ndarray:
    samples = whole_number(samples, "samples", 2, MAX_VALUES // model.n_features_in_)
    distributions = read_distributions(inputs, model._state.data)
    with warnings.catch_warnings():
        warnings.filterwarnings("ignore", "The balance properties")  # any count is still better than random points
        unit = qmc.Sobol(len(distributions.varying), rng=seed).random(samples)
    return distributions(unit)


@torch.inference_mode(False)
def _sample(output: FittedOutput, x: Tensor, level: int, generator: torch.Generator) -> tuple[np.ndarray, np.ndarray]:
    """The `(strata, functions)` standardised values, and the strata's sizes."""
    runs = output.runs.counts(output.model.num_levels)[level]
    edges = _strata(len(x), min(max(_STRATA_PER_RUN * runs, _FEWEST_STRATA), _MOST_STRATA)).to(x.device)
    sizes = edges.diff()
    order = output.thinned(_RANKING_DRAWS).mean(x, level).argsort(stable=True)
    output = output.thinned(_DRAWS)
    # A point estimate has one draw, but its functions must still be spread over many choices of points.
    rounds = _DRAWS if len(sizes) < len(x) else len(output.kept)
    values = []
    for turn in range(rounds):
        within = torch.rand(len(sizes), generator=generator, dtype=x.dtype, device=x.device)
        points = x[order[edges[:-1] + (within * sizes).long()]]
        predictive = output.predictive(turn * len(output.kept) // rounds)
        values.append(SampleFunctions(predictive, points, level, _FUNCTIONS // rounds, generator).at_anchors)
    return torch.cat(values, 1).cpu().numpy(), sizes.cpu().numpy()


def _strata(samples: int, most: int) -> Tensor:
    """The ranks at which strata begin and end. The size of one at probability p goes as sqrt(p (1 - p))."""
    if samples <= most:
        return torch.arange(samples + 1)
    angles = torch.linspace(0, math.pi / 2, most + 1, dtype=torch.float64)
    return torch.arange(most + 1) + ((samples - most) * angles.sin().square()).round().long()


def _quantiles(values: np.ndarray, weights: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """`(q, functions)`."""
    found = []
    for column in values.T:
        order = column.argsort()
        found.append(np.interp(probabilities, weights[order].cumsum() - weights[order] / 2, column[order]))
    return np.transpose(found)


def _limits(model: MultiFidelityGP, limit: Limit, side: str) -> dict[str, float]:
    names = model.output_names_
    if limit is None:
        return {}
    if not isinstance(limit, Mapping):
        if len(names) > 1:
            raise SettingsError(f"With several outputs, a limit needs its output's name: {side}={{{names[0]!r}: ...}}.")
        limit = {names[0]: limit}
    for name, value in limit.items():
        if isinstance(value, bool) or not isinstance(value, numbers.Real) or not math.isfinite(value):
            raise SettingsError(f"The limit for {name!r} must be a finite number, not {value!r:.40}.")
    return {model._output(name).name: float(value) for name, value in limit.items()}
