"""Labelled inputs, such as a material: telling them from numbers and from run names, and coding them."""

import numbers
import re
import warnings
from collections import Counter
from collections.abc import Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.names import fold, listed
from mfgp_embed.data.notation import UNIT, is_missing, is_number
from mfgp_embed.errors import DataError, ExtrapolationWarning, SettingsError, did_you_mean

# Text is taken for run names if most cells differ. Nested levels repeat a name, so among many labels fewer need to.
# A study's first design may have each of several labels only once or twice.
_FEW_LABELS, _SEVERAL_LABELS, _MANY_LABELS = 4, 8, 20
_LONGEST_LABEL_WORDS = 5
_FEWEST_OF_COMMON, _LEAST_LIKENESS = 3, 0.78  # One wrong letter in five leaves a likeness of 0.8.
# These words for no value are labels too: a coating may be none, and Na is sodium.
_ALSO_LABELS = re.compile(r"(?i:none|fail|failed|failure|error|crashed|diverged|timeout|\*+)|Na")
# A number with its unit, such as 12 N, 1.5m, 20mm or 5%. A letter on a whole number, as in 316L, makes a label.
_QUANTITY = re.compile(rf"(?!\d+[A-Z]$)[$\u20ac\u00a3]?[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)? ?({UNIT}([ */]{UNIT})*)?")
_NAME_OF_REMARKS = re.compile(
    r"(remark|note|comment|message)s?|description|status|(run|job|file)([ _-]?(name|id))?|id|path|author", re.IGNORECASE
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T].*)?|\d\d?:\d\d:\d\d.*")


def _number(cell: Any) -> float | None:
    try:
        return None if isinstance(cell, str) and "_" in cell else float(cell)  # Python would read 1_2 as 12
    except (TypeError, ValueError):
        return None


def _is_word(cell: Any) -> bool:
    return (
        isinstance(cell, str) and _number(cell) is None and not (is_number(cell) or _QUANTITY.fullmatch(cell.strip()))
    )


def is_blank_label(cell: str) -> bool:
    """Whether a cell among labels is empty, or says that it has no value, as NaN, N/A and a dash do."""
    return is_missing(cell) and not _ALSO_LABELS.fullmatch(cell.strip())


def label_text(cell: Any) -> str:
    """A label as it is shown: without stray spaces, and 3 for the number 3.0."""
    if isinstance(cell, numbers.Real) and not isinstance(cell, bool) and float(cell).is_integer():
        return str(int(float(cell)))
    return " ".join(str(cell).split())


def label_key(cell: Any) -> str:
    """What two cells with the same label share, whatever their letter case, spacing or way of writing a number."""
    text = label_text(cell)
    number = _number(text)
    return fold("_" + (text if number is None or "e" in text.lower() else label_text(number)))  # "_" keeps a first "#"


def holds_labels(cells: Iterable[Any]) -> bool:
    """Whether a column's cells, less the blank ones, are labels. Numbers with a stray word or units are not."""
    counts = Counter(cells)
    words = [count for cell, count in counts.items() if _is_word(cell)]
    return 2 * sum(words) > counts.total() and 2 * len(words) >= len(counts)


def distinct_labels(cells: Iterable[Any]) -> list[str]:
    """Each label once, in its commonest spelling. Their order does not depend on that of the rows."""
    spellings: dict[str, str] = {}
    for text, _ in sorted(Counter(map(label_text, cells)).items(), key=lambda each: (-each[1], each[0])):
        spellings.setdefault(label_key(text), text)
    keys = sorted(spellings)
    if all(_number(text) is not None for text in spellings.values()):
        keys.sort(key=lambda key: float(spellings[key]))
    return [spellings[key] for key in keys]


def looks_like_names(cells: Sequence[Any], name: str = "") -> bool:
    """Whether the column of text `name` holds run names, remarks or dates, from which nothing can be learned."""
    labels = distinct_labels(cells)
    if sum(len(label.split()) for label in labels) > _LONGEST_LABEL_WORDS * len(labels):
        return True
    if _NAME_OF_REMARKS.fullmatch(name) or (labels and all(map(_DATE.fullmatch, labels))):
        return True
    shares = {_FEW_LABELS: 0.75, _SEVERAL_LABELS: 0.5, _MANY_LABELS: 0.25}
    return any(len(labels) > max(count, share * len(cells)) for count, share in shares.items())


def find_misspelt(cells: Iterable[str]) -> dict[str, str]:
    """Map each label that occurs once to a common one that is spelt nearly alike. Other digits make another label."""
    counts = Counter(cells)
    common = {fold(label): label for label, count in counts.items() if count >= _FEWEST_OF_COMMON}
    found = {}
    for label in (label for label, count in counts.items() if count == 1):
        alike = [key for key in common if re.findall(r"\d", key) == re.findall(r"\d", label)]
        for key in get_close_matches(fold(label), alike, n=1, cutoff=_LEAST_LIKENESS):
            found[label] = common[key]
    return found


def encode(cells: Iterable[Any], labels: Sequence[str]) -> np.ndarray:
    """Each cell's position among the labels, or their number if it is none of them."""
    positions = {label_key(label): position for position, label in enumerate(labels)}
    return np.array([positions.get(label_key(cell), len(labels)) for cell in cells], dtype=np.float64)


def find_categories(table: pd.DataFrame, categorical: Sequence[Any]) -> dict[str, list[str]]:
    """The labels of each column of text, and of each that `categorical` names or numbers."""
    names, asked = list(table.columns), set()
    for each in categorical:
        by_position = str(each) not in names and isinstance(each, int | np.integer) and 0 <= each < len(names)
        if not by_position and str(each) not in names:
            raise SettingsError(f"categorical names {each!r}, which is no input.{did_you_mean(each, names)}")
        asked.add(names[each] if by_position else str(each))
    found = {}
    for name, column in table.items():
        if name not in asked and column.dtype.kind != "O":
            continue
        cells = [cell for cell in column if not _is_blank(cell)]
        if name not in asked and not holds_labels(cell if isinstance(cell, str | float | int) else 0 for cell in cells):
            continue
        if name not in asked and looks_like_names(cells, name):
            raise DataError(
                f"X, column {name!r} looks like run names or remarks, such as {cells[0]!r:.40}. Leave it out, or if "
                "these are labels, name it in `categorical`."
            )
        found[name] = distinct_labels(cells)
    return found


def with_codes(table: pd.DataFrame, categories: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """The table with each label replaced by its position, and NaN for a blank. An unknown label draws a warning."""
    table = table.copy()
    for name, labels in categories.items():
        cells = table[name].to_numpy(object)
        codes = np.where([_is_blank(cell) for cell in cells], np.nan, encode(cells, labels))
        if unknown := distinct_labels(cells[codes == len(labels)]):
            warnings.warn(
                f"No run has the label {listed(unknown)} for {name!r}, so predictions there have wide intervals. The "
                f"known label nearest to {unknown[0]!r:.40} is {_nearest(unknown[0], labels)!r}.",
                ExtrapolationWarning,
                stacklevel=5,
            )
        table[name] = codes
    return table


def _nearest(label: str, labels: Sequence[str]) -> str:
    by_key = {label_key(each): each for each in labels}
    return by_key[get_close_matches(label_key(label), by_key, n=1, cutoff=0.0)[0]]


def _is_blank(cell: Any) -> bool:
    return is_blank_label(cell) if isinstance(cell, str) else pd.isna(cell) is True
