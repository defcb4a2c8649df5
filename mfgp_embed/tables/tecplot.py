"""Tecplot's text format with POINT packing, which SU2 and many other solvers write."""

import re
from collections.abc import Iterable, Iterator

from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.records import Record, separate

_SAMPLE = 1 << 20
_VARIABLES = re.compile(r"^[ \t]*VARIABLES[ \t]*=", re.IGNORECASE | re.MULTILINE)
_TITLE_OR_ZONE = re.compile(r"^[ \t]*(TITLE[ \t]*=|ZONE\b)", re.IGNORECASE | re.MULTILINE)
_ZONE = re.compile(r"\s*ZONE\b", re.IGNORECASE)
_KEYWORD = re.compile(r"\s*(ZONE\b|TEXT\b|\w*AUXDATA\b|[A-Z]\w*\s*=)", re.IGNORECASE)
_NAME = re.compile(r""""((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s,\\]+)""")
_BLOCK = re.compile(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", re.IGNORECASE)
_POINT = re.compile(r"\b(F|DATAPACKING)\s*=\s*(FE)?POINT", re.IGNORECASE)
_NODES = re.compile(r"\b(?:N|NODES)\s*=\s*(\d{1,12})", re.IGNORECASE)
_DATA = re.compile(r"\s*([-+]?\.?\d|[-+]?(nan|inf)\b|\*)", re.IGNORECASE)


def is_tecplot(text: str) -> bool:
    """Whether `text` has a list of variables, and a title or a zone."""
    return bool(_VARIABLES.search(text, 0, _SAMPLE) and _TITLE_OR_ZONE.search(text, 0, _SAMPLE))


def tecplot_records(records: Iterable[Record], source: str) -> Iterator[Record]:
    """From a file's lines, one record of names and then one per point, through all its zones."""
    names: list[str] = []
    zone, zones, points = "", 0, 0
    point: Record | None = None
    for row, line in _statements(records):
        if variables := _VARIABLES.match(line):
            found = [a.replace('\\"', '"') or b or c for a, b, c in _NAME.findall(line[variables.end() :])]
            if not found:
                raise DataError(f"{source}, row {row} names no variables.")
            if not names:
                yield Record(row, names := found)
            elif found != names:
                raise DataError(f"{source}, row {row}: the variables change here. Split the file in two.")
        elif _KEYWORD.match(line):
            if _ZONE.match(line):
                zone, zones, points = "", zones + 1, 0
            zone += re.sub(r'"[^"]*"', "", line)
            if _BLOCK.search(zone):
                raise DataError(f"{source}, row {row}: this Tecplot zone has BLOCK packing. Export it with POINT.")
        elif names and not ((nodes := _NODES.search(zone)) and points >= int(nodes[1])):  # then come the elements
            cells = separate(Record(row, line.replace(",", " ").split()))
            point = Record(point.row, point.cells + cells) if point else Record(row, cells)
            if not points:  # A long point goes on over several lines, and then so does every point of the zone.
                wrapped = point.row != row or (len(cells) < len(names) and bool(_POINT.search(zone)))
            if not wrapped or len(point.cells) >= len(names):
                yield point
                point, points = None, points + 1
    if point:
        yield point
    if zones > 1:
        warn(f"{source} has {zones} zones, which are read as one table. If they are levels, save one file each.")


def _statements(records: Iterable[Record]) -> Iterator[tuple[int, str]]:
    """Each row's number and text. A list of variables may go on over the next rows, which are joined to it."""
    row, text = 0, ""
    for record in (record for record in records if not record.comment and record.line.replace(",", "").strip()):
        if _VARIABLES.match(text) and not (_KEYWORD.match(record.line) or _DATA.match(record.line)):
            text += record.line
        else:
            yield row, text
            row, text = record.row, record.line
    yield row, text
