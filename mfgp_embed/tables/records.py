"""A row of a file, before anything is known of the table that it is part of."""

from collections.abc import Iterator
from typing import NamedTuple

HEAD_ROWS = 200  # The header must be among this many rows that are not empty.
_HEAD_CELLS = 100_000  # Fewer rows of a very wide table show its form as well, and are much quicker to search.
_FEWEST_WIDE_ROWS = 10


class Record(NamedTuple):
    """One row that is not empty.

    :param cells: its text, split at the file's separator.
    :param comment: whether a comment mark came before the cells.
    :param line: its text as it stands in a text file, for splitting another way.
    """

    row: int
    cells: list[str]
    comment: bool = False
    line: str = ""


def first_rows(records: Iterator[Record]) -> Iterator[Record]:
    """Take from `records` the rows in which to look for the header, and enough of the data to show its form."""
    cells = rows = 0
    for count, record in enumerate(records, 1):
        yield record
        if not record.comment:
            cells, rows = cells + len(record.cells), rows + (len(record.cells) > _HEAD_CELLS / HEAD_ROWS)
        if count == HEAD_ROWS or (cells >= _HEAD_CELLS and rows >= _FEWEST_WIDE_ROWS):
            return
