"""The rows under a header: which of them are data, and whether each has a cell for every column."""

import warnings
from collections.abc import Iterable, Iterator, Sequence

from mfgp_embed.data.names import clean, listed
from mfgp_embed.data.notation import is_number
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.words import separate

# With a letter after it, such a mark begins a comment only in a row that cannot be a run.
_MARKS = ("%", "!", "//")


def data_rows(
    records: Iterable[Record],
    names: list[str],
    above: Sequence[Record],
    separator: str | None,
    ends: Sequence[int],
    source: str,
    notes: list[str],
) -> Iterator[Record]:
    """The rows of data, each as wide as the header.

    Args:
        records: The rows under the header.
        names: The columns' names.
        above: The header and the rows around it, which a restarted solver writes again.
        separator: That of a text file.
        ends: Where fixed-width fields end.
        source: What messages call the file.
        notes: Gains a sentence on the rows that repeat the header.
    """
    width, named = len(names), max((i + 1 for i, name in enumerate(names) if name), default=0)
    preamble = {tuple(map(clean, record.cells)) for record in above if not all(map(is_number, record.cells))}
    starts = {record.cells[0].strip() for record in above} | set(names)
    commented, repeated = [], []
    for record in records:
        row, cells, comment, line = record
        if comment or cells[0].strip() in starts:
            if tuple(map(clean, cells)) in preamble:
                repeated += [] if comment else [row]
                continue
            again = [clean(cell) for cell in fit_names(record, separator or "", width)]
            if sorted(again) == sorted(names) and not all(map(is_number, names)):
                if again != names:
                    raise DataError(
                        f"{source}, row {row} repeats the header with the columns in another order. Split the file "
                        "there, or reorder the columns."
                    )
                repeated.append(row)
                continue
        if comment:
            commented += [row] if len(cells) == width and any(map(is_number, cells)) else []
        elif line.startswith(_MARKS) and not any(map(is_number, cells)):
            continue
        elif len(cells) == width:
            yield record
        elif len(cells) >= named and not any(map(str.strip, cells[width:])):
            yield Record(row, cells[:width] + [""] * (width - len(cells)))
        elif line and len(parted := separate(record, ends)) == width:
            yield Record(row, parted)
        elif line.startswith(_MARKS):
            commented.append(row)
        else:
            raise _wrong_width(record, width, separator, source)
    if repeated:
        notes.append(f"The header comes again, and is skipped (row {listed(repeated)}).")
    if commented:
        message = f"{source}: rows that start with #, %, ! or // are skipped as comments ({listed(commented)})."
        warnings.warn(message, DataWarning, stacklevel=2)


def _wrong_width(record: Record, width: int, separator: str | None, source: str) -> DataError:
    count = len(record.cells)
    if separator != " ":
        hint = "Is a value missing?" if count < width else "Does a cell hold the separator, without quotes?"
    elif count < width:
        hint = "Is a value missing, do two numbers touch, or does a name hold a space, without quotes?"
    else:
        hint = "Does a cell hold a space, without quotes? If the table has no header, name its columns with --columns."
    return DataError(f"{source}, row {record.row} has {count} cells, but the header has {width}. {hint}")
