"""The column of levels, and warnings about what other columns hold."""

import re
import warnings
from collections.abc import Mapping, Sequence
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import find_misspelt
from mfgp_embed.data.far_values import warn_of_far_values
from mfgp_embed.data.levels import Label, index_levels, sort_levels
from mfgp_embed.data.notation import is_missing, is_number
from mfgp_embed.data.places import Place, describe_places
from mfgp_embed.errors import DataError, DataWarning
from mfgp_embed.tables.table import Table

_FEWEST_COUNTED = 5  # Fewer whole numbers in a row are too easily a real input.
_MOST_LEVELS = 5  # A column with more values than this is unlikely to hold levels, whatever it is called.
_ROUNDING = 1e-13  # Values that differ by a smaller share are one value, computed in different orders.
_SUMMARY_WORDS = {"total", "totals", "sum", "mean", "average"}
_DECLARE_FAILED = "say so with --failed-value {value}"
_NAME_OF_LEVELS = re.compile(r".*fidelity.*|fid|((mesh|grid)[ _]?)?level", re.IGNORECASE)


def read_labels(table: Table, name: str, order: Sequence[Any] | None = None) -> list[Any]:
    """Return a column of levels, as numbers if it holds numbers and otherwise as words."""
    labels: list[Any] = table.text(name)
    numbers = sum(map(is_number, labels))
    if numbers == len(labels) or (order is None and 2 * numbers > len(labels)):
        labels = table.numbers([name])[name].tolist()
    for row, label in enumerate(labels):
        if isinstance(label, str) and is_missing(label) and not (label and order):
            raise DataError(f"{table.place(row, name)}: the level is missing.")
    if order is not None:
        index_levels(labels, sort_levels(order, order), [table.place(row, name) for row in range(len(table))])
    return labels


def is_summary_word(cell: str) -> bool:
    """Whether `cell` is what people write beside a row of totals."""
    return cell.casefold().rstrip(":") in _SUMMARY_WORDS


def warn_of_summary(table: Table) -> None:
    """Warn of a last row that seems to sum up the others."""
    for column in table.columns:
        if is_summary_word(word := column[-1].strip()) and column[0].strip() != word:
            warnings.warn(
                f"{table.source}, row {table.rows[-1]} says {word!r}. If it is a summary and not a run, remove it.",
                DataWarning,
                stacklevel=3,
            )


def warn_of_misspelt_labels(labelled: pd.DataFrame, places: Sequence[Place]) -> None:
    """Warn of a label that only one run has, and that is nearly a common one."""
    for name, column in labelled.items():
        for label, common in find_misspelt(column.dropna()).items():
            where = describe_places([places[column.tolist().index(label)]])
            warnings.warn(
                f"{where}, column {name!r}: no other run has the label {label!r:.40}. Did you mean {common!r:.40}?",
                DataWarning,
                stacklevel=3,
            )


def warn_of_counters(inputs: pd.DataFrame, index: np.ndarray) -> None:
    """Warn of inputs that only number the runs: through the table or within each level, shuffled or with gaps."""
    for name, column in inputs.select_dtypes(float).items():
        values, levels = column.dropna().to_numpy(), index[column.notna()]
        distinct = np.unique(values)
        if len(distinct) < _FEWEST_COUNTED or np.any(distinct % 1) or np.median(np.diff(distinct)) != 1:
            continue
        if len(set(zip(values.tolist(), levels.tolist(), strict=True))) == len(values):
            warnings.warn(
                f"The column {name!r} seems only to number the rows. If so, leave it out with --ignore.",
                DataWarning,
                stacklevel=3,
            )


def warn_of_constant_levels(outputs: pd.DataFrame, index: np.ndarray, levels: Sequence[Label]) -> None:
    """Warn of each output that has one value, but for rounding, in all the runs of a level."""
    for name, column in outputs.items():
        for level, values in column.dropna().groupby(index[column.notna()]):
            if len(values) > 1 and np.allclose(values, values.iloc[0], rtol=_ROUNDING, atol=0):
                where = f" of level {levels[level]!r}" if len(levels) > 1 else ""
                warnings.warn(
                    f"The output {name!r} is constant, at {values.iloc[0]:g}, in all {len(values):,} runs{where}, so "
                    "they show nothing of how it depends on the inputs. Check that the right column was saved.",
                    DataWarning,
                    stacklevel=2,
                )


def warn_of_unnamed_levels(inputs: pd.DataFrame) -> None:
    """Warn of an input that looks like the column of levels, in a table that is read as one level."""
    for name, column in inputs.items():
        if 1 < column.nunique() <= _MOST_LEVELS and (
            _NAME_OF_LEVELS.fullmatch(str(name)) or _are_words_for_levels(column)
        ):
            warnings.warn(
                f"The column {name!r} is read as an input. If it holds the levels, name it with --fidelity.",
                DataWarning,
                stacklevel=3,
            )


def warn_of_far_runs(
    outputs: pd.DataFrame, curves: Mapping[str, Sequence[str]], index: np.ndarray, places: Sequence[Place]
) -> None:
    """Warn, by file and row, of values that may stand for failed runs."""

    def describe(runs: np.ndarray) -> str:
        return describe_places(places[run] for run in runs.tolist())

    columns = {pattern: outputs.columns.get_indexer(own).tolist() for pattern, own in curves.items()}
    warn_of_far_values(outputs.to_numpy(), list(outputs), index, describe, _DECLARE_FAILED, columns)


def _are_words_for_levels(column: pd.Series) -> bool:
    """Such as coarse and fine."""
    try:
        return column.dtype == object and all(isinstance(level, str) for level in sort_levels(column))
    except DataError:
        return False
