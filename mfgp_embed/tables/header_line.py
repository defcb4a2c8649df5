"""The names in a header that is dressed in marks, keywords, quotes or brackets, or spaced unlike the rows below it."""

import re
from bisect import bisect
from collections.abc import Collection, Iterator, Sequence
from itertools import pairwise

from mfgp_embed.data.names import clean
from mfgp_embed.tables.compound_cells import spans
from mfgp_embed.tables.records import BRACKETS, MARK, Record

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


def fit_names(record: Record, separator: str | None, widths: Collection[int], below: Sequence[Record]) -> list[str]:
    """The first way to read a record as one of these numbers of names, or else its cells.

    :param separator: that of the rows of data.
    :param below: the rows from the next one to the first of data, whose alignment may show where each name belongs.
    """
    readings = _readings(record, separator, below) if separator else ()
    fitting = (names for names in readings if len(names) in widths and all(map(is_whole, names)))
    return list(map(clean, next(fitting, record.cells)))


def is_whole(name: str) -> bool:
    """Whether a name has none of the stray quotes, brackets and separators that a wrong split leaves."""
    return name.count("(") == name.count(")") and not re.search(r"""\t|[,;]$|^'.*'$|^"|\s"[^"]*$|^\|$""", name.strip())


def _readings(record: Record, separator: str, below: Sequence[Record]) -> Iterator[list[str]]:
    """Ways to read a line as names, the surest first."""
    line = _without_mark(record.line, separator)
    bare = _undressed(line)
    if bare == line and record.comment == (line != record.line):
        yield record.cells
    yield from _splits(bare, separator)
    if separator == " " and below:
        yield from _aligned(line, below)
    keyword = _ANY_KEYWORD.match(bare)
    if keyword and (record.comment or bare != line or not keyword[0].strip()[-1].isalpha()):
        yield from _splits(_undressed(bare[keyword.end() :]), separator)


def _without_mark(line: str, separator: str) -> str:
    """The line with spaces for its comment mark. A sign stays where it may be part of a name, as in `%C,%Mn`."""
    if not (mark := MARK.match(line)):
        return line
    rest = line[mark.end() :]
    repeated = re.search(rf"[\s,;|]{mark[1]}{' ' * rest.startswith(' ')}\w", rest)
    attached = separator != " " and separator in rest and rest[:1].isalpha()
    return line if mark[1] and (repeated or attached) else " " * mark.end() + rest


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
    line = line.strip(" \t,;|")
    for text in dict.fromkeys([line, _GROUP_OF_NAMES.sub(r"\1", line)]):
        masked = _UNBROKEN.sub(lambda part: re.sub(r"[\s,;|]", "\0", part[0]), text)
        own = separator in ",;|" and separator in masked  # The rows' own separator rules out all others.
        for gap in [re.escape(separator)] if own else _GAPS:
            cuts = [0, *(end for match in re.finditer(gap, masked) for end in match.span()), len(text)]
            names = (text[start:end].strip() for start, end in zip(cuts[::2], cuts[1::2], strict=True))
            yield [re.sub('^"([^"]*)"$', r"\1", name) for name in names]


def _aligned(line: str, below: Sequence[Record]) -> Iterator[list[str]]:
    """The words of `line`, gathered by the column that each stands over: that of a rule of dashes, or of a number."""
    rules = [record.line for record in below if _RULE.fullmatch(record.line)]
    if not (columns := spans(rules[0] if rules else below[-1].line)) or not (rules or re.search(r"\S\s{2,}\S", line)):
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
