"""The one check of a fit's runs. `arrays.py` leads to it from Python, and `files.py` from files."""

from collections.abc import Sequence
from dataclasses import dataclass, replace
from itertools import pairwise
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.blanks import Rules, apply_rules, explain_blanks
from mfgp_embed.data.categories import HOW_TO_DECLARE, distinct_labels, encode, holds_labels, read_inputs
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
    """Runs that are ready for `model.fit(runs)`. The fields from `fidelity` on describe their files."""

    schema: Schema
    inputs: pd.DataFrame  # (n, D) numbers or labels, with NaN for an input that a run does not have
    outputs: pd.DataFrame  # (n, m), with NaN where a run failed
    index: np.ndarray  # (n,) the level of each run, from 0 for the cheapest
    y_se: pd.DataFrame | None = None  # (n, m), with NaN for an unknown one
    gradients: np.ndarray | None = None  # (n, scalars, D), with NaN for an unknown one
    named: bool = True  # whether the inputs' names are the user's own
    flat: bool = False  # whether y came as (n,)
    fidelity: str | None = None  # the column that gave the levels, if one did
    places: Sequence[Place] = ()  # the file and row of each run
    failed: Sequence[FailedRun] = ()  # Those that lack all outputs are not among the n.
    lost: Sequence[Table] = ()  # each table's rows that lack all outputs
    dropped: Sequence[tuple[str, str]] = ()  # the columns that are not used, each with the reason
    doubts: Sequence[dict[str, str]] = ()  # the inputs that look like standard errors or gradients
    notes: Sequence[str] = ()  # how each file was read

    @property
    def levels(self) -> list[Label]:
        """The user's label for each level."""
        return list(self.schema.levels)

    @property
    def extras(self) -> dict[str, Any]:
        """The keyword arguments of `MultiFidelityGP.fit` that go with `inputs`, `outputs` and `index`."""
        lists = {"categorical": list(self.schema.categories) or None, "curves": list(self.schema.curves) or None}
        extras = lists | {"y_se": self.y_se, "gradients": self.gradients}
        return {key: value for key, value in extras.items() if value is not None}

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
    table: Table, schema: Schema, outputs: pd.DataFrame, index: np.ndarray, rules: Rules | None = None
) -> CheckedRuns:
    """Read the inputs from a table, and check them with the outputs and levels of its rows.

    :param schema: what is declared. The labels, the inputs that may be blank and the units are found here.
    """
    labelled = [name for name in schema.inputs if name in schema.categories or holds_labels(table, name)]
    inputs, categories = read_inputs(table, schema.inputs, labelled, f"Correct it. {HOW_TO_DECLARE}"), {}
    stated = apply_rules(table, inputs, rules or {})
    for name in labelled:
        cells = inputs[name].dropna()
        labels = categories[name] = distinct_labels(cells)
        inputs[name] = pd.Series([labels[int(code)] for code in encode(cells, labels)], cells.index, dtype=object)
        warn_of_misspelt_labels(table, inputs[name])
    lacking, conditions = explain_blanks(table, inputs, categories, index, schema.levels, stated)
    check_grids(table, outputs, schema.curves, index)
    warn_of_far_values(table, outputs, schema.groups, index)
    units = {name: unit for name, unit in table.units.items() if name in inputs or name in outputs}
    schema = replace(schema, categories=categories, lacking=lacking, conditions=conditions, units=units)
    return CheckedRuns(schema, inputs, outputs, index)
