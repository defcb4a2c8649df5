"""The results in a table that comes after the fit, and may have only some of the model's outputs."""

import pandas as pd

from mfgp_embed.data.curves import with_coordinates
from mfgp_embed.data.failed_runs import find_states, read_results
from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import matching
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table
from mfgp_embed.data.units import check_units
from mfgp_embed.errors import DataError, warn


def rows_with_results(table: Table, schema: Schema) -> tuple[Table, pd.DataFrame]:
    """The rows that have any output, and their values in the model's columns, with NaN for a gap."""
    check_units(table, schema.outputs, schema.units, "the model")
    table = with_coordinates(table, schema.curves)
    outputs, failed = read_results(table, schema.groups, find_states(table, [*schema.inputs, *schema.outputs]))
    if (empty := failed.all(axis=1).to_numpy()).all():
        raise DataError(
            f"{table.source} has no value of any of the model's outputs, which are {listed(list(schema.groups))}. "
            f"Its columns are {listed(table.names)}."
        )
    if empty.any():
        warn(f"Rows with no output are left out ({table.describe(empty)}).")
    used = {*map(table.find, [*schema.inputs, *schema.outputs, *schema.errors.values()])}
    for pattern in schema.curves:
        if others := [name for name in matching(pattern, table.names) if name not in used]:
            warn(f"{table.source}: {listed(others)} is left out, since the model's {pattern!r} has no such point.")
    return table.take(~empty), outputs.loc[~empty, list(schema.outputs)].reset_index(drop=True)
