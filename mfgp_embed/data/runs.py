"""The one check of a fit's runs. `arrays.py` leads to it from Python, and `tables.read_runs` from files."""

from collections.abc import Collection, Mapping, Sequence
from dataclasses import dataclass, field
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Condition, Rules, apply_rules, explain_blanks
from mfgp_embed.data.categories import HOW_TO_DECLARE, distinct_labels, encode, holds_labels, read_columns
from mfgp_embed.data.curves import check_grids
from mfgp_embed.data.far_values import warn_of_far_values
from mfgp_embed.data.levels import Label
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.suspicions import warn_of_misspelt_labels
from mfgp_embed.data.table import Place, Table


class FailedRun(NamedTuple):
    """A row that lacks some outputs, with the position of its file among those read. A curve is one output."""

    file: int
    row: int
    outputs: list[str]


@dataclass(frozen=True, eq=False)
class CheckedRuns:
    """Runs that are ready for `model.fit(runs)`. The fields from `fidelity` on describe their files.

    :param inputs: `(n, D)` numbers or labels, with NaN for an input that a run does not have.
    :param outputs: `(n, m)`, with NaN where a run failed.
    :param index: `(n,)`, the level of each run, from 0 for the cheapest.
    :param levels: the user's label for each level.
    :param categories: the labels of each labelled input.
    :param lacking: for a level's index, the inputs that it lacks.
    :param curves: the columns of each curve's pattern.
    :param conditions: when each conditional input is absent.
    :param units: those that are stated beside the names.
    :param y_se: `(n, m)` standard errors, with NaN for an unknown one.
    :param gradients: `(n, s, D)` for the s scalar outputs, with NaN for an unknown one.
    :param named: whether the inputs' names are the user's own.
    :param flat: whether y came as `(n,)`.
    :param fidelity: the column that gave the levels, if one did.
    :param error_columns: for a column of outputs, that of its standard errors.
    :param places: the file and row of each run.
    :param failed: the rows that lack an output. Those that lack all are not among the n.
    :param lost: for each table, the rows that lack all outputs.
    :param dropped: the columns that are not used, each with the reason.
    :param doubts: the inputs that look like standard errors or gradients.
    :param notes: how each file was read.
    """

    inputs: pd.DataFrame
    outputs: pd.DataFrame
    index: np.ndarray
    levels: list[Label]
    categories: dict[str, list[str]]
    lacking: dict[int, list[str]]
    curves: dict[str, list[str]]
    conditions: dict[str, Condition]
    units: dict[str, str]
    y_se: pd.DataFrame | None = None
    gradients: np.ndarray | None = None
    named: bool = True
    flat: bool = False
    fidelity: str | None = None
    error_columns: Mapping[str, str] = field(default_factory=dict)
    places: Sequence[Place] = ()
    failed: Sequence[FailedRun] = ()
    lost: Sequence[Table] = ()
    dropped: Sequence[tuple[str, str]] = ()
    doubts: Sequence[dict[str, str]] = ()
    notes: Sequence[tuple[str, ...]] = ()

    @property
    def extras(self) -> dict[str, Any]:
        """The keyword arguments of `MultiFidelityGP.fit` that go with `inputs`, `outputs` and `index`."""
        lists = {"categorical": list(self.categories) or None, "curves": list(self.curves) or None}
        extras = lists | {"y_se": self.y_se, "gradients": self.gradients}
        return {key: value for key, value in extras.items() if value is not None}

    @property
    def schema(self) -> Schema:
        """The columns of a model of these runs."""
        kinds = self.categories, self.lacking, self.curves, self.conditions, self.units, self.error_columns
        return Schema(list(self.inputs), list(self.outputs), self.levels, *kinds)

    def count_runs(self) -> list[int]:
        """How many runs each level has, cheapest first."""
        return np.bincount(self.index, minlength=len(self.levels)).tolist()

    def count_shared(self) -> list[int]:
        """For each level but the cheapest, how many runs are also one level down, in the inputs that both have."""
        counts = []
        for pair in pairwise(self.inputs[self.index == level] for level in range(len(self.levels))):
            both = pair[0].notna().any() & pair[1].notna().any()
            below, above = (map(tuple, own.loc[:, both].to_numpy(object, na_value=None).tolist()) for own in pair)
            counts.append(sum(map(set(below).__contains__, above)))
        return counts


def check_runs(
    table: Table,
    names: Sequence[str],
    categorical: Collection[str],
    outputs: pd.DataFrame,
    curves: dict[str, list[str]],
    levels: list[Label],
    index: np.ndarray,
    rules: Rules | None = None,
) -> CheckedRuns:
    """Read the inputs `names` from a table, and check them with the outputs and levels of its rows."""
    labelled = [name for name in names if name in categorical or holds_labels(table, name)]
    inputs, categories = read_columns(table, names, labelled, names, f"Correct it. {HOW_TO_DECLARE}"), {}
    stated = apply_rules(table, inputs, rules or {})
    for name in labelled:
        cells = inputs[name].dropna()
        labels = categories[name] = distinct_labels(cells)
        inputs[name] = pd.Series([labels[int(code)] for code in encode(cells, labels)], cells.index, dtype=object)
        warn_of_misspelt_labels(table, inputs[name])
    lacking, conditions = explain_blanks(table, inputs, categories, index, levels, stated)
    check_grids(table, outputs, curves, index)
    units = {name: unit for name, unit in table.units.items() if name in inputs or name in outputs}
    runs = CheckedRuns(inputs, outputs, index, levels, categories, lacking, curves, conditions, units)
    warn_of_far_values(table, outputs, runs.schema.groups, index)
    return runs
