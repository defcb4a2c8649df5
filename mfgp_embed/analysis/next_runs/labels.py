"""Labelled inputs as the model sees them: one column NAME=LABEL per label, which is 1 in the runs that have it."""

from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.errors import DataError, did_you_mean
from mfgp_embed.tables.names import find, listed

Labels = Mapping[str, Sequence[Any]]
"""The labels of each labelled input."""


def indicator(name: str, label: Any) -> str:
    """The name of a label's column."""
    return f"{name}={label}"


def labels_among(name: str, columns: Sequence[str]) -> list[str]:
    """The labels of the input `name` that have one of these columns."""
    prefix = indicator(name, "")
    return [column.removeprefix(prefix) for column in columns if column.startswith(prefix)]


def encode(name: str, labels: Sequence[Any], cells: Sequence[Any], source: str) -> dict[str, np.ndarray]:
    """The columns of one labelled input, from its cells in the table that errors call `source`."""
    known, found = [str(label) for label in labels], {}
    for text in dict.fromkeys(map(str, cells)):
        found[text] = find(text, known, source)
        if found[text] is None:
            raise DataError(
                f"{source}: {text!r} is not a label of {name!r}. Its labels are {listed(known)}."
                f"{did_you_mean(text, known)}"
            )
    return {indicator(name, label): np.array([found[str(cell)] == label for cell in cells], float) for label in known}


def decode(frame: pd.DataFrame, labelled: Labels) -> pd.DataFrame:
    """The table with each labelled input's columns replaced by one column of its labels."""
    frame = frame.copy()
    for name, labels in labelled.items():
        columns = [indicator(name, label) for label in labels]
        cells = [labels[position] for position in frame[columns].to_numpy().argmax(1)]
        frame.insert(min(map(frame.columns.get_loc, columns)), name, pd.Series(cells, frame.index, dtype=object))
        frame = frame.drop(columns=columns)
    return frame
