"""The runs in one or more files, read here and checked in `data`."""

import os
from collections.abc import Sequence
from typing import Any

from mfgp_embed.data.blanks import Rules
from mfgp_embed.data.error_columns import ErrorColumns, pair_errors
from mfgp_embed.data.files import check_files
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.names import as_list
from mfgp_embed.data.results import read_held_out
from mfgp_embed.data.roles import Roles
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
    conditions: Rules | None = None,
    within_limits: bool = False,
    **options: Any,
) -> CheckedRuns:
    """Read and check tables with one row per run. The arguments have the meanings of the flags of `mfgp-embed check`.

    :param paths: one file, or several. Several files with no column of levels are one level each, cheapest first.
        A file with no output holds the inputs of the next one, row by row.
    :param input: by default, every column that is given no other role.
    :param conditions: such as `{"rib": {"kind": ["ribbed"]}}`, for inputs that only some runs have.
    :param within_limits: refuse, as early as possible, more runs, inputs or levels than a fit takes.
    :param options: `failed_value`, `encoding`, `decimal`, `sheet` and `columns`, as for `read_table`.
    """
    outputs, curves, ignored = as_list(outputs), as_list(curve), dict.fromkeys(as_list(ignore), "ignored")
    if not as_list(paths) or not (wanted := [*outputs, *curves]):
        raise DataError("At least one file and one output or curve are needed.")
    template, errors = None if gradient is None else Template(gradient, outputs or curves), pair_errors(se, wanted)
    tables = [read_table(p, wanted, open_vectors=True, within_limits=within_limits, **options) for p in as_list(paths)]
    roles = Roles(outputs, {own: [] for own in curves}, errors, fidelity, as_list(input), as_list(categorical), ignored)
    return check_files(tables, roles, template, fidelity_order, conditions, within_limits)


def read_test_runs(path: Path, schema: Schema, fidelity: str | None = None, **options: Any) -> HeldOut:
    """Read the top-level runs of a table, to test a model that has these columns. `options` are `read_table`'s."""
    table = read_table(path, [*schema.needed(len(schema.levels) - 1), *schema.outputs], **options)
    return read_held_out(table, schema, fidelity)
