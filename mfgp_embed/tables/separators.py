"""Whether commas, semicolons, tabs, bars or runs of spaces part a text's cells."""

import re
from collections.abc import Sequence
from contextlib import suppress
from statistics import mode

from mfgp_embed.data.names import clean
from mfgp_embed.data.notation import DecimalMark, is_number
from mfgp_embed.data.patterns import expected
from mfgp_embed.errors import DataError
from mfgp_embed.tables.compound_cells import components, field_ends, separate
from mfgp_embed.tables.header_line import is_whole
from mfgp_embed.tables.records import Record, first_rows, split_lines

SEPARATORS = {"\t": "tabs", ";": "semicolons", "|": "bars", ",": "commas", " ": "spaces"}
_SNIFFED_ROWS, _SNIFFED_CELLS = 20, 50  # enough to tell separators apart, and quick on wide tables


def find_separator(lines: Sequence[str], source: str, expect: Sequence[str], decimal: DecimalMark | None) -> str:
    """The separator of a table whose header should have the names `expect`."""
    heads: dict[str, list[Record]] = {separator: [] for separator in SEPARATORS}
    for separator, head in heads.items():
        with suppress(DataError):  # It is raised again if this separator wins.
            head.extend(first_rows(split_lines(lines, separator, source)))
    best = max(SEPARATORS, key=lambda separator: _merit(heads[separator], separator, expect))
    return ";" if best == "," and decimal != "." and _is_one_column(heads[best], source, decimal) else best


def _merit(head: list[Record], separator: str, expect: Sequence[str]) -> tuple[float, ...]:
    """How well `separator` explains the first rows: the signs that it is the right one, the surest first."""
    last, ends = [record for record in head if not record.comment], field_ends(head)
    last = last[-min(len(last) // 3 + 1, _SNIFFED_ROWS) :]  # Titles are at the top, and say nothing of the separator.
    rows = [separate(record, ends) if separator == " " else record.cells for record in reversed(last)] or [[]]
    cells, width = [cell.strip() for row in rows for cell in row[:_SNIFFED_CELLS]], mode(map(len, rows))
    is_even = 2 * sum(len(row) == width for row in rows) > len(rows)
    unsplit = sum(map(len, filter(_is_unsplit, cells))) / (sum(map(len, cells)) or 1)
    alike = [list(map(clean, record.cells)) for record in head if is_even and len(record.cells) == width]
    has_header = any(all(is_whole(cell) and not is_number(cell) for cell in row[:_SNIFFED_CELLS]) for row in alike)
    return (
        is_even and width > 1 and not unsplit and separator not in ", ",  # These two also occur within cells.
        any(expected(row, expect) for row in alike) and not unsplit,
        is_even and width > 1,  # Any text fits in one column.
        -unsplit,
        (has_header and width > 1) * (1 if separator == " " else 2),
        sum(map(is_number, cells)),
        width,
    )


def _is_one_column(head: list[Record], source: str, decimal: DecimalMark | None) -> bool:
    """Whether rows such as `1,5` are numbers with a decimal comma. Only the header or the user can tell."""
    rows = [record for record in head if is_number(record.cells[0]) and not record.comment]
    if not rows or not all(is_number(record.line) for record in rows):
        return False
    above = head[: head.index(rows[0])]
    if any(own.cells[1:] and all(map(is_whole, own.cells)) for own in above):
        return False
    if not decimal and any(",".join(own.cells).split()[1:] for own in above):
        raise DataError(
            f"{source} may have one column or two, since {rows[-1].line.strip()!r:.40} may be one number. Give the "
            "decimal mark with --decimal."
        )
    return bool(decimal or above)


def _is_unsplit(cell: str) -> bool:
    """Whether a cell is like `5;2`, `5 2`, `5,` or `|`, as the wrong separator leaves them."""
    parts, words = re.split(r"[\t;,|]| {2,}", cell[:200]), re.findall(r"[^\s()\[\]]+", cell[:200])
    has_numbers = any(map(is_number, parts)) or (len(words) > 1 and all(map(is_number, words)))
    return cell.endswith((",", ";", "|")) or (has_numbers and not is_number(cell) and not components(cell))
