"""The user's labels for fidelity levels, and their order from cheapest to most expensive."""

import math
import re
from collections import Counter
from collections.abc import Iterable, Sequence
from itertools import islice
from typing import Any

import numpy as np

from mfgp_embed.data.names import fold, listed
from mfgp_embed.data.notation import is_missing, is_number, to_number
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
_LIKE_FORTRAN = re.compile(r"\d+d\d+", re.IGNORECASE)  # A level called 2D1 is a word.
_CLEARLY_FEWER = 0.75  # Counts that are nearer than this may differ only by a few failed runs.
_HOW_TO_ORDER = "List the levels, cheapest first, in fidelity_order (--fidelity-order at the command line)."


def order_levels(labels: Iterable[Any], order: Iterable[Any] | None = None) -> list[Label]:
    """Return the distinct `labels` as plain Python values, cheapest first.

    Numbers ascend, and words such as low/medium/high, coarse/fine and LF/HF are known. Letter case and stray
    spaces do not matter, and 1, 1.0 and "1" are one label.

    :param order: the labels, cheapest first. Any that no run has are left out.
    """
    found: dict[Label, Label] = {}
    for label, _ in Counter(_cleaned(labels)).most_common():
        found.setdefault(_key(label), label)
    if order is not None:
        given = _cleaned(order)
        if len(keys := dict.fromkeys(map(_key, given))) < len(given):
            raise DataError(f"The order of levels must name each level once, but it is {listed(given)}.")
        for key in found.keys() - keys:
            raise DataError(f"The level {found[key]!r} is not in the order given, which is {listed(given)}.")
        return [found[key] for key in keys if key in found]
    levels = list(found.values())
    if len(levels) < 2 or not any(isinstance(level, str) for level in levels):
        return sorted(levels)
    words = [re.sub(r"[\s_-]|fid(elity)?$", "", str(key)) for key in found]
    for ranks in _RANKS:
        if all(word in ranks for word in words) and len({ranks[word] for word in words}) == len(words):
            return [level for _, level in sorted(zip((ranks[word] for word in words), levels, strict=True))]
    raise DataError(f"Cannot tell which of the levels {listed(levels)} is the cheapest. {_HOW_TO_ORDER}")


def index_levels(labels: Iterable[Any], levels: Sequence[Label], places: Iterable[str] = ()) -> np.ndarray:
    """Return each label's position in `levels`. `places` are what an error calls the runs."""
    positions = {_key(level): position for position, level in enumerate(levels)}
    labels = _cleaned(labels)
    for row, label in enumerate(labels):
        if _key(label) not in positions:
            place = next(islice(places, row, None), f"Row {row} (counting from 0)")
            hint = did_you_mean(label, levels) if isinstance(label, str) else ""
            raise DataError(f"{place}: unknown level {label!r}. The levels are {listed(levels)}.{hint}")
    return np.array([positions[_key(label)] for label in labels], dtype=np.int64)


def index_column(table: Table, name: str, levels: Sequence[Label]) -> np.ndarray:
    """`index_levels` for a table's column."""
    return index_levels(table.text(name), levels, (table.place(row, name) for row in range(len(table))))


def read_levels(table: Table, name: str, order: Sequence[Any] | None = None) -> tuple[list[Label], np.ndarray]:
    """The levels in a table's column, and each row's index among them. `order` may have levels that no row has."""
    labels = table.text(name)
    if order is None and 2 * sum(map(is_number, labels)) > len(labels):
        labels = table.numbers([name])[name].tolist()  # so that a stray word is named with its row
    for row, label in enumerate(labels):
        if isinstance(label, str) and is_missing(label) and not (label and order is not None):
            raise DataError(f"{table.place(row, name)}: the level is missing.")
    if order is not None:
        given = order_levels(order, order)
        present = set(index_column(table, name, given).tolist())
        if absent := [label for position, label in enumerate(given) if position not in present]:
            warn(f"No run has the level {listed(absent)}, so the model will not.")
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


def _cleaned(labels: Any) -> list[Label]:
    """Plain words and numbers, from a sequence, an array, a tensor or a Series."""
    if isinstance(labels, str) or not isinstance(labels, Iterable) or getattr(labels, "ndim", 1) != 1:
        raise DataError(f"Levels must come as a flat sequence of labels, not as {labels!r:.60}.")
    cleaned: list[Label] = []
    for row, label in enumerate(labels.tolist() if hasattr(labels, "tolist") else labels):
        if math.isfinite(number := to_number(label)) and not _LIKE_FORTRAN.fullmatch(str(label)):
            cleaned.append(int(number) if number.is_integer() else number)
        elif isinstance(label, str) and label.strip():
            cleaned.append(label.strip())
        else:
            raise DataError(f"Row {row} (counting from 0): the level must be a number or a word, not {label!r:.60}.")
    return cleaned


def _key(label: Label) -> Label:
    return fold(label) if isinstance(label, str) else label
