"""From a file of any supported format to a `Table`."""

import os
import re
from collections.abc import Sequence
from dataclasses import replace
from functools import partial

import numpy as np
import pandas as pd

from mfgp_embed.data.limits import check_limit
from mfgp_embed.data.notation import DecimalMark, failure_codes
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, MfgpError
from mfgp_embed.tables.body import table_of_records
from mfgp_embed.tables.compound_cells import split_vectors
from mfgp_embed.tables.content import decode, read_bytes
from mfgp_embed.tables.decimals import with_plain_numbers
from mfgp_embed.tables.matlab import read_matlab
from mfgp_embed.tables.named_arrays import read_numpy, read_parquet, table_of_arrays
from mfgp_embed.tables.records import split_lines
from mfgp_embed.tables.separators import SEPARATORS, find_separator
from mfgp_embed.tables.tecplot import is_tecplot, tecplot_records
from mfgp_embed.tables.workbook import read_sheet

_DECLARATION = re.compile(r'^"?sep=([\t;,|])"?[\t;,|]*(?=\n)', re.IGNORECASE)  # Excel's way to name the separator


def read_table(
    path: str | os.PathLike[str],
    expect: Sequence[str] = (),
    *,
    encoding: str | None = None,
    decimal: DecimalMark | None = None,
    sheet: str | None = None,
    columns: Sequence[str] | None = None,
    failed_value: float | Sequence[float] = (),
    open_vectors: bool = False,
    within_limits: bool = False,
) -> Table:
    """Read a table from text, xlsx, NumPy, MATLAB or Parquet. The content decides which, not the file's name.

    :param expect: names that the table should have. They help to find its header and its sheet.
    :param encoding: that of text with no byte-order mark; by default, detected.
    :param decimal: the decimal mark; by default, whichever the numbers show.
    :param sheet: the sheet of a workbook; by default, the only one that holds such a table.
    :param columns: the columns' names, in order, if the table has no header.
    :param failed_value: the numbers that stand for a failure among results.
    :param open_vectors: split vectors into their components even if all of `expect` are found without that.
    :param within_limits: stop as soon as more rows have a value of `expect` than a fit takes.
    """
    source, separator, given = os.fspath(path), None, list(columns or ())
    content, codes = read_bytes(source), failure_codes(failed_value)
    assemble = partial(table_of_records, source, expect, given, codes if within_limits else None)
    if form := _binary_form(content):
        try:
            if form == "a workbook":
                sheet, records = read_sheet(content, source, sheet, expect)
                table, form = assemble(records), f"a workbook, with the table in the sheet {sheet!r}"
            elif form == "a Parquet file":
                table = read_parquet(content, source)
            else:
                arrays, units = read_matlab(source) if form == "a MATLAB file" else (read_numpy(content, source), {})
                table = replace(table_of_arrays(arrays, source, expect, given), units=units)
        except (MfgpError, Warning):
            raise
        except Exception as error:  # The libraries raise a dozen kinds of error for a damaged file.
            raise DataError(f"{source} is damaged, or is not {form} ({error!s:.80}).") from None
    else:
        text, encoding = decode(content, source, encoding)
        check_limit(source, text.count("\n"), "lines")
        lines = _DECLARATION.sub("", text).split("\n")
        check_limit(source, max(map(len, lines)), "characters in a line")
        if is_tecplot(text):
            table, form = assemble(tecplot_records(text, source)), f"Tecplot text in {encoding}"
        else:
            declared = _DECLARATION.match(text)
            separator = declared[1] if declared else find_separator(lines, source, expect, decimal)
            table = assemble(split_lines(lines, separator, source), separator)
            form = f"text in {encoding}, separated by {SEPARATORS[separator]}"
    check_limit(source, len(table.names), "columns")
    if open_vectors or not expect or not all(map(table.find, expect)):
        table = split_vectors(table)
    index = pd.MultiIndex.from_product([[source], table.rows], names=["file", "row"])
    cells = with_plain_numbers(table.cells, decimal, separator).set_axis(index)
    return replace(table, cells=cells, codes=codes, note=f"It is {form}. {table.note}".strip())


def _binary_form(content: bytes) -> str | None:
    if content.startswith(np.lib.format.MAGIC_PREFIX) or (content.startswith(b"PK\3\4") and b".npy" in content[-300:]):
        return "a NumPy file"
    if content.startswith((b"PK\3\4", b"\xd0\xcf\x11\xe0")):
        return "a workbook"
    if content.startswith(b"MATLAB ") and content[124:128] in (b"\0\1IM", b"\1\0MI", b"\0\2IM"):
        return "a MATLAB file"
    is_parquet = content.startswith(b"PAR1\x15") or (content.startswith(b"PAR1") and content.endswith(b"\0PAR1"))
    return "a Parquet file" if is_parquet else None
