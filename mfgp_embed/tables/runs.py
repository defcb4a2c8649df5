"""The way from files to the checks in `data/`."""

import os
from collections.abc import Sequence
from typing import Any

from mfgp_embed.data.error_columns import ErrorColumns, pair_errors
from mfgp_embed.data.from_tables import runs_from_tables
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.names import as_list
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
    files, outputs, curves = as_list(paths), as_list(outputs), as_list(curve)
    if not files or not (wanted := [*outputs, *curves]):
        raise DataError("At least one file and one output or curve are needed.")
    template = None if gradient is None else Template(gradient, outputs or curves)
    errors = pair_errors(se, wanted)
    declared = Declared(
        outputs, curves, as_list(input), as_list(ignore), as_list(categorical), fidelity, errors, template
    )
    options: dict[str, Any] = table_format | {"failed_value": failed_value, "within_limits": within_limits}
    tables = [read_table(path, wanted, open_vectors=True, **options) for path in files]
    return runs_from_tables(tables, declared, fidelity_order, within_limits)


def read_test_runs(path: Path, schema: Schema, fidelity: str | None = None, **options: Any) -> HeldOut:
    """Read the top-level runs of a table, to test a model that has these columns. `options` are `read_table`'s."""
    table = read_table(path, [*schema.needed(len(schema.levels) - 1), *schema.outputs], **options)
    return schema.read_held_out(table, fidelity)
