"""Inputs that scatter together: their marginals, joined by a Gaussian copula, as a map from standard normal space."""

import warnings
from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field, replace
from functools import cached_property
from itertools import product
from typing import Any

import numpy as np
import pandas as pd
from scipy import stats
from scipy.special import ndtri

from mfgp_embed.data.names import find, listed
from mfgp_embed.data.patterns import is_pattern, matching
from mfgp_embed.data.table import Table
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.uncertain.marginals import Discrete, Marginal
from mfgp_embed.uncertain.reading import EXAMPLE, is_number, read_marginal

SAMPLES = "samples"
"""The key of a table of joint samples of some inputs, and the name of the coordinate that picks its row."""

_EDGE = 2.0**-32  # A Sobol' point can be exactly 0, whose score is infinite.
_LEAST_EIGENVALUE = 1e-9


@dataclass(frozen=True, eq=False)
class UncertainInputs:
    """d inputs that scatter, and others that are fixed at a number or a label.

    A point `u` of standard normal space has d independent coordinates, in the order of `names`.

    :param correlations: rank correlations, by pair of names.
    :param samples: equally likely rows of some further inputs, such as a calibration's draws.
    """

    marginals: dict[str, Marginal]
    fixed: dict[str, Any] = field(default_factory=dict)
    correlations: dict[tuple[str, str], float] = field(default_factory=dict)
    samples: pd.DataFrame | None = None

    @property
    def names(self) -> list[str]:
        """The inputs that scatter."""
        return list(self.marginals)

    @property
    def labels(self) -> dict[str, list[str]]:
        """Those that each labelled input among them can take."""
        return {name: own.labels for name, own in self.marginals.items() if isinstance(own, Discrete) and own.labels}

    @cached_property
    def correlation(self) -> np.ndarray:
        """`(d, d)` the correlation matrix of the inputs' normal scores."""
        matrix = np.eye(len(self.marginals))
        for pair, rank in self.correlations.items():
            i, j = map(self.names.index, pair)
            matrix[i, j] = matrix[j, i] = 2 * np.sin(np.pi * rank / 6)
        return matrix

    @cached_property
    def root(self) -> np.ndarray:
        """The scores are `u @ root`. It is the symmetric root, so each coordinate is most like its own input."""
        variances, axes = np.linalg.eigh(self.correlation)
        return axes * np.sqrt(variances) @ axes.T

    def values(self, u: np.ndarray) -> np.ndarray:
        """`(m, d)` the inputs that scatter at `(m, d)` points, with each label as its position in `labels`."""
        scores = (self.root @ u.T) if self.correlations else np.ascontiguousarray(u.T)
        columns = [own.from_normal(each) for own, each in zip(self.marginals.values(), scores, strict=True)]
        return np.array(columns, float).reshape(scores.shape).T

    def columns(self, u: np.ndarray) -> dict[str, Any]:
        """The same by name, with the columns of `samples` in place of its row."""
        columns = dict(zip(self.names, self.values(u).T, strict=True))
        if self.samples is not None:
            rows = columns.pop(SAMPLES).astype(int)
            columns |= {name: self.samples[name].to_numpy()[rows] for name in self.samples}
        return columns

    def from_normal(self, u: np.ndarray) -> pd.DataFrame:
        """All the inputs at `(m, d)` points, as a user would give them."""
        columns = self.columns(u)
        columns |= {name: np.array(own, object)[columns[name].astype(int)] for name, own in self.labels.items()}
        return pd.DataFrame(columns | self.fixed, range(len(u)))

    def at(self, design: Mapping[str, Any], scatter: Mapping[str, float] | None = None) -> "UncertainInputs":
        """These inputs and a design's. One that has a standard deviation in `scatter` is normal about its value."""
        made = {name: read_marginal(name, stats.norm(design[name], sd)) for name, sd in (scatter or {}).items()}
        fixed = {name: value for name, value in {**self.fixed, **design}.items() if name not in made}
        rest = self.without(design)
        return replace(rest, marginals=rest.marginals | made, fixed=fixed)

    def without(self, names: Collection[str]) -> "UncertainInputs":
        """The marginal distribution of the other inputs that scatter."""
        marginals = {name: own for name, own in self.marginals.items() if name not in names}
        correlations = {pair: rank for pair, rank in self.correlations.items() if marginals.keys() >= set(pair)}
        return replace(self, marginals=marginals, correlations=correlations)

    def summary(self) -> pd.DataFrame:
        """By input that scatters, its `distribution`, `mean`, `sd` and range from `lower` to `upper`, as understood."""
        rows: dict[str, tuple[Any, ...]]
        rows = {name: (own.kind, *own.moments, own.lower, own.upper) for name, own in self.marginals.items()}
        if self.samples is not None:
            kind = rows.pop(SAMPLES)[0]
            rows |= {str(name): (kind, *own.agg(["mean", "std", "min", "max"])) for name, own in self.samples.items()}
        columns = ["distribution", "mean", "sd", "lower", "upper"]
        return pd.DataFrame(list(rows.values()), pd.Index(list(rows), name="input"), columns)


def normal_points(count: int, dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """`(count, dimension)` scrambled Sobol' points of standard normal space."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Any count is better than random points.
        return ndtri(stats.qmc.Sobol(dimension, rng=seed).random(count).clip(_EDGE, 1 - _EDGE))


def read_inputs(
    entries: Mapping[Any, Any], names: Sequence[str] | None = None, labelled: Collection[str] = ()
) -> UncertainInputs:
    """Read a mapping from each input to its value or distribution.

    It may also have the key `correlations`, and the key `samples` with a table in which some inputs scatter together.
    A pattern such as `t_*` stands for all the inputs that match it and have no entry of their own.

    :param names: the inputs that may be given, in the order in which the result has them; by default, the keys.
    :param labelled: those of them that take labels.
    """
    if not isinstance(entries, Mapping):
        raise SettingsError(f"The inputs must be given by name, such as {names[0] if names else 'load'}: {EXAMPLE}.")
    names = [str(key) for key in entries if key != "correlations"] if names is None else names
    given, by_pattern, extras = dict[str, Any](), dict[str, Any](), {}
    for key, entry in entries.items():
        if str(key).lower() in ("correlations", SAMPLES) and key not in names:
            extras[key.lower()] = entry
            continue
        kind = by_pattern if is_pattern(str(key)) and key not in names else given
        for name in inputs_named(key, names):
            if name in kind:
                raise SettingsError(f"The input {name!r} is given twice. Remove one.")
            kind[name] = entry
    given = by_pattern | given
    marginals, fixed = {}, dict[str, Any]()
    for name in filter(given.__contains__, names):
        if is_number(given[name]) and name not in labelled:
            fixed[name] = float(given[name])
        elif isinstance(own := read_marginal(name, given[name], name in labelled), Discrete) and len(own.values) == 1:
            fixed[name] = (own.labels or own.values)[0]
        else:
            marginals[name] = own
    inputs = UncertainInputs(marginals, fixed)
    if extras.get("correlations") is not None:
        inputs = _correlated(inputs, extras["correlations"], names)
    return _sampled(inputs, extras[SAMPLES], [n for n in names if n not in labelled]) if SAMPLES in extras else inputs


def _sampled(inputs: UncertainInputs, table: Any, names: list[str]) -> UncertainInputs:
    if isinstance(table, pd.DataFrame):
        table = Table(table.rename(columns=str).reset_index(drop=True), SAMPLES)
    if not isinstance(table, Table) or not len(table) or not (own := list(filter(table.find, names))):
        raise SettingsError(f"samples must be a table with rows, and with a column for some of {listed(names)}.")
    if twice := [name for name in own if name in inputs.marginals or name in inputs.fixed]:
        raise SettingsError(f"The input {listed(twice)} is given by itself, and in samples too. Remove one.")
    row = Discrete(f"{len(table):,} samples", np.arange(len(table)), np.ones(len(table)))
    return replace(inputs, marginals=inputs.marginals | {SAMPLES: row}, samples=table.numbers(own))


def inputs_named(key: object, names: Sequence[str]) -> list[str]:
    """Those of `names` that a user's name or pattern means."""
    if is_pattern(word := str(key)) and word not in names:
        if not (found := matching(word, names)):
            raise SettingsError(f"No input matches {word!r}. The inputs are {listed(names)}.")
        return found
    if (name := find(str(key), names, "The model")) is None:
        raise SettingsError(f"Unknown input {key!r}.{did_you_mean(key, names) or f' The inputs are {listed(names)}.'}")
    return [name]


def _correlated(inputs: UncertainInputs, triples: Any, names: Sequence[str]) -> UncertainInputs:
    ranks, numeric = dict[tuple[str, str], float](), inputs.marginals.keys() - inputs.labels
    for triple in triples if isinstance(triples, list | tuple) else [triples]:
        if not isinstance(triple, list | tuple) or len(triple) != 3 or not is_number(triple[2]):
            raise SettingsError(f"correlations must be a list such as [[load, E, 0.3]], and has {triple!r:.60}.")
        pairs = [sorted(pair) for pair in product(*(inputs_named(key, names) for key in triple[:2]))]
        for first, second in [pair for pair in pairs if len(set(pair)) == 2] or pairs:
            where = f"The correlation of {first!r} and {second!r}"
            for name in {first, second} - numeric:
                raise SettingsError(f"{where} needs two numeric inputs that scatter, and {name!r} is not one.")
            if first == second or ranks.setdefault((first, second), triple[2]) != triple[2]:
                raise SettingsError(f"{where} must be given once, and for two different inputs.")
            if not abs(triple[2]) < 1:
                raise SettingsError(f"{where} must lie strictly between -1 and 1, not {triple[2]:g}.")
    inputs = replace(inputs, correlations={pair: float(rank) for pair, rank in ranks.items() if rank})
    variances, axes = np.linalg.eigh(inputs.correlation)
    if ranks and variances[0] < _LEAST_EIGENVALUE:
        involved = [name for name, weight in zip(inputs.names, axes[:, 0], strict=True) if abs(weight) > 0.01]
        raise SettingsError(
            f"The correlations of {listed(involved)} contradict each other. A pair that is not given counts as 0."
        )
    return inputs
