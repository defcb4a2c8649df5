"""The user's labels for fidelity levels, and their order from cheapest to most expensive."""

import math
import numbers
import re
import unicodedata
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mfgp_embed.data.names import listed
from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, did_you_mean, warn

Label = int | float | str

# Each scale runs from cheap to expensive. Labels are ordered only if one scale holds them all: nobody can say
# whether "fine" lies above or below "high".
_MIDDLE = "medium med mid middle intermediate"
_SCALES = (
    ("lowest verylow", "low lo lf l lofi lowfi", f"{_MIDDLE} mf m", "high hi hf h hifi highfi", "highest veryhigh"),
    ("coarsest verycoarse extracoarse", "coarse", _MIDDLE, "fine", "finest veryfine extrafine"),
    ("cheap", _MIDDLE, "expensive"),
)
_RANKS = [{word: rank for rank, words in enumerate(scale) for word in words.split()} for scale in _SCALES]
_NUMERAL = re.compile(r"[+-]?(\d+\.?\d*|\.\d+)(e[+-]?\d+)?", re.ASCII | re.IGNORECASE)
_CLEARLY_FEWER = 0.75  # Counts that are nearer than this may differ only by a few failed runs.
_HOW_TO_ORDER = "List the levels, cheapest first, in fidelity_order (--fidelity-order at the command line)."


def order_levels(labels: Iterable[Any], order: Iterable[Any] | None = None) -> list[Label]:
    """Return the distinct `labels` as plain Python values, cheapest first.

    Numbers ascend, and words such as low/medium/high, coarse/fine and LF/HF are known. Letter case and stray
    spaces do not matter, and 1, 1.0 and "1" are one label.

    :param order: the labels, cheapest first. Any that no run has are left out.
    """
    found: dict[Label, Label] = {}
    for label in _clean_all(labels):
        found.setdefault(_key(label), label)
    if order is not None:
        return _in_given_order(found, order)
    levels = list(found.values())
    if len(levels) < 2 or not any(isinstance(level, str) for level in levels):
        return sorted(levels)
    words = [re.sub(r"[\s_-]|fid(elity)?$", "", str(key)) for key in found]
    for ranks in _RANKS:
        if all(word in ranks for word in words) and len({ranks[word] for word in words}) == len(words):
            return [level for _, level in sorted(zip((ranks[word] for word in words), levels, strict=True))]
    raise DataError(f"Cannot tell which of the levels {listed(levels)} is the cheapest. {_HOW_TO_ORDER}")


def index_levels(labels: Iterable[Any], levels: Sequence[Label], places: Sequence[str] | None = None) -> np.ndarray:
    """Return each label's position in `levels`. `places` are what an error calls the runs."""
    positions = {_key(level): position for position, level in enumerate(levels)}
    index = []
    for row, label in enumerate(_clean_all(labels)):
        if _key(label) not in positions:
            place = _row(row) if places is None else places[row]
            hint = did_you_mean(label, levels) if isinstance(label, str) else ""
            raise DataError(f"{place}: unknown level {label!r}. The levels are {listed(levels)}.{hint}")
        index.append(positions[_key(label)])
    return np.array(index, dtype=np.int64)


def read_levels(table: Table, name: str, order: Sequence[Any] | None = None) -> tuple[list[Label], np.ndarray]:
    """The levels in a table's column, and each row's index among them. `order` may have levels that no row has."""
    labels = table.text(name)
    if order is None and 2 * sum(map(is_number, labels)) > len(labels):
        labels = table.numbers([name])[name].tolist()  # so that a stray word is named with its row
    for row, label in enumerate(labels):
        if isinstance(label, str) and is_missing(label) and not (label and order):
            raise DataError(f"{table.place(row, name)}: the level is missing.")
    if order is not None:
        index_levels(labels, order_levels(order, order), [table.place(row, name) for row in range(len(table))])
    levels = order_levels(labels, order)
    return levels, index_levels(labels, levels)


def warn_of_order(index: np.ndarray, levels: Sequence[Label], given: bool) -> None:
    """Warn if the top level has the most runs, or if the order was not `given` and numbers may fall as the cost rises.

    Numbers are trusted if they count from 0 or 1, or if the top level has clearly fewer runs than the cheapest.
    """
    if len(levels) < 2:
        return
    counts = np.bincount(index, minlength=len(levels))
    counted = any(list(levels) == list(range(start, start + len(levels))) for start in (0, 1))
    if counts[-1] > counts[:-1].max():
        warn(
            f"The top level, {levels[-1]!r}, has the most runs ({counts[-1]}, against {counts[0]} for "
            f"{levels[0]!r}), so the order of the levels is probably reversed. {_HOW_TO_ORDER}"
        )
    elif not (given or counted or isinstance(levels[0], str)) and counts[-1] > _CLEARLY_FEWER * counts[0]:
        warn(
            f"The level {levels[-1]!r} is taken for the top, most expensive one, only because it is the largest "
            "number: the counts of runs do not show the order. If the labels fall as the cost rises, as mesh sizes "
            f"do, the order is {','.join(map(str, reversed(levels))):.200}. {_HOW_TO_ORDER}"
        )


def _in_given_order(found: dict[Label, Label], order: Iterable[Any]) -> list[Label]:
    given = [_clean(label) for label in _as_list(order)]
    keys = [_key(label) for label in given if label is not None]
    if len(set(keys)) < len(given):
        raise DataError(f"The order of levels must name each level once, but it is {listed(given)}.")
    for key, label in found.items():
        if key not in keys:
            raise DataError(f"The level {label!r} is not in the order given, which is {listed(given)}.")
    return [found[key] for key in keys if key in found]


def _as_list(labels: Any) -> list[Any]:
    """A list of Python values from a sequence, an array, a tensor or a Series."""
    if isinstance(labels, str) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) != 1:
        raise DataError(f"Levels must come as a flat sequence of labels, not as {labels!r:.60}.")
    return labels.tolist() if hasattr(labels, "tolist") else list(labels)


def _clean_all(labels: Iterable[Any]) -> list[Label]:
    cleaned = []
    for row, raw in enumerate(_as_list(labels)):
        label = _clean(raw)
        if label is None:
            raise DataError(f"{_row(row)}: the level must be a finite number or a word, not {raw!r:.60}.")
        cleaned.append(label)
    return cleaned


def _clean(label: Any) -> Label | None:
    """One spelling of a label; None if it is missing, or neither a number nor a word."""
    if isinstance(label, str):
        word = label.strip()
        if not _NUMERAL.fullmatch(word):
            return word or None
        label = float(word)
    if not isinstance(label, numbers.Real | np.bool_) or not math.isfinite(label):
        return None
    number = float(label)
    return int(number) if number.is_integer() else number


def _key(label: Label) -> Label:
    return unicodedata.normalize("NFKC", label).casefold() if isinstance(label, str) else label


def _row(row: int) -> str:
    return f"Row {row} (counting from 0)"
