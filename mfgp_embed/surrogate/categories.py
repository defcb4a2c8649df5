"""Finding the labelled inputs in a user's table, and coding them."""

import warnings
from collections.abc import Mapping, Sequence
from difflib import get_close_matches
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.errors import DataError, ExtrapolationWarning, SettingsError, did_you_mean
from mfgp_embed.tables.labels import distinct_labels, encode, holds_labels, is_blank_label, label_key, looks_like_names
from mfgp_embed.tables.names import listed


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
