"""Tecplot's text format with POINT packing, which SU2 and many other solvers write."""

import re
from collections.abc import Iterator

from mfgp_embed.errors import DataError, warn
from mfgp_embed.tables.compound_cells import separate
from mfgp_embed.tables.records import Record

_SAMPLE = 1 << 20
_KEYWORD = r"[ \t]*(ZONE\b|TEXT\b|\w*AUXDATA\b|[A-Z]\w*[ \t]*=)"
_DATA = r"[ \t]*([-+]?\.?\d|[-+]?(nan|inf)\b|\*)"
# The list of variables goes on up to the next keyword or number.
_VARIABLES = re.compile(rf"^[ \t]*VARIABLES[ \t]*=(.*(?:\n(?!{_KEYWORD}|{_DATA}).*)*)", re.I | re.M)
_TITLE_OR_ZONE = re.compile(r"^[ \t]*(TITLE[ \t]*=|ZONE\b)", re.I | re.M)
_NAME = re.compile(r"""#.*|"((?:[^"\\]|\\.)*)"|'([^']*)'|([^\s,\\]+)""")
_NODES = re.compile(r"\b(?:N|NODES)\s*=\s*(\d{1,12})", re.I)


def is_tecplot(text: str) -> bool:
    """Whether `text` has a list of variables, and a title or a zone."""
    return bool(_VARIABLES.search(text, 0, _SAMPLE) and _TITLE_OR_ZONE.search(text, 0, _SAMPLE))


def tecplot_records(text: str, source: str) -> Iterator[Record]:
    """One record of names and then one per point, through all the file's zones."""
    lists = [tuple(filter(None, map("".join, _NAME.findall(each[1])))) for each in _VARIABLES.finditer(text)]
    if len(set(lists)) > 1 or not lists[0]:
        raise DataError(f"{source} must have one list of variables for all its zones. If they change, split the file.")
    names, zone, zones, points, point = [name.replace('\\"', '"') for name in lists[0]], "", 0, 0, None
    yield Record(text.count("\n", 0, next(_VARIABLES.finditer(text)).start()) + 1, names)
    for row, line in enumerate(_VARIABLES.sub(lambda each: "\n" * each[0].count("\n"), text).split("\n"), 1):
        if keyword := re.match(_KEYWORD, line, re.I):
            if keyword[1].upper() == "ZONE":
                zone, zones, points = "", zones + 1, 0
            zone += re.sub(r'"[^"]*"', "", line.upper()) + " "
            if re.search(r"\b(F|DATAPACKING)\s*=\s*(FE)?BLOCK", zone):
                raise DataError(f"{source}, row {row}: this Tecplot zone has BLOCK packing. Export it with POINT.")
        elif (cells := re.sub(r"^\s*#.*", "", line).replace(",", " ").split()) and (
            zones or re.match(_DATA, line, re.I)
        ):
            if (nodes := _NODES.search(zone)) and points >= int(nodes[1]):  # then come the elements
                continue
            cells = separate(Record(row, cells))
            point = Record(point.row, point.cells + cells) if point else Record(row, cells)
            if not points:  # A long point goes on over several lines, and then so does every point of the zone.
                wrapped = point.row != row or (len(cells) < len(names) and "POINT" in zone)
            if not wrapped or len(point.cells) >= len(names):
                yield point
                point, points = None, points + 1
    yield from filter(None, [point])
    if zones > 1:
        warn(f"{source} has {zones} zones, which are read as one table. If they are levels, save one file each.")
