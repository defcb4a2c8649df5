"""The rows under a header: which of them are data, and whether each has a cell for every column."""

from collections.abc import Iterable, Iterator, Sequence
from itertools import chain

from mfgp_embed.data.names import clean, listed
from mfgp_embed.data.notation import is_number
from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.header_line import fit_names
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.words import field_ends, separate

# With a letter after it, such a mark begins a comment only in a row that cannot be a run.
_MARKS = ("%", "!", "//")


def data_rows(
    records: Iterable[Record], names: list[str], head: Sequence[Record], start: int, separator: str | None, source: str
) -> Iterator[Record]:
    """The rows of data among `head` from `start` on, and then among `records`, each as wide as the header.

    A restarted solver writes the header and the rows around it again, and these are passed over.
    """
    above, ends = head[:start], field_ends(head)
    width, named = len(names), max((i + 1 for i, name in enumerate(names) if name), default=0)
    preamble = {tuple(map(clean, record.cells)) for record in above if not all(map(is_number, record.cells))}
    starts = {record.cells[0].strip() for record in above} | set(names)
    commented = []
    for record in chain(head[start:], records):
        row, cells, comment, line = record
        if comment or cells[0].strip() in starts:
            if tuple(map(clean, cells)) in preamble:
                continue
            again = [clean(cell) for cell in fit_names(record, separator or "", width)]
            if sorted(again) == sorted(names) and not all(map(is_number, names)):
                if again != names:
                    raise DataError(
                        f"{source}, row {row} repeats the header with the columns in another order. Split the file "
                        "there, or reorder the columns."
                    )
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
    if commented:
        warn(f"{source}: rows that start with #, %, ! or // are skipped as comments ({listed(commented)}).")


def _wrong_width(record: Record, width: int, separator: str | None, source: str) -> DataError:
    count = len(record.cells)
    if separator != " ":
        hint = "Is a value missing?" if count < width else "Does a cell hold the separator, without quotes?"
    elif count < width:
        hint = "Is a value missing, do two numbers touch, or does a name hold a space, without quotes?"
    else:
        hint = "Does a cell hold a space, without quotes? If the table has no header, name its columns with --columns."
    return DataError(f"{source}, row {record.row} has {count} cells, but the header has {width}. {hint}")
