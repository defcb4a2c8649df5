"""How numbers are written: decimal marks, groups of thousands, Fortran exponents, and words for no value."""

import math
import re
import sys
from numbers import Real
from typing import Any, Literal, get_args

import numpy as np
import pandas as pd

DecimalMark = Literal[".", ","]

UNIT = (
    r"([pnu\u00b5\u03bcmcdhkMG]?(m|g|s|N|Pa|W|J|V|A|K|Hz|mol|rad|bar|[lL])"
    r"|deg\w*|\u00b0\w?|C|%|in|ft|lb[fm]?|psi|atm|rpm|h|hr|min|sec|kts?|counts?|eV|dB|units?)(\^?-?[\d\u00b2\u00b3])?"
)

_MISSING = re.compile(
    r"|[-\u2013\u2014?]{1,3}|\*+|[+-]?(nan(\(\w*\))?|inf|infinity|1\.#(inf|ind|qnan)0*)|n\.?/?a\.?|null|none|missing"
    r"|fail|failed|failure|error|crashed|diverged|timeout|#(n/a|nv|div/0!|value!|num!|ref!|name\?|null!)",
    re.IGNORECASE,
)
_TO_ASCII = str.maketrans(
    {"\u2212": "-", "\u2013": "-", "\u00a0": " ", "\u2009": " ", "\u202f": " ", "\u2019": "'", "D": "e", "d": "e"}
    | {chr(0xFEE0 + ord(character)): character for character in "0123456789+-.,"}  # full-width forms
)
_OTHER = {".": ",", ",": "."}
_PLAIN = {mark: re.compile(rf"[+-]?(\d++[{mark}]?\d*+|[{mark}]\d++)([eE][+-]?\d+)?", re.ASCII) for mark in _OTHER}
# Fortran drops the letter to make room for an exponent of three digits: 0.1234-105.
_BARE_EXPONENT = re.compile(r"([+-]?\d?\.\d{3,})([+-][1-3]\d\d)", re.ASCII)
_GROUPED = {
    mark: re.compile(rf"[+-]?[1-9]\d{{0,2}}(?P<gap>[ '{other}])\d{{3}}((?P=gap)\d{{3}})*([{mark}]\d*)?", re.ASCII)
    for mark, other in _OTHER.items()
}


class DoubtfulNumber(str):
    """A cell whose decimal mark is in doubt. It is an error only in a column that is read as numbers."""


class StoredNumber(str):
    """The digits of a number that a workbook stores as one, so that no decimal mark applies to it."""


def parse_number(cell: str, decimal: DecimalMark = ".", grouped: bool = False) -> float | None:
    """The number in `cell`, or None if it holds none with this decimal mark.

    :param grouped: whether the other mark may separate thousands. Spaces and apostrophes always may.
    """
    text = cell.translate(_TO_ASCII).strip()
    if not _PLAIN[decimal].fullmatch(text):
        if decimal == "." and (bare := _BARE_EXPONENT.fullmatch(text)):
            return float(f"{bare[1]}e{bare[2]}")
        match = _GROUPED[decimal].fullmatch(text)
        if not match or (match["gap"] in _OTHER and not grouped):
            return None
        text = text.replace(match["gap"], "")
    return float(text.replace(",", "."))


def to_number(cell: Any) -> float:
    """A cell's number. A cell that says it has none gives NaN, and any other gives infinity."""
    is_text = isinstance(cell, str)
    if is_text and ("_" in cell or isinstance(cell, DoubtfulNumber)):  # Python would read 1_2 as 12
        return math.inf
    try:
        if math.isfinite(number := float(cell)) or not is_text:
            return number
    except (TypeError, ValueError):
        if not is_text:
            return math.nan if pd.isna(cell) is True else math.inf
    parsed = math.nan if is_missing(cell) else parse_number(cell)
    return math.inf if parsed is None else parsed


def readings(cell: str) -> dict[DecimalMark, float]:
    """The value of `cell` under each decimal mark that gives it one: `1,234` has two, and `1,5` has one."""
    return {mark: value for mark in get_args(DecimalMark) if (value := parse_number(cell, mark, True)) is not None}


def is_number(cell: str) -> bool:
    """Whether `cell` holds a number in any notation."""
    return bool(_PLAIN["."].fullmatch(cell) or readings(cell))


def is_finite_number(value: Any) -> bool:
    """Whether a value from Python or YAML is a finite number, and neither a switch nor text."""
    is_real: bool = isinstance(value, Real) and not isinstance(value, bool)
    return is_real and bool(abs(value) <= sys.float_info.max)  # A whole number may be too large for a float.


def failure_codes(numbers: Any) -> set[float]:
    """One or more numbers, and the same in single precision, in which a solver stores 1e30 as 1.00000002e30."""
    with np.errstate(over="ignore"):
        return {code for kind in (float, np.float32) for code in np.ravel(numbers).astype(kind).tolist()}


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or holds what solvers, spreadsheets and people write for no value."""
    return bool(_MISSING.fullmatch(cell.strip().removeprefix("'")))
