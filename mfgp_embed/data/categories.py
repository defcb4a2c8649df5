"""Labelled inputs, such as a material: telling them from numbers and from run names, and coding them."""

import re
from collections import Counter
from collections.abc import Collection, Iterable, Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.names import cell_text, fold, listed
from mfgp_embed.data.notation import UNIT, is_missing, is_number, to_number
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, ExtrapolationWarning, warn

SUMMARY_WORD = re.compile(r"(totals?|sum|mean|average):?", re.IGNORECASE)
HOW_TO_DECLARE = "Leave the column out (--ignore) or, if it holds labels, say so (--categorical, or categorical=)."

_SAMPLED_CELLS = 50  # If this many cells from all over a column are numbers, it does not hold labels.
# Text is taken for run names if most cells differ. Nested levels repeat a name, so among many labels fewer need to.
# A study's first design may have each of several labels only once or twice.
_MOST_DISTINCT = {4: 0.75, 8: 0.5, 20: 0.25}  # above each count of labels, as a share of the runs
_LONGEST_LABEL_WORDS = 5
# These words for no value are labels too: a coating may be none, and Na is sodium.
_ALSO_LABELS = re.compile(r"(?i:none|fail|failed|failure|error|crashed|diverged|timeout|\*+)|Na")
# A number with its unit, such as 12 N, 1.5m, 20mm or 5%. A letter on a whole number, as in 316L, makes a label.
_QUANTITY = re.compile(rf"(?!\d+[A-Z]$)[$\u20ac\u00a3]?[+-]?[.,]?\d[\d.,]*([eE][+-]?\d+)? ?({UNIT}([ */]{UNIT})*)?")
_NAME_OF_REMARKS = re.compile(
    r"(remark|note|comment|message)s?|description|(trial[ _])?status|(run|job|file)([ _-]?(name|id))?|id|path|author",
    re.IGNORECASE,
)
_DATE = re.compile(r"(\d{4}[-/.]\d\d?[-/.]\d\d?|\d\d?[-/.]\d\d?[-/.]\d{2,4})([ T].*)?|\d\d?:\d\d:\d\d.*")


def is_blank_label(cell: str) -> bool:
    """Whether a cell among labels is empty, or says that it has no value, as NaN, N/A and a dash do."""
    return is_missing(cell) and not _ALSO_LABELS.fullmatch(cell.strip())


def label_text(cell: Any) -> str:
    """A label as it is shown: without stray spaces, and 3 for 3.0."""
    return re.sub(r"^(-?\d+)\.0$", r"\1", " ".join(cell_text(cell).split()))


def label_key(cell: Any) -> str:
    """What two cells with the same label share, whatever their letter case, spacing or way of writing a number."""
    text = label_text(cell)
    is_plain = re.fullmatch(r"[+-]?(\d+\.?\d*|\.\d+)", text)  # 1E2 and 100 are two labels
    return fold("_" + (label_text(float(text)) if is_plain else text))  # "_" keeps a first "#"


def distinct_labels(cells: Iterable[Any]) -> list[str]:
    """Each label once, in its commonest spelling. Their order does not depend on that of the rows."""
    spellings: dict[str, str] = {}
    for text, _ in sorted(Counter(map(label_text, cells)).items(), key=lambda each: (-each[1], each[0])):
        spellings.setdefault(label_key(text), text)
    labels = [spellings[key] for key in sorted(spellings)]
    return sorted(labels, key=to_number) if np.isfinite(list(map(to_number, labels))).all() else labels


def encode(cells: Iterable[Any], labels: Sequence[str]) -> np.ndarray:
    """Each cell's position among the labels, or their number if it is none of them."""
    positions = {label_key(label): position for position, label in enumerate(labels)}
    return np.array([positions.get(label_key(cell), len(labels)) for cell in cells], dtype=np.float64)


def with_codes(inputs: pd.DataFrame, categories: Mapping[str, Sequence[str]]) -> pd.DataFrame:
    """The inputs with each label replaced by its position. A blank stays NaN, and an unknown label draws a warning."""
    inputs = inputs.copy()
    for name, labels in categories.items():
        cells = inputs[name].to_numpy(object)
        inputs[name] = codes = np.where(pd.isna(cells), np.nan, encode(cells, labels))
        if unknown := distinct_labels(cells[codes == len(labels)]):
            by_key = {label_key(each): each for each in labels}
            [nearest] = get_close_matches(label_key(unknown[0]), by_key, n=1, cutoff=0.0)
            warn(
                f"No run has the label {listed(unknown)} for {name!r}, so predictions there have wide intervals. The "
                f"known label nearest to {unknown[0]!r:.40} is {by_key[nearest]!r}.",
                ExtrapolationWarning,
            )
    return inputs


def read_inputs(table: Table, names: Sequence[str], labelled: Collection[str], advice: str = "") -> pd.DataFrame:
    """The columns `names`, as numbers or, if `labelled`, as text. NaN is blank or absent. `advice` is for a fault."""
    frame = table.numbers([name for name in names if name not in labelled], names, advice)
    for name in labelled:
        texts = table.text(name) if table.find(name) else [""] * len(table)
        frame[name] = pd.Series([np.nan if is_blank_label(text) else label_text(text) for text in texts], dtype=object)
    return frame[list(names)] if labelled else frame


def holds_labels(table: Table, name: str) -> bool:
    """Whether a column is mostly words. Numbers with a stray word or with units are not.

    :raises DataError: it holds run names, remarks or dates, from which nothing can be learned.
    """
    sample = [to_number(cell) for cell in table.column(name)[:: len(table) // _SAMPLED_CELLS + 1]]
    if np.isfinite(sample).any() and not np.isinf(sample).any():
        return False
    cells = {row: text for row, text in enumerate(table.text(name)) if not is_blank_label(text)}
    counts = Counter(cells.values())
    words = [count for cell, count in counts.items() if not is_number(cell) and not _QUANTITY.fullmatch(cell)]
    if 2 * sum(words) <= len(cells) or 2 * len(words) < len(counts):
        return False
    labels, first, last = distinct_labels(cells.values()), min(cells), max(cells)
    if (
        _NAME_OF_REMARKS.fullmatch(name)
        or sum(len(label.split()) for label in labels) > _LONGEST_LABEL_WORDS * len(labels)
        or all(map(_DATE.fullmatch, labels))
        or any(len(labels) > max(count, share * len(cells)) for count, share in _MOST_DISTINCT.items())
    ):
        raise DataError(
            f"{table.place(first, name)}: {cells[first]!r:.40} is not a number, and the column looks like run names or "
            f"remarks ({len(labels):,} distinct in {len(cells):,} runs). {HOW_TO_DECLARE}"
        )
    if SUMMARY_WORD.fullmatch(cells[last]) and counts[cells[last]] == 1:
        raise DataError(
            f"{table.place(last, name)}: {cells[last]!r} seems to mark a summary and not a run. Remove the row or, if "
            "this is a label, name the column with --categorical."
        )
    return True
