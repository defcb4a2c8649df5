"""Warnings about columns that can be used, but may not hold what was meant."""

import re
import shlex
from collections import Counter
from collections.abc import Sequence
from contextlib import suppress
from difflib import get_close_matches

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import SUMMARY_WORD
from mfgp_embed.data.error_columns import guess_errors
from mfgp_embed.data.gradient_columns import guess_gradients
from mfgp_embed.data.levels import order_levels
from mfgp_embed.data.names import cell_text, fold, listed
from mfgp_embed.data.schema import Schema
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, warn

_FEWEST_COUNTED = 5  # Fewer whole numbers in a row are too easily a real input.
_MOST_LEVELS = 5  # A column with more values than this is unlikely to hold levels, whatever it is called.
_ROUNDING = 1e-13  # Values that differ by a smaller share are one value, computed in different orders.
_FEWEST_OF_COMMON, _LEAST_LIKENESS = 3, 0.78  # One wrong letter in five leaves a likeness of 0.8.
_NAME_OF_LEVELS = re.compile(r".*fidelity.*|fid|((mesh|grid)[ _]?)?level", re.IGNORECASE)


def warn_of_summary(table: Table) -> None:
    """Warn of a last row that seems to sum up the others."""
    for first, last in zip(table.cells.iloc[0], map(cell_text, table.cells.iloc[-1]), strict=True):
        if SUMMARY_WORD.fullmatch(last) and cell_text(first) != last:
            warn(f"{table.source}, row {table.rows[-1]} says {last!r}. If it is a summary and not a run, remove it.")


def warn_of_misspelt_labels(table: Table, column: pd.Series) -> None:
    """Warn of a label that only one run has, and that is nearly a common one. Other digits make another label."""
    counts = Counter(column.dropna())
    common = {fold(label): label for label, count in counts.items() if count >= _FEWEST_OF_COMMON}
    for label in (label for label, count in counts.items() if count == 1):
        alike = [key for key in common if re.findall(r"\d", key) == re.findall(r"\d", label)]
        for key in get_close_matches(fold(label), alike, n=1, cutoff=_LEAST_LIKENESS):
            place = table.place((column == label).argmax(), column.name)
            warn(f"{place}: no other run has the label {label!r:.40}. Did you mean {common[key]!r:.40}?")


def warn_of_counters(inputs: pd.DataFrame, index: np.ndarray) -> None:
    """Warn of inputs that only number the runs: through the table or within each level, shuffled or with gaps."""
    for name, column in inputs.select_dtypes(float).items():
        values, levels = column.dropna().to_numpy(), index[column.notna()]
        distinct = np.unique(values)
        counts_up = len(distinct) >= _FEWEST_COUNTED and not np.any(distinct % 1) and np.median(np.diff(distinct)) == 1
        if counts_up and len(set(zip(values.tolist(), levels.tolist(), strict=True))) == len(values):
            warn(f"The column {name!r} seems only to number the rows. If so, leave it out with --ignore.")


def warn_of_constant_levels(outputs: pd.DataFrame, schema: Schema, index: np.ndarray) -> None:
    """Warn of each scalar output or curve that is the same, but for rounding, in all the runs of a level."""
    for name, columns in schema.groups.items():
        known = outputs[columns].dropna(how="all")
        for level, values in known.groupby(index[known.index]):
            if len(values) > 1 and np.allclose(values, values.iloc[0], _ROUNDING, 0, equal_nan=True):
                value = f", at {values.iloc[0, 0]:g}," * (len(columns) == 1)
                where = f" of level {schema.levels[level]!r}" * (len(schema.levels) > 1)
                warn(
                    f"The output {name!r} is constant{value} in all {len(values):,} runs{where}, so they show nothing "
                    "of how it depends on the inputs. Check that the right column was saved."
                )


def warn_of_unnamed_levels(inputs: pd.DataFrame) -> None:
    """Warn of an input with a name such as `level`, or labels such as coarse and fine, in a table of one level."""
    for name, column in inputs.loc[:, inputs.nunique().between(2, _MOST_LEVELS)].items():
        with suppress(DataError):  # The labels are not words for levels.
            if _NAME_OF_LEVELS.fullmatch(name) or isinstance(order_levels(column)[0], str):
                warn(f"The column {name!r} is read as an input. If it holds the levels, name it with --fidelity.")


def find_doubts(inputs: Sequence[str], scalars: Sequence[str], curves: Sequence[str]) -> list[dict[str, str]]:
    """List, and warn of, the inputs that are named as standard errors or gradients are, with the flag for each."""
    doubts = []
    for kind, option, guessed in (
        ("standard errors", "--se", guess_errors(inputs, [*scalars, *curves])),
        ("gradients", "--gradient", guess_gradients(inputs, scalars)),
    ):
        for word in dict.fromkeys(guessed.values()):
            names, flag = [name for name in guessed if guessed[name] == word], f"{option} {shlex.quote(word)}"
            doubts += [{"name": name, "looks_like": kind, "flag": flag} for name in names]
            warn(
                f"The column {listed(names, 3)} is read as an input, but its name suggests {kind}. If so, pass {flag}, "
                "or use --ignore."
            )
    return doubts
