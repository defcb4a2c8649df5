"""Why an input may be blank: a level lacks it, or it exists only for some values of another input.

A conditional input is held at one typical value, its filler, in every run and prediction that does not have it. It
then adds no distance between such points, and the input that it depends on tells them from the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import with_codes
from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, did_you_mean, warn

# One blank, or blanks beside values that seldom repeat, are more likely a slip than a rule.
_FEWEST_BLANKS, _FEWEST_RUNS_PER_VALUE = 2, 3


class Condition(TypedDict):
    """An input is absent where the input `parent` has one of the labels or numbers `absent_at`, or is absent itself."""

    parent: str
    absent_at: list[Any]
    filler: float


def explain_blanks(
    table: Table, inputs: pd.DataFrame, categories: Mapping[str, list[str]], index: np.ndarray, levels: Sequence[Label]
) -> tuple[dict[int, list[str]], dict[str, Condition]]:
    """Return, and warn of, the inputs that each level lacks, and the conditional inputs with their parents first.

    :raises DataError: nothing explains a blank, or a level has no input.
    """
    lacks = inputs.isna().groupby(index).all()
    for name in lacks.columns[lacks.all()]:
        raise DataError(f"{table.source}, column {name!r}: every value is NaN. Leave the column out.")
    has = ~lacks.to_numpy()[index]
    counts = (inputs.isna() & has).sum().sort_values(kind="stable")
    conditions: dict[str, Condition] = {}
    for name in counts.index[counts > 0]:
        own = inputs[has[:, inputs.columns.get_loc(name)]]
        blank = own[name].isna()
        parent = next((each for each in [*counts.index[counts == 0], *conditions] if _decides(own[each], blank)), None)
        if parent is None:
            advice = (
                f"It is blank in {blank.sum():,} of the {len(own):,} runs, and neither their level nor another input's "
                "value sets them apart. Fill it in, or leave the column out (--ignore at the command line)."
            )
            raise table.fault(blank.idxmax(), name, advice * (counts[name] > 1).item())
        coded = with_codes(own[[name]], {name: categories[name]} if name in categories else {})[name]
        values = sorted(set(own[parent][blank].dropna().tolist()))
        conditions[name] = Condition(parent=parent, absent_at=values, filler=coded.quantile(0.5, "lower").item())
        # A level that happens to have no run with this input does not lack it.
        lacks[name] &= ~inputs[parent].isin(own[parent][blank]).groupby(index).all()
        warn(
            f"The input {name!r} is blank just where {parent!r} is {listed(values) or 'blank'}, so it counts only for "
            "the other runs. If its values were left out by mistake, fill them in."
        )
    lacking = {level: list(lacks.columns[own]) for level, own in enumerate(lacks.to_numpy()) if own.any()}
    for level, absent in lacking.items():
        if len(absent) == inputs.shape[1]:
            raise DataError(f"The level {levels[level]!r} has none of the inputs {listed(absent)}.")
        warn(
            f"The level {levels[level]!r} lacks the input {listed(absent)}, so that level is taken not to depend on "
            "it. If a column is misspelt or was left out by mistake, mend the table."
            + did_you_mean(absent[0], lacks.columns[lacks.any() & ~lacks.loc[level]])
        )
    return lacking, conditions


def _decides(parent: pd.Series, blank: pd.Series) -> bool:
    """Whether the values of `parent` tell the runs in the mask `blank` from the others."""
    enough = blank.sum() >= _FEWEST_BLANKS and parent.nunique() * _FEWEST_RUNS_PER_VALUE <= len(parent)
    return enough and not (parent[~blank].hasnans or parent[~blank].isin(parent[blank]).any())
