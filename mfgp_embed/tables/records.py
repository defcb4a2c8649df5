"""A text's rows and cells, before anything is known of their table."""

import csv
import re
from collections.abc import Iterable, Iterator
from itertools import chain, islice
from typing import NamedTuple

from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.errors import DataError

HEAD_ROWS = 200  # The header must be among this many rows that are not empty.
_WIDE, _MOST_WIDE_ROWS = 500, 10  # A few rows of a very wide table show its form, and are much quicker to search.

MARK = re.compile(r" *(?:#[#!]*|(%+|!+|//+)|(?=\(\(xy/key/label ))")  # of a comment. Fluent wraps a plot in brackets.
# Brackets nested up to three deep, which a regular expression has to spell out.
BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\[[^\[\]]*+\]"
_NAME_AND_UNIT = r"[^\W\d]\S* [\[(][^\s\])]*[\])]"  # as in `span [m]`
_BETWEEN_SPACES = re.compile(rf'"((?:[^"]|"")*)"(?!\S)|((?:\w*+(?:{BRACKETS})|{_NAME_AND_UNIT})(?!\S)|[^ \t]+)')


class Record(NamedTuple):
    """One row that is not empty."""

    row: int
    cells: list[str]  # split at the file's separator
    comment: bool = False  # whether a comment mark came before the cells
    line: str = ""  # as it stands in a text file, for splitting another way


def first_rows(records: Iterator[Record]) -> Iterator[Record]:
    """Take from `records` the rows in which to look for the header, and enough of the data to show its form."""
    wide = 0
    for record in islice(records, HEAD_ROWS):
        yield record
        if (wide := wide + (len(record.cells) > _WIDE and not record.comment)) > _MOST_WIDE_ROWS:
            return


def split_lines(lines: Iterable[str], separator: str, source: str) -> Iterator[Record]:
    """The rows that are not empty. Among spaces, what is in quotes or brackets is one cell."""
    numbered = enumerate(lines, 1)
    for row, whole in numbered:
        line = whole[mark.end() :] if (mark := _comment_mark(whole, separator)) else whole
        if separator == " ":
            cells = [quoted.replace('""', '"') or word for quoted, word in _BETWEEN_SPACES.findall(line)]
        elif '"' in line:
            is_open = line.count('"') % 2 == 1 and not mark  # A quoted cell goes on in the next lines.
            texts = (f"{text}\n" for _, text in chain([(row, line)], numbered if is_open else ()))
            try:
                cells = next(csv.reader(texts, delimiter=separator, skipinitialspace=True, strict=is_open))
            except csv.Error:
                raise DataError(f"{source}, row {row}: a quotation mark is not closed, or a cell is huge.") from None
        else:
            cells = line.split(separator)
        if any(map(str.strip, cells)) and line.strip() != ")":
            yield Record(row, cells, bool(mark), whole)


def _comment_mark(line: str, separator: str) -> re.Match[str] | None:
    """A mark is none if it is part of a value such as `#N/A`. Other marks than `#` may also begin a run's label."""
    if not (mark := MARK.match(line)) or is_missing(re.split(r"[\s,;|]", line.lstrip(), maxsplit=1)[0]):
        return None
    label, *others = line[mark.end() :].split(None if separator == " " else separator) or [""]
    is_label = label.strip() and not is_number(label) and not (separator == " " and line[mark.end()].isspace())
    return None if mark[1] and is_label and any(map(is_number, others)) else mark
