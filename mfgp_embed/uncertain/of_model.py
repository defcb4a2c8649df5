"""Uncertain inputs as those of a fitted model: completed from its runs, and mapped to its coded points."""

from collections.abc import Mapping
from dataclasses import replace
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from torch import Tensor

from mfgp_embed.data.categories import encode, with_codes
from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError, warn
from mfgp_embed.surrogate.training_data import TrainingData, to_tensor
from mfgp_embed.uncertain.joint import UncertainInputs, read_inputs
from mfgp_embed.uncertain.reading import EXAMPLE

# An input with at most this many values, each in this many runs on average, is taken to have no others.
_FEW_VALUES, _REPEATS = 5, 3


def values_in_runs(data: TrainingData) -> list[np.ndarray]:
    """Each input's sorted values in the runs that have it, or its filler if none does."""
    has = data.has[data.levels] & ~data.absent(data.x)
    return [x[own | ~own.any()].sort().values.cpu().numpy() for x, own in zip(data.x.T, has.T, strict=True)]


def over_the_runs(data: TrainingData, level: int) -> UncertainInputs:
    """Each input that the level has is uniform over its range in the runs, or over its labels or its few values."""
    entries: dict[str, Any] = {}
    for name, values in zip(data.input_names, values_in_runs(data), strict=True):
        distinct = np.unique(values)
        if name in data.categories:
            entries[name] = [data.categories[name][int(code)] for code in distinct]
        elif len(distinct) <= max(min(_FEW_VALUES, len(values) / _REPEATS), 1):
            entries[name] = distinct
        else:
            entries[name] = stats.uniform(distinct[0], np.ptp(distinct))
    return read_inputs(entries, data.input_names, data.categories).without(data.schema.lacked(level))


def model_inputs(given: Mapping[Any, Any] | UncertainInputs, data: TrainingData, level: int) -> UncertainInputs:
    """A user's inputs for a level. One that is left out stays at its mean in the runs, or at its commonest label."""
    inputs = given if isinstance(given, UncertainInputs) else read_inputs(given, data.input_names, data.categories)
    stated, held = {*inputs.summary().index, *inputs.fixed}, {}
    if ignored := [name for name in data.schema.lacked(level) if name in stated]:
        warn(f"The level {data.labels[level]!r} lacks {listed(ignored)}, so what is given for it has no effect.")
    if not (inputs := inputs.without(ignored)).marginals:
        raise SettingsError(
            f"No input scatters. Give at least one a distribution, such as {data.input_names[0]}: {EXAMPLE}."
        )
    for name, values in zip(data.input_names, values_in_runs(data), strict=True):
        if name not in (*stated, *data.schema.lacked(level)):
            labels = data.categories.get(name)
            held[name] = labels[np.bincount(values.round().astype(int)).argmax()] if labels else values.mean()
    if held:
        where = "means" if data.categories.keys().isdisjoint(held) else "means or commonest labels"
        warn(f"Held at their {where} in the runs, since no value or distribution is given: {listed(list(held))}.")
    for name, labels in data.categories.items():  # This warns of a label that no run has.
        with_codes(pd.DataFrame({name: inputs.labels.get(name, [inputs.fixed.get(name)])}), {name: labels})
    return replace(inputs, fixed=inputs.fixed | held)


def coded_points(inputs: UncertainInputs, data: TrainingData, u: np.ndarray) -> Tensor:
    """`(m, D)` what `Fit.points` makes of `inputs.from_normal(u)`, at far less cost and with no check or warning."""
    x, columns, labels = np.tile(data.x[0].cpu().numpy()[:, None], len(u)), inputs.columns(u), inputs.labels
    for row, name in zip(x, data.input_names, strict=True):
        if name in labels:
            row[:] = encode(labels[name], data.categories[name])[columns[name].astype(int)]
        elif name in columns:
            row[:] = columns[name]
        elif (value := inputs.fixed.get(name)) is not None:
            row[:] = encode([value], data.categories[name]) if name in data.categories else value
    return data.with_fillers(to_tensor(x.T, data.x.device))
