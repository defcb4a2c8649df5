"""The names in a header that is dressed in marks, keywords, quotes or brackets, or spaced unlike the rows below it."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import pairwise

from mfgp_embed.tables.records import Record
from mfgp_embed.tables.words import spans, split_words

_MARK = re.compile(r"\s*(#[#!]*|%+|!+|//+)")
_KEYWORDS = r"(?:variables|vars|columns|column names|fields|names|labels|header)"
_KNOWN_KEYWORD = re.compile(rf"\s*{_KEYWORDS}\s*[=:]", re.IGNORECASE)
_ANY_KEYWORD = re.compile(rf"\s*(?:{_KEYWORDS}\s|[^\W\d][\w ]{{0,30}}[=:]|[*;@$]\s)", re.IGNORECASE)
_ENCLOSED = re.compile(r"\s*(?:\((.*)\)|\[(.*)\]|\{(.*)\})\s*")
_IN_QUOTES = re.compile(r""""([^"]*)"|'([^']*)'""")
_QUOTED_NAMES = re.compile(rf"(?:[\s,;|]*+(?:{_IN_QUOTES.pattern}))++[\s,;|]*")
_GROUP_OF_NAMES = re.compile(r"(?<!\S)\(([^()\s]++(?:\s++[^()\s]++)++)\)")
_UNIT = r"(?:\([^()]*+\)|\[[^\[\]]*+\])"
_NAME_AND_UNIT = re.compile(rf"[^\s(\[]++(?:\s*+{_UNIT})*+[^\s(\[]*+")
_WIDE_GAP = r"\s{2,}|\t"
_RULE = re.compile(r"[\s#%!]*[-=_]{2,}(\s+[-=_]+)+\s*")


def fit_names(record: Record, separator: str, width: int, below: Sequence[Record] = ()) -> list[str]:
    """Return `width` names, if the record can be read as that many, and otherwise its cells.

    :param separator: that of the rows of data, which have `width` cells.
    :param below: the rows from the next one to the first of data, whose alignment may show where each name belongs.
    """
    if not record.line:
        return record.cells
    line = _without_mark(record, separator)
    bare = _undressed(line)
    if below and len(record.cells) > 1 and len(record.cells) in _widths_without_extras(below[-1]):
        width = len(record.cells)  # Its names must not be split at their spaces to fill the other cells.
    remarked = record.comment != (line != record.line)  # The splitter and `_without_mark` disagree on the mark.
    if len(record.cells) == width and bare == line and not remarked and not _is_punctuated(record, line, separator):
        return record.cells
    for names in _splits(bare, separator):
        if len(names) == width and all(name.count("(") == name.count(")") for name in names):
            return names
    if separator == " " and (aligned := _aligned(line, width, below)):
        return aligned
    if keyword := _ANY_KEYWORD.match(bare):
        for names in _splits(_undressed(bare[keyword.end() :]), separator):
            if len(names) == width and (record.comment or bare != line or not keyword[0].strip()[-1].isalpha()):
                return names
    return record.cells


def _widths_without_extras(row: Record) -> range:
    """How many names a row may need if it ends in separators, or starts with an index that has no name."""
    filled = max(position for position, cell in enumerate(row.cells, 1) if cell.strip())
    return range(filled - (row.cells[0].strip() in ("0", "1")), len(row.cells))


def _without_mark(record: Record, separator: str) -> str:
    """The line with spaces for its comment mark. A sign stays where it may be part of a name, as in `%C,%Mn`."""
    mark = _MARK.match(record.line)
    if not mark or ("#" in mark[1] and not record.comment):
        return record.line
    if "#" not in mark[1]:
        others = any(cell.lstrip().startswith(mark[1]) and cell.strip() != mark[1] for cell in record.cells[1:])
        if others or (not record.comment and separator != " " and separator in record.line):
            return record.line
    return " " * mark.end() + record.line[mark.end() :]


def _undressed(line: str) -> str:
    """The line without a keyword such as `VARIABLES =`, and without brackets around all of it."""
    if keyword := _KNOWN_KEYWORD.match(line):
        line = line[keyword.end() :]
    if enclosed := _ENCLOSED.fullmatch(line):
        inner = enclosed[enclosed.lastindex or 0]
        if not re.match(r"[^(\[{]*[)\]}]", _IN_QUOTES.sub("", inner)):  # as in `(a b) (c d)`
            return inner
    return line


def _is_punctuated(record: Record, line: str, separator: str) -> bool:
    """Whether the cells still hold single quotes, another separator, or half of a pair of parentheses."""
    if line.lstrip().startswith("'") and _QUOTED_NAMES.fullmatch(line):
        return True
    if separator != " " or len(record.cells) < 2:
        return False
    listed = all(cell.endswith((",", ";")) for cell in record.cells[:-1])
    return listed or any(cell.startswith("(") and ")" not in cell for cell in record.cells)


def _splits(line: str, separator: str) -> Iterator[list[str]]:
    """Ways to part a line into names, the surest first."""
    line = line.strip(" \r\n")
    if _QUOTED_NAMES.fullmatch(line):
        yield [double or single for double, single in _IN_QUOTES.findall(line)]
        return
    for other in dict.fromkeys([separator, *"\t;,|"]):
        if other != " " and other in line:
            parts = re.split(rf"{re.escape(other)}(?![^(\[]{{0,200}}[)\]])", line.strip().strip(other))
            yield [part.strip().strip('"') for part in parts]
            if other == separator != "\t":
                return
    yield split_words(_GROUP_OF_NAMES.sub(r"\1", line))
    yield split_words(line, groups=True)
    yield _NAME_AND_UNIT.findall(line)
    yield re.split(_WIDE_GAP, line.strip())
    # A long name fills its field, so that only its unit shows where it ends.
    yield re.split(rf"{_WIDE_GAP}|(?<=[)\]]) (?=\w)", line.strip())


def _aligned(line: str, width: int, below: Sequence[Record]) -> list[str] | None:
    """The words of `line`, gathered by the column that each stands over: that of a rule of dashes, or of a number."""
    rules = [record.line for record in below if _RULE.fullmatch(record.line)]
    if not rules and not (below and re.search(r"\S\s{2,}\S", line)):
        return None  # With single spaces throughout, there are more likely too many names.
    guide = rules[0] if rules else below[-1].line
    columns = [(start, end) for start, end in spans(guide) if guide[start:end] not in "#%!"]
    if len(columns) != width:
        return None
    words, (lefts, rights) = spans(line), zip(*columns, strict=True)
    gaps = [right + left for right, left in zip(rights[:-1], lefts[1:], strict=True)]
    nearest = [bisect(gaps, start + end - 1) for start, end in words]
    for breaks in (  # the words that begin a name, if names are flush left, flush right or centred
        [i for i, (start, _) in enumerate(words) if start in lefts],
        [i for i in range(len(words)) if not i or words[i - 1][1] in rights],
        [i for i in range(len(words)) if not i or nearest[i] != nearest[i - 1]],
    ):
        if len(breaks) == width and breaks[0] == 0:
            names = [line[words[first][0] : words[end - 1][1]] for first, end in pairwise([*breaks, len(words)])]
            if rules or not any("  " in name for name in names):
                return names
    return None
