"""The names in a header that is dressed in marks, keywords, quotes or brackets, or spaced unlike the rows below it."""

import re
from bisect import bisect
from collections.abc import Iterator, Sequence
from itertools import pairwise

from mfgp_embed.tables.records import Record, spans
from mfgp_embed.tables.vectors import BRACKETS

_MARK = re.compile(r"\s*(#[#!]*|%+|!+|//+)")
_KEYWORDS = r"(?:variables|vars|columns|column names|fields|names|labels|header)"
_KNOWN_KEYWORD = re.compile(rf"\s*{_KEYWORDS}\s*[=:]", re.IGNORECASE)
_ANY_KEYWORD = re.compile(rf"\s*(?:{_KEYWORDS}\s|[^\W\d][\w ]{{0,30}}[=:]|[*;@$]\s)", re.IGNORECASE)
_ENCLOSED = re.compile(rf"{BRACKETS}|\{{[^{{}}]*\}}|\[(?:[^\[\]]|\[[^\[\]]*\])*\]")
_IN_QUOTES = r""""[^"]*"|'[^']*'"""
_QUOTED_NAMES = re.compile(rf"(?:[\s,;|]*+(?:{_IN_QUOTES}))++[\s,;|]*")
_UNBROKEN = re.compile(rf'"[^"]*"|{BRACKETS}')
_GROUP_OF_NAMES = re.compile(r"(?<!\S)\(([^(),\s]++(?:,?\s++[^(),\s]++)++)\)(?!\S)")
# What may part names, the surest first. `\0` stands for a gap in quotes or brackets.
_GAPS = [
    *("\t", ";", ",", r"\|"),
    r"(?! [(\[][^\s\0]+(?!\S))\s+|(?<=[)\]])\s+",  # spaces, but not the one in `span [m]`
    r"(?<!\s)\s++(?![(\[])",  # nor those in `F (kg m/s2)`
    r"\s{2,}|\t",
    r"\s{2,}|\t|(?<=[)\]]) (?=\w)",  # A long name fills its field, so that only its unit shows where it ends.
]
_RULE = re.compile(r"[\s#%!]*[-=_]{2,}(\s+[-=_]+)+\s*")


def fit_names(record: Record, separator: str | None, width: int, below: Sequence[Record] = ()) -> list[str]:
    """Return `width` names, if the record can be read as that many, and otherwise its cells.

    :param separator: that of the rows of data, which have `width` cells.
    :param below: the rows from the next one to the first of data, whose alignment may show where each name belongs.
    """
    if not record.line or not separator:
        return record.cells
    # A row may end in separators, or start with an index that has no name. No name is split to fill those cells.
    row = below[-1].cells if below else ["x"] * width
    filled = max(position for position, cell in enumerate(row, 1) if cell.strip())
    if max(2, filled - (row[0].strip() in ("0", "1"))) <= len(record.cells) < width:
        width = len(record.cells)
    readings = (
        names
        for count in dict.fromkeys([width, min(width, filled)])
        for names in _readings(record, separator, count, below)
        if len(names) == count
    )
    return next((names for names in readings if all(map(is_whole, names))), record.cells)


def is_whole(name: str) -> bool:
    """Whether a name has none of the stray quotes, brackets and separators that a wrong split leaves."""
    return name.count("(") == name.count(")") and not re.search(r"""\t|[,;]$|^'.*'$|^"|\s"[^"]*$|^\|$""", name.strip())


def _readings(record: Record, separator: str, width: int, below: Sequence[Record]) -> Iterator[list[str]]:
    """Ways to read a line as names, the surest first."""
    line = _without_mark(record, separator)
    bare = _undressed(line)
    if bare == line and record.comment == (line != record.line):
        yield record.cells
    yield from _splits(bare, separator)
    if separator == " ":
        yield from _aligned(line, width, below)
    keyword = _ANY_KEYWORD.match(bare)
    if keyword and (record.comment or bare != line or not keyword[0].strip()[-1].isalpha()):
        yield from _splits(_undressed(bare[keyword.end() :]), separator)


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
    return line.strip()[1:-1] if _ENCLOSED.fullmatch(line.strip()) else line


def _splits(line: str, separator: str) -> Iterator[list[str]]:
    """Ways to part a line, never within quotes or brackets. At last, `(fx fy)` is taken for two names."""
    if _QUOTED_NAMES.fullmatch(line):
        yield [name[1:-1] for name in re.findall(_IN_QUOTES, line)]
        return
    for text in dict.fromkeys([line.strip(), _GROUP_OF_NAMES.sub(r"\1", line.strip())]):
        masked = _UNBROKEN.sub(lambda part: re.sub(r"[\s,;|]", "\0", part[0]), text)
        own = separator in ",;|" and separator in masked  # The rows' own separator rules out all others.
        for gap in [re.escape(separator)] if own else _GAPS:
            cuts = [0, *(end for match in re.finditer(gap, masked) for end in match.span()), len(text)]
            names = [text[start:end].strip() for start, end in zip(cuts[::2], cuts[1::2], strict=True)]
            names = names[not names[0] : len(names) - (not names[-1])]
            yield [re.sub('^"([^"]*)"$', r"\1", name) for name in names]


def _aligned(line: str, width: int, below: Sequence[Record]) -> Iterator[list[str]]:
    """The words of `line`, gathered by the column that each stands over: that of a rule of dashes, or of a number."""
    rules = [record.line for record in below if _RULE.fullmatch(record.line)]
    guide = rules[0] if rules else below[-1].line if below else ""
    columns = [(start, end) for start, end in spans(guide) if guide[start:end] not in "#%!"]
    if len(columns) != width or not (rules or re.search(r"\S\s{2,}\S", line)):
        return  # With single spaces throughout, there are more likely too many names.
    words, (lefts, rights) = spans(line), zip(*columns, strict=True)
    gaps = [right + left for right, left in zip(rights[:-1], lefts[1:], strict=True)]
    nearest = [bisect(gaps, start + end - 1) for start, end in words]
    for breaks in (  # the words that begin a name, if names are flush left, flush right or centred
        [i for i, (start, _) in enumerate(words) if start in lefts],
        [i for i in range(len(words)) if not i or words[i - 1][1] in rights],
        [i for i in range(len(words)) if not i or nearest[i] != nearest[i - 1]],
    ):
        names = [line[words[first][0] : words[end - 1][1]] for first, end in pairwise([*breaks, len(words)])]
        if 0 in breaks and (rules or not any("  " in name for name in names)):
            yield names
