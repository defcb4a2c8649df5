"""The distributions of the inputs, given by name, as maps from the unit interval."""

import math
import numbers
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import partial
from typing import Any

import numpy as np
import pandas as pd
from scipy import special, stats

from mfgp_embed.data.categories import label_key, label_text
from mfgp_embed.data.names import find, listed
from mfgp_embed.errors import SettingsError, did_you_mean, warn
from mfgp_embed.surrogate.training_data import TrainingData

Quantiles = Callable[[np.ndarray], np.ndarray]

_EXAMPLE = "{distribution: norm, loc: 0.5, scale: 0.1}"
_ALIASES = {"normal": "norm", "gaussian": "norm", "lognormal": "lognorm", "triangular": "triang"}
# Some of scipy's quantile functions take microseconds a value. Linear between this many normal scores, a smooth one
# is right to about six digits.
_KNOTS = 4096
_EDGE = 2.0**-32  # a Sobol' point can be exactly 0, where a quantile may be infinite
# Probabilities may miss a sum of 1 by this much, as three of 0.33 do.
_ROUNDED = 0.011
# An input with at most this many values, each in this many runs on average, is taken to have no others.
_FEW_VALUES, _REPEATS = 5, 3


@dataclass(frozen=True, eq=False)
class Distributions:
    """Independent inputs: those at the positions in `varying` scatter, and the others stay at `fixed`, `(D,)`.

    :param labels: by position, the labels that a labelled input's numbers are indices into.
    """

    names: Sequence[str]
    fixed: np.ndarray
    varying: dict[int, Quantiles]
    labels: dict[int, list[str]]

    def __call__(self, unit: np.ndarray) -> np.ndarray:
        """`(m, D)` raw inputs from `(m, len(varying))` points of the unit cube."""
        x = np.tile(self.fixed, (len(unit), 1))
        for (position, quantiles), column in zip(self.varying.items(), unit.T, strict=True):
            x[:, position] = quantiles(column.clip(_EDGE, 1 - _EDGE))
        for position in np.flatnonzero(~np.isfinite(x).all(0))[:1]:
            raise SettingsError(
                f"The distribution of {self.names[position]!r} gives values that are not finite. Check its parameters."
            )
        return x

    def table(self, unit: np.ndarray) -> pd.DataFrame:
        """The same as a user would give them."""
        frame = pd.DataFrame(self(unit), columns=self.names)
        for position, labels in self.labels.items():
            frame[self.names[position]] = np.array(labels, object)[frame.iloc[:, position].to_numpy(int)]
        return frame


def over_the_runs(data: TrainingData, level: int) -> Distributions:
    """Each input that the level has is uniform over its range in the runs, or over its labels or its few values."""
    known, lacking = _known_values(data), data.schema.lacked(level)
    varying: dict[int, Quantiles] = {}
    for position, (name, values) in enumerate(zip(data.input_names, known, strict=True)):
        distinct = np.unique(values)
        if len(distinct) > 1 and name not in lacking:
            if name in data.categories or len(distinct) <= min(_FEW_VALUES, len(values) / _REPEATS):
                varying[position] = partial(np.quantile, distinct, method="inverted_cdf")
            else:
                varying[position] = stats.uniform(distinct[0], np.ptp(distinct)).ppf
    labels_at = {data.input_names.index(name): list(labels) for name, labels in data.categories.items()}
    return Distributions(data.input_names, np.array([min(values) for values in known]), varying, labels_at)


def read_distributions(inputs: Mapping[Any, Any], data: TrainingData, level: int = -1) -> Distributions:
    """Check a user's distributions against the inputs of a level.

    One that is left out stays at its mean in the runs, or at its commonest label.
    """
    if not isinstance(inputs, Mapping):
        raise SettingsError(f"The inputs must be given by name, such as {data.input_names[0]}: {_EXAMPLE}.")
    names, lacking = data.input_names, data.schema.lacked(level % len(data.labels))
    given: dict[str, Any] = {}
    for key, entry in inputs.items():
        name = find(str(key), names, "The model")
        if name is None:
            hint = did_you_mean(key, names) or f" The inputs are {listed(names)}."
            raise SettingsError(f"Unknown input {key!r}.{hint}")
        if name in given:
            raise SettingsError(f"The input {name!r} is given twice. Remove one.")
        given[name] = entry
    fixed, labels = np.zeros(len(names)), {}
    varying: dict[int, Quantiles] = {}
    for position, (name, values) in enumerate(zip(names, _known_values(data), strict=True)):
        if name not in given or name in lacking:
            if name in data.categories:
                labels[position] = [data.categories[name][np.bincount(values.round().astype(int)).argmax()]]
            else:
                fixed[position] = values.mean()
        elif name in data.categories:
            labels[position], chances = _over_labels(name, given[name], data.categories[name][0])
            if len(chances) > 1:
                varying[position] = partial(np.digitize, bins=chances.cumsum()[:-1])
        elif is_number(given[name]):
            fixed[position] = given[name]
        else:
            varying[position] = _quantiles(name, given[name])
    if ignored := [name for name in lacking if name in given]:
        warn(f"The level {data.labels[level]!r} lacks {listed(ignored)}, so what is given for it has no effect.")
    if not varying:
        raise SettingsError(f"No input scatters. Give at least one a distribution, such as {names[0]}: {_EXAMPLE}.")
    if missing := [name for name in names if name not in given and name not in lacking]:
        where = "means" if data.categories.keys().isdisjoint(missing) else "means or commonest labels"
        warn(f"Held at their {where} in the runs, since no value or distribution is given: {listed(missing)}.")
    return Distributions(names, fixed, varying, labels)


def _known_values(data: TrainingData) -> list[np.ndarray]:
    return [values.cpu().numpy() for values in data.known_values()]


def _over_labels(name: str, entry: Any, example: str) -> tuple[list[str], np.ndarray]:
    """The labels that may occur and their probabilities, from a label, a list of them, or probabilities by label."""
    if isinstance(entry, Mapping) and list(entry) == ["choices"] and isinstance(entry["choices"], list | tuple):
        entry = entry["choices"]
    if isinstance(entry, Mapping | pd.Series):
        pairs = list(entry.items())
    else:
        cells = list(entry) if isinstance(entry, list | tuple | np.ndarray) else [entry]
        pairs = [(cell, 1 / len(cells)) for cell in cells]
    usable = (isinstance(cell, str | numbers.Real) and is_number(chance) and chance >= 0 for cell, chance in pairs)
    if not pairs or not all(usable):
        raise SettingsError(
            f"The input {name!r} is labelled, so it needs a label, a list of equally likely ones, or probabilities "
            f"by label such as {{{example}: 0.7, ...}}, not {entry!r:.60}."
        )
    if len({label_key(cell) for cell, _ in pairs}) < len(pairs):
        raise SettingsError(f"The input {name!r} is given a label twice. Give probabilities by label instead.")
    if abs((total := sum(chance for _, chance in pairs)) - 1) > _ROUNDED:
        raise SettingsError(f"The probabilities of the labels of {name!r} add up to {total:g}, and must add up to 1.")
    possible = {label_text(cell): chance / total for cell, chance in pairs if chance}
    return list(possible), np.array(list(possible.values()))


def is_number(value: object) -> bool:
    """Whether a user's value is a finite number."""
    return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)


def _quantiles(name: str, entry: Any) -> Quantiles:
    if isinstance(entry, Mapping):
        return _from_mapping(name, dict(entry))
    if isinstance(entry, stats.rv_continuous | stats.rv_discrete) and entry.numargs:
        raise SettingsError(f"The distribution of {name!r} needs its parameters: {entry.name}({entry.shapes}).")
    if isinstance(getattr(entry, "dist", None), stats.rv_continuous):
        return partial(_interpolated, entry.ppf)
    if quantiles := getattr(entry, "ppf", None) or getattr(entry, "icdf", None):
        return quantiles
    raise SettingsError(f"The input {name!r} needs a number, or a distribution such as {_EXAMPLE}, not {entry!r:.60}.")


def _from_mapping(name: str, entry: dict[Any, Any]) -> Quantiles:
    family = _family(name, entry.pop("distribution", None))
    continuous = isinstance(family, stats.rv_continuous)
    shapes = family.shapes.split(", ") if family.shapes else []
    known = [*shapes, "loc", *(["scale", "lower", "upper"] if continuous else [])]
    for key, value in entry.items():
        if key not in known:
            raise SettingsError(f"The input {name!r}: {family.name} has no parameter {key!r}. It has {listed(known)}.")
        if not is_number(value):
            raise SettingsError(f"The input {name!r}: {key} must be a finite number, not {value!r:.40}.")
    if missing := [shape for shape in shapes if shape not in entry]:
        raise SettingsError(f"The input {name!r}: {family.name} also needs {listed(missing)}.")
    lower, upper = entry.pop("lower", -math.inf), entry.pop("upper", math.inf)
    if lower >= upper:
        raise SettingsError(
            f"The input {name!r}: lower ({lower:g}) must be below upper ({upper:g}). Swap them, or give one number."
        )
    if family.name == "uniform" and not entry:
        if math.isinf(upper - lower):
            raise SettingsError(f"The input {name!r}: uniform needs both lower and upper.")
        entry = {"loc": lower, "scale": upper - lower}
    frozen = family(**entry)
    if np.isnan(frozen.support()).any():
        remedy = "scale must be positive" if entry.get("scale", 1) <= 0 else f"see scipy.stats.{family.name}"
        raise SettingsError(f"The input {name!r}: {family.name} does not allow {entry}; {remedy}.")
    if not continuous:
        return frozen.ppf
    first, last = frozen.cdf([lower, upper])
    if not last - first > _EDGE:
        raise SettingsError(f"The input {name!r} almost never lies between {lower:g} and {upper:g}. Widen the bounds.")
    return partial(_interpolated, lambda unit: frozen.ppf(first + (last - first) * unit).clip(lower, upper))


def _family(name: str, word: object) -> Any:
    families = {k: v for k, v in vars(stats).items() if isinstance(v, stats.rv_continuous | stats.rv_discrete)}
    if not isinstance(word, str):
        raise SettingsError(f"The input {name!r} needs the name of a distribution, as in {_EXAMPLE}.")
    family = families.get(_ALIASES.get(word.lower(), word.lower()))
    if family is None:
        hint = did_you_mean(word, families)
        raise SettingsError(f"The input {name!r}: scipy.stats has no distribution {word!r}.{hint}")
    return family


def _interpolated(quantiles: Quantiles, unit: np.ndarray) -> np.ndarray:
    if len(unit) <= _KNOTS:
        return quantiles(unit)
    scores = special.ndtri(unit)
    knots = np.linspace(scores.min(), scores.max(), _KNOTS)
    return np.interp(scores, knots, quantiles(special.ndtr(knots)))
