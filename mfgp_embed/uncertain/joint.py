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

from mfgp_embed.data.names import find, fold, listed
from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.data.patterns import is_pattern, matching
from mfgp_embed.data.suspicions import warn_of_summary
from mfgp_embed.data.table import Table, as_table
from mfgp_embed.errors import DataError, SettingsError, did_you_mean, warn
from mfgp_embed.uncertain.marginals import Marginal, discrete
from mfgp_embed.uncertain.reading import EXAMPLE, ROUNDED, read_marginal

SAMPLES = "samples"
"""The key of a table of joint samples of some inputs, and the name of the coordinate that picks its row."""

_EDGE = 2.0**-32  # A Sobol' point can be exactly 0, whose score is infinite.
_LEAST_EIGENVALUE = 1e-9
_WEIGHTS = ("weight", "weights", "probability")


@dataclass(frozen=True, eq=False)
class UncertainInputs:
    """d inputs that scatter, and others that are fixed at a number or a label.

    A point `u` of standard normal space has d independent coordinates, in the order of `names`.

    :param correlations: rank correlations, by pair of names.
    :param samples: rows of some further inputs, such as a calibration's draws, indexed by their probabilities.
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
        return {name: own.labels for name, own in self.marginals.items() if own.labels}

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
        each = dict(self.marginals)
        if self.samples is not None:
            kind, chances = each.pop(SAMPLES).kind, self.samples.index.to_numpy()
            each |= {str(name): discrete(kind, own.to_numpy(), chances) for name, own in self.samples.items()}
        rows = [(own.kind, *own.summary) for own in each.values()]
        return pd.DataFrame(rows, pd.Index(list(each), name="input"), ["distribution", "mean", "sd", "lower", "upper"])


def normal_points(count: int, dimension: int, seed: int | np.random.Generator) -> np.ndarray:
    """`(count, dimension)` scrambled Sobol' points of standard normal space."""
    with warnings.catch_warnings(action="ignore", category=UserWarning):  # Any count is better than random points.
        return ndtri(stats.qmc.Sobol(dimension, rng=seed).random(count).clip(_EDGE, 1 - _EDGE))


def read_inputs(
    entries: Mapping[Any, Any], names: Sequence[str] = (), labelled: Collection[str] = ()
) -> UncertainInputs:
    """Read a mapping from each input to its value or distribution.

    It may also have the key `correlations`, and the key `samples` with a table in which some inputs scatter together.

    :param names: the inputs that may be given, in the order in which the result has them; by default, the keys.
    :param labelled: those of them that take labels.
    """
    names = names or [key for key in entries if key != "correlations"]
    given, marginals, fixed = by_input(entries, names), {}, dict[str, Any]()
    for name in [name for name in names if name in given]:
        if is_finite_number(entry := given.pop(name)) and name not in labelled:
            fixed[name] = float(entry)
        elif len((own := read_marginal(name, entry, name in labelled)).values) == 1:
            fixed[name] = (own.labels or own.values)[0]
        else:
            marginals[name] = own
    inputs = _correlated(UncertainInputs(marginals, fixed), given.get("correlations") or [], names)
    numeric = [name for name in names if name not in labelled]
    return _sampled(inputs, as_table(given[SAMPLES], SAMPLES), numeric) if SAMPLES in given else inputs


def by_input(entries: Mapping[Any, Any], names: Sequence[str]) -> dict[str, Any]:
    """The entries under the inputs' own names. A name counts before a pattern such as `t_*`, and both before `None`."""
    if not isinstance(entries, Mapping):
        raise SettingsError(f"The inputs must be given by name, such as {names[0]}: {EXAMPLE}.")
    ranked: dict[tuple[bool, bool, str], Any] = {}
    for key, entry in entries.items():
        is_further = str(key).lower() in ("correlations", SAMPLES) and key not in names
        for name in [key.lower()] if is_further else inputs_named(key, names):
            if (rank := (entry is not None, key in names or not is_pattern(str(key)), name)) in ranked and rank[0]:
                raise SettingsError(f"The input {name!r} is given twice. Remove one.")
            ranked[rank] = entry
    return {rank[-1]: ranked[rank] for rank in sorted(ranked)}


def inputs_named(key: object, names: Sequence[str]) -> list[str]:
    """Those of `names` that a user's name or pattern means."""
    if is_pattern(word := str(key)) and word not in names:
        if not (found := matching(word, names)):
            raise SettingsError(f"No input matches {word!r}. The inputs are {listed(names)}.")
        return found
    if (name := find(word, names, "The model")) is None:
        raise SettingsError(f"Unknown input {key!r}.{did_you_mean(key, names) or f' The inputs are {listed(names)}.'}")
    return [name]


def row_weights(table: Table, known: Sequence[str], weights: Any = None) -> np.ndarray:
    """The probabilities of a table's rows, from a user's `weights` or the name of their column.

    Without those, a column holds weights if it is called so and sums to 1, as a part's own weight does not.

    :param known: the columns that have another use. Any others draw a warning.
    """
    used = set(map(table.find, known))
    for name in (name for name in table.names if weights is None and name not in used and fold(name) in _WEIGHTS):
        weights = name if abs(table.results([name])[name].sum() - 1) <= ROUNDED else None
    if isinstance(weights, str):
        used, weights = used | {table.find(weights)}, table.numbers([weights])
    if table.headed and (unused := [name for name in table.names if name and name not in used]):
        advice = " If one holds weights, call it 'weight' and scale it to a sum of 1." * (weights is None)
        warn(f"{table.source} has columns that are not used: {listed(unused)}.{advice}")
    values = pd.to_numeric(np.ravel([1] * len(table) if weights is None else weights), errors="coerce").astype(float)
    if len(values) != len(table):
        raise DataError(f"weights must name a column, or have a number for each of the {len(table):,} samples.")
    for row in np.flatnonzero(~np.isfinite(values) | (values < 0))[:1]:
        raise DataError(f"Weights must be finite and not negative, and that of sample {row + 1} is {values[row]:g}.")
    if (count := np.count_nonzero(values)) < 2:
        raise DataError(f"A table of samples needs at least 2 rows to scatter, and this one has {count} that count.")
    warn_of_summary(table)
    return values / values.sum()


def _sampled(inputs: UncertainInputs, table: Table, names: list[str]) -> UncertainInputs:
    if not (own := list(filter(table.find, names))):
        raise SettingsError(f"samples must be a table with a column for some of {listed(names)}.")
    if twice := [name for name in own if name in inputs.marginals or name in inputs.fixed]:
        raise SettingsError(f"The input {listed(twice)} is given by itself, and in samples too. Remove one.")
    row = discrete(f"{len(table):,} samples", np.arange(len(table)), chances := row_weights(table, own))
    return replace(inputs, marginals=inputs.marginals | {SAMPLES: row}, samples=table.numbers(own).set_index(chances))


def _correlated(inputs: UncertainInputs, triples: Any, names: Sequence[str]) -> UncertainInputs:
    ranks, numeric = dict[tuple[str, str], float](), inputs.marginals.keys() - inputs.labels
    for triple in triples if isinstance(triples, list | tuple) else [triples]:
        if not isinstance(triple, list | tuple) or len(triple) != 3 or not is_finite_number(triple[2]):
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
