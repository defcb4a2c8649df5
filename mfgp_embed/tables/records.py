"""A row of a file, before anything is known of the table that it is part of."""

from typing import NamedTuple

HEAD_ROWS = 200  # The header must be among this many rows that are not empty.


class Record(NamedTuple):
    """One row that is not empty.

    Attributes:
        row: Its number in the file.
        cells: Its text, split at the file's separator.
        comment: Whether a comment mark came before the cells.
        line: Its text as it stands in a text file, for splitting another way.
    """

    row: int
    cells: list[str]
    comment: bool = False
    line: str = ""
