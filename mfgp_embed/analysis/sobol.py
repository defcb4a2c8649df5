"""Each input's share of an output's variance: Sobol' indices, and Shapley effects for inputs that are correlated."""

from collections.abc import Mapping, Sequence
from dataclasses import replace
from functools import partial
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.analysis.intervals import with_interval
from mfgp_embed.analysis.pick_freeze import ShapleyDesign, SobolDesign, sampled_indices
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import as_list, listed
from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.surrogate.expansion import Expansion, expansions
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.uncertain.joint import SAMPLES, UncertainInputs, inputs_named, normal_points
from mfgp_embed.uncertain.of_model import coded_points, model_inputs, over_the_runs

Inputs = Mapping[str, Any] | UncertainInputs | None
Groups = Mapping[str, str | Sequence[str]] | Sequence[str] | None

_BLOCKS = 32
# A block has rows x (2 groups + 2) points. By default it gets the most rows that keep it within this many.
_POINTS_PER_BLOCK = 24_000
_FEWEST_ROWS, _MOST_DEFAULT_ROWS, _MOST_ROWS = 16, 512, 2**15
_MOST_ALONG = 500


def sobol_indices(
    model: Fitted,
    inputs: Inputs = None,
    *,
    groups: Groups = None,
    samples: int | None = None,
    level: int | None = None,
    along: bool = False,
    random_state: int = 0,
) -> pd.DataFrame:
    """The share of each output's variance that is due to each input, alone and with its interactions.

    :param inputs: distributions by name, as for `propagate`. By default each input is uniform over its
        range in the runs, or over its labels, or over its values if the runs repeat just a few, as those of a switch.
        Inputs that are correlated must be in one group.
    :param groups: by a group's name, the inputs that count as one: names, or patterns such as `"*_hub"`. A list of
        patterns names each group by its own. An input that is in no group stands alone.
    :param samples: base points for each of 32 posterior draws, a power of 2. By default 512, or fewer for many inputs.
    :param along: give a curve's columns indices of their own too, for at most 500 that are evenly spaced. Its pattern
        always has those of the whole curve, in which each column counts by its variance.
    :return: a row for each (output, input) that scatters, by falling total index. The columns are `first_order` and
        `total`, each followed by the `_lower` and `_upper` ends of its 95% interval. An output that does not vary
        gets NaN, and a warning.
    """
    return _shares(fit_of(model), inputs, groups, samples, level, along, random_state, ["first_order", "total"])


def shapley_effects(
    model: Fitted,
    inputs: Inputs = None,
    *,
    groups: Groups = None,
    samples: int | None = None,
    level: int | None = None,
    along: bool = False,
    random_state: int = 0,
) -> pd.DataFrame:
    """Shares of each output's variance that sum to 1, for inputs that may be correlated.

    Inputs share equally what they cause together, so one that the output ignores has a share if it is correlated with
    one that matters. The arguments are those of `sobol_indices`, and the columns are `shapley` and its interval.
    """
    return _shares(fit_of(model), inputs, groups, samples, level, along, random_state, ["shapley"])


def grouped(inputs: UncertainInputs, groups: Groups, names: Sequence[str]) -> dict[str, str]:
    """The group of each input that scatters. :param names: all of the model's inputs."""
    found: dict[str, str] = {}
    for group, members in groups.items() if isinstance(groups, Mapping) else ((g, g) for g in as_list(groups)):
        for name in (name for word in as_list(members) for name in inputs_named(word, names)):
            if found.setdefault(name, str(group)) != str(group):
                raise SettingsError(f"The input {name!r} is in the groups {found[name]!r} and {group!r}.")
    for name in set(found.values()) & (set(inputs.names) - found.keys()):
        raise SettingsError(f"The group {name!r} has the name of an input that is not in it. Rename the group.")
    return {name: found.get(name, name) for name in inputs.names}


def correlated_across(inputs: UncertainInputs, group_of: Mapping[str, str]) -> list[tuple[str, str]]:
    """The pairs of correlated inputs that are in different groups, for which Sobol' indices have no meaning."""
    return [(first, second) for first, second in inputs.correlations if group_of[first] != group_of[second]]


def _shares(
    fit: Fit,
    given: Inputs,
    groups: Groups,
    samples: int | None,
    level: int | None,
    along: bool,
    seed: int,
    kinds: list[str],
) -> pd.DataFrame:
    index, seed, data = fit.level(level), whole_number(seed, "random_state", 0), fit.data
    if fit.region.ties:
        warn(describe_ties(fit))
    inputs = over_the_runs(data, index) if given is None else model_inputs(given, data, index)
    if not inputs.names:
        raise DataError("Every input is constant in the runs, so none has an index.")
    group_of = grouped(inputs, groups, data.input_names)
    names = pd.Index(list(dict.fromkeys(group_of.values())), name="input")
    u = normal_points(_BLOCKS * _rows(samples, len(names)), 2 * len(inputs.names), seed)
    design = _design(fit, inputs, group_of, names, np.hsplit(u, 2), seed if kinds == ["shapley"] else None)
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


def _design(
    fit: Fit, inputs: UncertainInputs, group_of: dict[str, str], names: pd.Index, u: list[np.ndarray], seed: int | None
) -> SobolDesign | ShapleyDesign:
    """That for Shapley effects, if there is a seed for its orders."""
    if seed is not None:
        turns = np.random.default_rng(seed).random((len(u[0]), len(names))).argsort(1) + 1
        group, coded = (
            names.get_indexer(list(group_of.values())),
            partial(coded_points, replace(inputs, correlations={}), fit.data),
        )
        return ShapleyDesign(u[0] @ inputs.root, u[1], turns, group, inputs.correlation, coded)
    for first, second in correlated_across(inputs, group_of):
        raise SettingsError(
            f"Sobol' indices need independent inputs, and {first!r} and {second!r} are correlated. Put them in one "
            "group, or use shapley_effects."
        )
    group_of = group_of | dict.fromkeys(() if inputs.samples is None else inputs.samples, SAMPLES)
    moved = names.to_numpy()[:, None] == np.array([group_of.get(name) for name in fit.data.input_names])
    a, b = (coded_points(inputs, fit.data, each) for each in u)
    return SobolDesign(a, b, a.new_tensor(moved).bool())


def warn_of_no_variation(name: str) -> None:
    """Say why an output's table has no numbers."""
    warn(f"The output {name!r} does not vary, so its inputs are not ranked.")


def describe_ties(fit: Fit) -> str:
    """What follows for the inputs that the runs tie together."""
    return (
        f"The inputs {listed(fit.region.ties)} are tied together in every run, so their effects cannot be told apart "
        "and their ranking is arbitrary. Leave out one that follows from the others."
    )


def columns_along(output: Expansion) -> np.ndarray:
    """Evenly spaced columns of a curve. A scalar has none."""
    count = len(output.columns) if output.curve else 0
    return np.linspace(0, count - 1, min(count, _MOST_ALONG)).round().astype(int)


def _rows(samples: int | None, inputs: int) -> int:
    if samples is None:
        affordable = max(_POINTS_PER_BLOCK // (2 * inputs + 2), _FEWEST_ROWS)
        return min(2 ** (affordable.bit_length() - 1), _MOST_DEFAULT_ROWS)
    rows = whole_number(samples, "samples", _FEWEST_ROWS, _MOST_ROWS)
    if rows & (rows - 1):
        raise SettingsError(f"samples must be a power of 2, such as {2 ** rows.bit_length()}, not {rows}.")
    return rows
