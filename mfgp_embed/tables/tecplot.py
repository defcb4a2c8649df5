"""Tecplot's text format with POINT packing, which SU2 and many other solvers write."""

import re
from collections.abc import Iterable, Iterator

from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.records import Record
from mfgp_embed.tables.words import separate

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
    header: Record | None = None
    listing, zone, zones, points = False, "", 0, 0
    point: Record | None = None
    for record in records:
        line = record.line
        if record.comment or not line.replace(",", "").strip():
            continue
        if variables := _VARIABLES.match(line):
            listing, names = True, Record(record.row, _names(line[variables.end() :]), line=line)
        elif _KEYWORD.match(line) or _DATA.match(line):
            if listing and header is None:
                yield (header := names)
            elif listing and header is not None and names.cells != header.cells:
                raise DataError(f"{source}, row {names.row}: the variables change here. Split the file in two.")
            listing = False
        elif listing:
            names.cells.extend(_names(line))
        if listing or header is None:
            continue
        if _KEYWORD.match(line):
            if _ZONE.match(line):
                zone, zones, points = "", zones + 1, 0
            zone += re.sub(r'"[^"]*"', "", line)
            if _BLOCK.search(zone):
                raise DataError(
                    f"{source}, row {record.row}: this Tecplot zone has BLOCK packing. Export it with POINT packing."
                )
            continue
        if (nodes := _NODES.search(zone)) and points >= int(nodes[1]):
            continue  # the elements' corners
        cells = separate(Record(record.row, line.replace(",", " ").split()))
        point = Record(point.row, point.cells + cells) if point else Record(record.row, cells)
        if not points:  # A long point goes on over several lines, and then so does every point of the zone.
            wrapped = point.row != record.row or (len(cells) < len(header.cells) and bool(_POINT.search(zone)))
        if not wrapped or len(point.cells) >= len(header.cells):
            yield point
            point, points = None, points + 1
    if point or (listing and header is None):
        yield point or names
    if zones > 1:
        warn(f"{source} has {zones} zones, which are read as one table. If they are levels, save one file each.")


def _names(text: str) -> list[str]:
    return [double.replace('\\"', '"') or single or bare for double, single, bare in _NAME.findall(text)]
