"""The way from files to the checks in `data/`."""

import os
from collections.abc import Sequence
from typing import Any

import numpy as np

from mfgp_embed.data.error_columns import ErrorColumns, pair_errors
from mfgp_embed.data.from_tables import runs_from_tables
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.roles import Declared
from mfgp_embed.data.runs import CheckedRuns
from mfgp_embed.data.schema import HeldOut, Schema
from mfgp_embed.errors import DataError
from mfgp_embed.tables.reading import read_table

Path = str | os.PathLike[str]
Names = str | Sequence[str]


def read_runs(
    paths: Path | Sequence[Path],
    outputs: Names = (),
    *,
    curve: Names = (),
    input: Names = (),
    ignore: Names = (),
    categorical: Names = (),
    se: ErrorColumns = (),
    gradient: str | None = None,
    fidelity: str | None = None,
    fidelity_order: Sequence[Any] | None = None,
    failed_value: float | Sequence[float] = (),
    within_limits: bool = False,
    **table_format: Any,
) -> CheckedRuns:
    """Read and check tables with one row per run. The arguments have the meanings of the flags of `mfgp-embed check`.

    :param paths: one file, or several. Several files with no column of levels are one level each, cheapest first.
        A file with no output holds the inputs of the next one, row by row.
    :param input: by default, every column that is given no other role.
    :param within_limits: refuse, as early as possible, more runs, inputs or levels than a fit takes.
    :param table_format: `encoding`, `decimal`, `sheet` and `columns`, as for `read_table`.
    """
    paths = [paths] if isinstance(paths, str | os.PathLike) else paths
    outputs, curves, inputs, ignore, categorical = (
        [names] if isinstance(names, str) else list(names) for names in (outputs, curve, input, ignore, categorical)
    )
    if not paths or not (wanted := [*outputs, *curves]):
        raise DataError("At least one file and one output or curve are needed.")
    template = None if gradient is None else Template(gradient, outputs or curves)
    declared = Declared(outputs, curves, inputs, ignore, categorical, fidelity, pair_errors(se, wanted), template)
    codes = np.ravel(failed_value).astype(float).tolist()
    early = within_limits and not codes  # Failed runs do not count, and a code is known only once it is a number.
    tables = [read_table(path, wanted, of_runs=True, within_limits=early, **table_format) for path in paths]
    return runs_from_tables(tables, declared, fidelity_order, codes, within_limits)


def read_test_runs(
    path: Path, schema: Schema, fidelity: str | None = None, failed_value: Sequence[float] = (), **table_format: Any
) -> HeldOut:
    """Read the top-level runs of a table, to test a model that has these columns."""
    table = read_table(path, [*schema.needed(len(schema.levels) - 1), *schema.outputs], **table_format)
    return schema.read_held_out(table, fidelity, np.ravel(failed_value).tolist())
