"""Each input's share of an output's variance: Sobol' indices, and Shapley effects for inputs that are correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.analysis.pick_freeze import ShapleyDesign, SobolDesign, columns_along, sampled_indices
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import as_list, listed
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference.intervals import central_interval
from mfgp_embed.surrogate.expansion import expansions
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.uncertain.joint import SAMPLES, UncertainInputs, inputs_named, normal_points
from mfgp_embed.uncertain.of_model import coded_points, model_inputs, over_the_runs

Groups = Mapping[str, str | Sequence[str]] | Sequence[str] | None

_BLOCKS = 32
# A block has rows x (2 groups + 2) points. By default it gets the most rows that keep it within this many.
_POINTS_PER_BLOCK = 24_000
_FEWEST_ROWS, _MOST_DEFAULT_ROWS, _MOST_ROWS = 16, 512, 2**15


def sobol_indices(
    model: Fitted,
    inputs: Mapping[str, Any] | UncertainInputs | None = None,
    *,
    groups: Groups = None,
    shapley: bool = False,
    samples: int | None = None,
    level: int | None = None,
    along: bool = False,
    random_state: int = 0,
) -> pd.DataFrame:
    """The share of each output's variance that is due to each input, alone and with its interactions.

    :param inputs: distributions by name, as for `propagate`. By default each input is uniform over its
        range in the runs, or over its labels, or over its values if the runs repeat just a few, as those of a switch.
    :param groups: by a group's name, the inputs that count as one: names, or patterns such as `"*_hub"`. A list of
        patterns names each group by its own. An input that is in no group stands alone.
    :param shapley: give Shapley effects instead, which sum to 1. They are always given if inputs of different groups
        are correlated, since Sobol' indices then have no meaning. Inputs share equally what they cause together.
    :param samples: base points for each of 32 posterior draws, best a power of 2. By default 512, or fewer for
        many inputs.
    :param along: give a curve's columns indices of their own too, for at most 500 that are evenly spaced. Its pattern
        always has those of the whole curve, in which each column counts by its variance.
    :return: a row for each (output, input) that scatters, by falling total index. The columns are `first_order` and
        `total`, or else `shapley`, each followed by the `_lower` and `_upper` ends of its 95% interval. An output that
        does not vary gets NaN, and a warning.
    """
    fit = fit_of(model)
    index, seed, data = fit.level(level), whole_number(random_state, "random_state", 0), fit.data
    if fit.region.ties:
        warn(describe_ties(fit))
    read = over_the_runs(data, index) if inputs is None else model_inputs(inputs, data, index)
    if not read.names:
        raise DataError("Every input is constant in the runs, so none has an index.")
    group_of = _grouped(read, groups, data.input_names)
    names = pd.Index(list(dict.fromkeys(group_of.values())), name="input")
    affordable = 2 ** int(np.log2(np.clip(_POINTS_PER_BLOCK / (2 * len(names) + 2), _FEWEST_ROWS, _MOST_DEFAULT_ROWS)))
    rows = affordable if samples is None else whole_number(samples, "samples", _FEWEST_ROWS, _MOST_ROWS)
    a, b = np.hsplit(normal_points(_BLOCKS * rows, 2 * len(read.names), seed), 2)
    design: ShapleyDesign | SobolDesign
    if shapley or any(group_of[first] != group_of[second] for first, second in read.correlations):
        kinds, turns = ["shapley"], np.random.default_rng(seed).random((len(a), len(names))).argsort(1) + 1
        group = names.get_indexer([*group_of.values()])
        coded = partial(coded_points, replace(read, correlations={}), data)
        design = ShapleyDesign(a @ read.root, b, turns, group, read.correlation, coded)
    else:
        group_of |= dict.fromkeys(() if read.samples is None else read.samples, SAMPLES)
        kinds, moved = ["first_order", "total"], [names == group_of.get(name) for name in data.input_names]
        masks = data.x.new_tensor(np.transpose(moved)).bool()
        design = SobolDesign(coded_points(read, data, a), coded_points(read, data, b), masks)
    fit.region.warn_if_unlike(design.a.cpu().numpy(), index)
    tables = []
    for output in expansions(fit, index):
        shown = columns_along(output)[: None if along else 0]
        if output.groups[0].varies_at(index):
            found = sampled_indices(output, design, _BLOCKS, shown, Seed((seed, "sobol")).generator(data.x.device))
        else:
            warn_of_no_variation(output.name)
            found = np.full((1, 1 + len(shown), len(kinds) * len(names)), np.nan)
        order = np.argsort(-found[:, 0, -len(names) :].mean(0).clip(0, 1), kind="stable")
        columns: dict[str, np.ndarray] = {}
        for kind, draws in zip(kinds, np.split(found, len(kinds), -1), strict=True):
            columns |= with_interval(kind, draws[..., order])
        outputs = pd.Index([output.name, *(output.columns[column] for column in shown)], name="output")
        tables.append(pd.DataFrame(columns, pd.MultiIndex.from_product([outputs, names[order]])).clip(0, 1))
    return pd.concat(tables)


def _grouped(inputs: UncertainInputs, groups: Groups, names: Sequence[str]) -> dict[str, str]:
    """The group of each input that scatters. :param names: all of the model's inputs."""
    found: dict[str, str] = {}
    for group, members in groups.items() if isinstance(groups, Mapping) else ((each, each) for each in as_list(groups)):
        for name in (name for word in as_list(members) for name in inputs_named(word, names)):
            if found.setdefault(name, str(group)) != str(group):
                raise SettingsError(f"The input {name!r} is in the groups {found[name]!r} and {group!r}.")
    for name in found.keys() & set(() if inputs.samples is None else inputs.samples):
        raise SettingsError(f"The input {name!r} is in the table of samples, whose columns are a group already.")
    for name in set(found.values()) & (set(inputs.names) - found.keys()):
        raise SettingsError(f"The group {name!r} has the name of an input that is not in it. Rename the group.")
    return {name: found.get(name, name) for name in inputs.names}


def warn_of_no_variation(name: str) -> None:
    """Say why an output's table has no numbers."""
    warn(f"The output {name!r} does not vary, so its inputs are not ranked.")


def describe_ties(fit: Fit) -> str:
    """What follows for the inputs that the runs tie together."""
    return (
        f"The inputs {listed(fit.region.ties)} are tied together in every run, so their effects cannot be told apart "
        "and their ranking is arbitrary. Leave out one that follows from the others."
    )


def with_interval(name: str, draws: np.ndarray, estimate: Any = None, *, least: float = 0.0) -> dict[str, np.ndarray]:
    """The columns NAME, NAME_lower and NAME_upper from `(draws, ...)`. A single draw has no interval, so gives NaN.

    :param least: the quantity lies between this and 1, but for any error of sampling in the draws themselves.
    """
    ends = central_interval(draws) if len(draws) > 1 else np.full((2, *draws.shape[1:]), np.nan)
    lower, upper = ends.clip(np.minimum(least, draws.min(0)), np.maximum(1, draws.max(0)))
    estimate = draws.mean(0) if estimate is None else estimate
    return {name: estimate.ravel(), f"{name}_lower": lower.ravel(), f"{name}_upper": upper.ravel()}
