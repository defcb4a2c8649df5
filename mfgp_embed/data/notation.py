"""How numbers are written: decimal marks, groups of thousands, Fortran exponents, and words for no value."""

import math
import re
from contextlib import suppress
from dataclasses import dataclass
from typing import Literal

import numpy as np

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


@dataclass(frozen=True)
class Notation:
    """One way to write numbers.

    Args:
        decimal: The decimal mark.
        grouped: Whether the other mark may separate thousands. Spaces and apostrophes always may.
    """

    decimal: DecimalMark = "."
    grouped: bool = False

    def parse(self, cell: str) -> float | None:
        """Return the number in `cell`, or None if it holds no number in this notation."""
        text = cell.translate(_TO_ASCII).strip()
        if not _PLAIN[self.decimal].fullmatch(text):
            if self.decimal == "." and (bare := _BARE_EXPONENT.fullmatch(text)):
                return float(f"{bare[1]}e{bare[2]}")
            match = _GROUPED[self.decimal].fullmatch(text)
            if not match or (match["gap"] in _OTHER and not self.grouped):
                return None
            text = text.replace(match["gap"], "")
        return float(text.replace(",", "."))

    def parse_all(self, cells: list[str]) -> np.ndarray:
        """Return the numbers in `cells`, with NaN wherever there is no finite number."""
        values = self.parse_plain(cells)
        if values is None:
            values = np.array([self.parse(cell) for cell in cells], dtype=float)
        return np.where(np.isfinite(values), values, math.nan)

    def parse_plain(self, cells: list[str]) -> np.ndarray | None:
        """The fast path: the numbers in `cells` if each is empty or one that Python reads, but for the mark."""
        joined = "".join(cells)
        if "_" in joined or _OTHER[self.decimal] in joined:  # Python would read 1_2 as 12
            return None
        if self.decimal == ",":
            cells = [cell.replace(",", ".") for cell in cells]
        with suppress(ValueError):
            filled = cells if all(cells) else [cell or "nan" for cell in cells]
            return np.fromiter(map(float, filled), dtype=float, count=len(cells))
        return None


def readings(cell: str) -> dict[DecimalMark, float]:
    """The value of `cell` under each decimal mark that gives it one: `1,234` has two, and `1,5` has one."""
    marks: tuple[DecimalMark, ...] = (".", ",")
    return {mark: value for mark in marks if (value := Notation(mark, grouped=True).parse(cell)) is not None}


def is_number(cell: str) -> bool:
    """Whether `cell` holds a number in any notation."""
    return bool(_PLAIN["."].fullmatch(cell) or readings(cell))


def is_missing(cell: str) -> bool:
    """Whether `cell` is empty, or holds what solvers, spreadsheets and people write for no value."""
    return bool(_MISSING.fullmatch(cell.strip().removeprefix("'")))
