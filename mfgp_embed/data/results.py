"""The results in a table. A run has none if its outputs are empty or a failure code, or if it did not finish."""

import re
from collections.abc import Collection, Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.curves import with_coordinates
from mfgp_embed.data.far_values import warn_of_far_values
from mfgp_embed.data.levels import index_column, read_levels
from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.schema import HeldOut, Schema
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn

_NAME_OF_STATES = re.compile(r"((trial|run|job)[ _]?)?(state|status)", re.IGNORECASE)
# The words of Optuna, Ax and batch systems, with the prefix that an enumeration is printed with.
_FINISHED = re.compile(r"(\w+\.)?(completed?|finished|done|ok|success(ful)?|succeeded|converged)", re.IGNORECASE)
_UNFINISHED = re.compile(
    r"(\w+\.)?(pruned|(early.?)?stopped|abandoned|aborted|cancell?ed|killed|fail(ed|ure)?|error|crashed|diverged|stale"
    r"|timeout|(un|in|not.?)(converged|finished|completed?)|running|waiting|pending|queued|candidate|staged)",
    re.IGNORECASE,
)


def find_states(table: Table, used: Collection[str]) -> list[str]:
    """The columns, other than `used`, that say whether each run finished."""
    named = [name for name in table.names if _NAME_OF_STATES.fullmatch(name) and name not in used]
    return [name for name in named if any(map(_FINISHED.fullmatch, table.text(name)))]


def read_results(
    table: Table, groups: Mapping[str, Sequence[str]], states: Sequence[str]
) -> tuple[pd.DataFrame, pd.DataFrame]:
    """The outputs of the rows that have any, and for all rows the mask of the groups that failed.

    :param groups: the columns of each scalar output and curve.
    :param states: the result of `find_states`.
    """
    outputs = table.results([name for columns in groups.values() for name in columns])
    for name in states:
        words = pd.Series(table.text(name), dtype=object)
        unfinished = (words.map(_UNFINISHED.fullmatch).notna() & outputs.notna().any(axis=1)).to_numpy()
        if unfinished.any():
            outputs[unfinished] = np.nan
            warn(
                f"The column {name!r} says {listed(words[unfinished].unique())} in {unfinished.sum():,} runs "
                f"({table.describe(unfinished)}), so their values are not taken for results. To use them, change "
                "their state."
            )
    failed = pd.DataFrame({name: outputs[list(own)].isna().all(axis=1) for name, own in groups.items()})
    return outputs[~failed.all(axis=1)].reset_index(drop=True), failed


def rows_with_results(table: Table, schema: Schema) -> tuple[Table, pd.DataFrame]:
    """The rows of a later table that have any of a model's outputs, and their values, with NaN for a gap."""
    table.check_units(schema.outputs, schema.units, "the model")
    spelt = with_coordinates(table, schema.curves)
    used = list(filter(None, map(spelt.find, [*schema.inputs, *schema.outputs, *schema.errors.values()])))
    for pattern in schema.curves:
        if others := sorted(set(matching(pattern, spelt.names)).difference(used)):
            warn(f"{table.source}: {listed(others)} is left out, since the model's {pattern!r} has no such point.")
    outputs, failed = read_results(spelt, schema.groups, find_states(spelt, used))
    if (empty := failed.all(axis=1).to_numpy()).all():
        raise DataError(
            f"{table.source} has no value of any of the model's outputs, which are {listed(list(schema.groups))}. "
            f"Its columns are {listed(table.names)}."
        )
    if empty.any():
        warn(f"Rows with no output are left out: {empty.sum():,} of {len(empty):,} ({table.describe(empty)}).")
    return table.take(~empty), outputs[list(schema.outputs)]


def read_held_out(table: Table, schema: Schema, fidelity: str | None) -> HeldOut:
    """A table's top-level runs. Without a column of levels, all are. It may lack some points of a curve."""
    top, used = len(schema.levels) - 1, map(table.find, [*schema.inputs, *schema.outputs])
    if (column := table.find(fidelity or "fidelity")) and column not in used and len(table):
        levels = schema.levels if fidelity or top else read_levels(table, column)[0]
        table = table.take(index_column(table, column, levels) == len(levels) - 1)
    if not len(table):
        raise DataError(f"{table.source} has no top-level run to test against.")
    table.check_units(schema.outputs, schema.units, "the model")
    table.require(schema.scalars)
    table, outputs = rows_with_results(table, schema)
    for name in (name for name, columns in schema.groups.items() if outputs[columns].isna().all(axis=None)):
        raise DataError(f"{table.source} has no top-level run with a value of {name!r} to test against.")
    warn_of_far_values(table, outputs, schema.groups, np.zeros(len(table), dtype=int))
    return HeldOut(schema.read(table, top), outputs, schema.read_errors(table, outputs.notna()))
