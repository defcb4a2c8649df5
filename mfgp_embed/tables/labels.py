"""Labelled inputs, such as a material: telling them from numbers and from run names, and coding them."""

import numbers
from collections import Counter
from collections.abc import Iterable, Sequence
from typing import Any

import numpy as np

from mfgp_embed.tables.names import fold

# Text is taken for run names if most cells differ. Nested levels repeat a name, so among many labels fewer need to.
_FEW_LABELS, _MANY_LABELS = 4, 20
_LONGEST_LABEL_WORDS = 5


def _number(cell: Any) -> float | None:
    try:
        return float(cell)
    except (TypeError, ValueError):
        return None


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
    """Whether a column's cells, less the blank ones, are labels. Numbers with a stray word are not."""
    counts = Counter(cells)
    words = [count for cell, count in counts.items() if isinstance(cell, str) and _number(cell) is None]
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


def looks_like_names(cells: Sequence[Any]) -> bool:
    """Whether a column of text holds run names or remarks, from which nothing can be learned."""
    labels = distinct_labels(cells)
    if sum(len(label.split()) for label in labels) > _LONGEST_LABEL_WORDS * len(labels):
        return True
    return len(labels) > max(_FEW_LABELS, len(cells) / 2) or len(labels) > max(_MANY_LABELS, len(cells) / 4)


def encode(cells: Iterable[Any], labels: Sequence[str]) -> np.ndarray:
    """Each cell's position among the labels, or their number if it is none of them."""
    positions = {label_key(label): position for position, label in enumerate(labels)}
    return np.array([positions.get(label_key(cell), len(labels)) for cell in cells], dtype=np.float64)
