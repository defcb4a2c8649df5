"""The units that tables state. They are never converted, so two tables must agree on them."""

import re
import unicodedata
from collections.abc import Iterable, Mapping

from mfgp_embed.data.names import fold, without_unit
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError

_SPELLINGS = {r"\u00b0|(?i:deg(rees?)?)": "deg", r"\bsec\b": "s", r"\bhr\b": "h", r"[\s^*.\u00b7()\[\]]": ""}


def check_units(table: Table, names: Iterable[str], units: Mapping[str, str], other: str) -> None:
    """Refuse a table that states another unit for one of `names`, in a row of units or as in `span [m]`.

    :param units: those stated beside `names`.
    :param other: what the message calls their source.
    """
    names = list(names)
    unmatched = {fold(without_unit(own)): own for own in set(table.names).difference(names)}
    for name in names:
        if own := table.find(name) or unmatched.get(fold(without_unit(name))):
            first, second = _unit(name, units), _unit(own, table.units)
            if first and second and _key(first) != _key(second):
                raise DataError(
                    f"{table.source} gives {without_unit(name)!r} in {second!r}, but {other} has it in {first!r}. "
                    "Units are never converted: convert the column or, if these are one unit, spell them alike."
                )


def _unit(name: str, units: Mapping[str, str]) -> str:
    return units.get(name) or name.removeprefix(without_unit(name)).strip()[1:-1]


def _key(unit: str) -> str:
    """Letter case counts, since mN and MN differ."""
    unit = unicodedata.normalize("NFKC", unit)
    for pattern, spelling in _SPELLINGS.items():
        unit = re.sub(pattern, spelling, unit)
    return re.sub(r"^deg(?=[CF]$)", "", unit)
