"""Column names and their units: finding them however they were typed, and keeping them text in a spreadsheet."""

import re
import unicodedata
from collections.abc import Collection, Sequence
from numbers import Integral
from typing import Any

import pandas as pd

from mfgp_embed.errors import DataError, SettingsError, did_you_mean

# Apostrophes that are already there are counted in, so that `unescape` undoes `escape` exactly.
# A spreadsheet that splits at semicolons does not see this file's quotes, so a cell may also start inside a text.
_SIGN = r"[=+\-@\uff1d\uff0b\uff0d\uff20\ufe66\ufe62\ufe63\ufe6b]"  # with their full-width and small forms
_AT_START = rf"""['\t ]*+(?=['"\s]*+{_SIGN})"""
_INSIDE = rf"""(?=(?:['"]|[^\S\t\r\n])*+{_SIGN})"""
_FORMULA = re.compile(rf"^({_AT_START})|([;\t\r\n]){_INSIDE}")
_ESCAPED = re.compile(rf"^'({_AT_START})|([;\t\r\n])'{_INSIDE}")
_UNIT = re.compile(r"\s\([^()]*\)$|\s?\[[^\[\]\d][^\[\]]*\]$|\s\[[^\[\]]*\]$")
_UNIT_SPELLINGS = {r"\u00b0|(?i:deg(rees?)?)": "deg", r"\bsec\b": "s", r"\bhr\b": "h", r"[\s^*.\u00b7()\[\]]": ""}


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return _FORMULA.sub(r"\2'\1", text)


def unescape(text: str) -> str:
    """Undo `escape`."""
    return _ESCAPED.sub(r"\1\2", text) if "'" in text else text


def clean(cell: str) -> str:
    """The name or label in a cell: trimmed, unescaped, and with its accents composed."""
    return unicodedata.normalize("NFC", unescape(cell.strip()))


def cell_text(cell: object) -> str:
    """Any cell as `clean` text. NaN is empty, and a whole number has no point."""
    if isinstance(cell, str):
        return clean(cell)
    return "" if pd.isna(cell) is True else str(cell).removesuffix(".0")


def fold(name: str) -> str:
    """What is left of a name without its letter case, its spacing and the `#` of a commented header."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("# ").split())


def without_unit(name: str) -> str:
    """`span` for `span [m]` or `span (m)`."""
    return _UNIT.sub("", name) or name


def unit_in(name: str) -> str:
    """`m` for `span [m]`, and nothing for `span`."""
    return name.removeprefix(without_unit(name)).strip()[1:-1]


def same_unit(*units: str) -> bool:
    """Whether these are spellings of one unit. Letter case counts, since mN and MN differ."""
    keys = [unicodedata.normalize("NFKC", unit) for unit in units]
    for pattern, spelling in (*_UNIT_SPELLINGS.items(), (r"^deg(?=[CF]$)", "")):
        keys = [re.sub(pattern, spelling, key) for key in keys]
    return len(set(keys)) == 1


def find(name: str, names: Collection[str], source: str) -> str | None:
    """Return the one of `names` that `name` means: itself, or else the only one that folds to the same."""
    if name and name in names:
        return name
    wanted = fold(name)
    found = [other for other in names if other and fold(other) == wanted]
    if len(found) > 1:
        raise DataError(f"{source}: {name!r} could mean {found[0]!r} or {found[1]!r}. Type the name exactly.")
    return found[0] if found else None


def chosen(names: Sequence[str], given: Any, kind: str) -> str:
    """One of a model's names, given itself or its position. `None` will do where there is only one."""
    if not names:
        raise SettingsError(f"This needs a model with a {kind}.")
    if given is None and len(names) > 1:
        raise SettingsError(f"Say which {kind} is meant: {listed(names)}.")
    if given is None or (isinstance(given, Integral) and 0 <= int(given) < len(names)):
        return names[int(given or 0)]
    if given not in names:
        raise SettingsError(f"Unknown {kind} {given!r}. The {kind}s are {listed(names)}.{did_you_mean(given, names)}")
    return str(given)


def as_list(names: Any) -> list[Any]:
    """The names in any collection. One name may stand for a list of it, and None for an empty one."""
    return list(names) if pd.api.types.is_list_like(names) else [] if names is None else [names]


def listed(names: Sequence[object], most: int = 10) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"{name!r:.40}" for name in names[:most]) + more
