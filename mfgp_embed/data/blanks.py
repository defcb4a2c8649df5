"""Why an input may be blank: a level lacks it, or it exists only for some values of another input.

A conditional input is held at one typical value, its filler, in every run and prediction that does not have it. It
then adds no distance between such points, and the input that it depends on tells them from the others.
"""

from collections.abc import Mapping, Sequence
from typing import Any, TypedDict

import numpy as np
import pandas as pd

from mfgp_embed.data.categories import label_key, with_codes
from mfgp_embed.data.levels import Label
from mfgp_embed.data.names import as_list, listed
from mfgp_embed.data.table import Table
from mfgp_embed.errors import DataError, did_you_mean, warn

# One blank, or blanks beside values that seldom repeat, are more likely a slip than a rule.
_FEWEST_BLANKS, _FEWEST_RUNS_PER_VALUE = 2, 3

Rules = Mapping[str, Mapping[str, Any]]
"""As in a study, `{"rib": {"kind": ["ribbed"]}}` says that `rib` exists only where `kind` is `ribbed`."""


class Condition(TypedDict):
    """An input is absent where the input `parent` has one of the labels or numbers `absent_at`, or is absent itself."""

    parent: str
    absent_at: list[Any]
    filler: float


def apply_rules(table: Table, inputs: pd.DataFrame, rules: Rules) -> dict[str, tuple[str, pd.Series]]:
    """Blank each input of `rules` where it does not exist. Return its parent, and the mask of the runs that have it."""
    stated = {}
    for typed, rule in rules.items():
        if len(rule) != 1:
            raise DataError(f"Bad condition for {typed!r}: name one other input, as in {{kind: [ribbed]}}.")
        (name, parent), [values] = table.require([typed, *rule]), map(as_list, rule.values())
        if name in inputs and parent in inputs:
            exists = inputs[parent].map(label_key).isin(list(map(label_key, values)))
            if not exists.any():
                raise DataError(f"{name!r} exists where {parent!r} is {listed(values)}, but no run has that value.")
            inputs[name], stated[name] = inputs[name].where(exists), (parent, exists)
    return stated


def explain_blanks(
    table: Table,
    inputs: pd.DataFrame,
    categories: Mapping[str, list[str]],
    index: np.ndarray,
    levels: Sequence[Label],
    stated: Mapping[str, tuple[str, pd.Series]],
) -> tuple[dict[int, list[str]], dict[str, Condition]]:
    """Return, and warn of, the inputs that each level lacks, and the conditional inputs with their parents first.

    :param stated: the result of `apply_rules`. Other conditions are guessed from the blanks.
    :raises DataError: nothing explains a blank, or a level has no input.
    """
    lacks = inputs.isna().groupby(index).all()
    for name in lacks.columns[lacks.all()]:
        raise DataError(f"{table.source}, column {name!r}: every value is NaN. Leave the column out.")
    has = ~lacks.iloc[index].set_axis(inputs.index)
    for name, (_, exists) in stated.items():
        has[name] |= ~exists
    counts = (inputs.isna() & has).sum()[list(dict.fromkeys([*stated, *inputs]))].sort_values(kind="stable")
    conditions: dict[str, Condition] = {}
    for name in counts.index[counts > 0]:
        own = inputs[has[name]]
        blank = own[name].isna()
        if name in stated:
            parent, exists = stated[name]
            for row in own.index[blank & exists[has[name]]]:
                raise table.fault(row, name, f"It exists for this run's {parent!r}, so fill it in.")
        else:
            parent = _guess_parent(table, own, name, [*counts.index[counts == 0], *conditions])
        coded = with_codes(own[[name]], {name: categories[name]} if name in categories else {})[name]
        values = sorted(set(own[parent][blank].dropna().tolist()))
        conditions[name] = Condition(parent=parent, absent_at=values, filler=coded.quantile(0.5, "lower").item())
        # A level that happens to have no run with this input does not lack it.
        lacks[name] &= ~inputs[parent].isin(own[parent][blank]).groupby(index).all()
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


def _guess_parent(table: Table, runs: pd.DataFrame, name: str, candidates: Sequence[str]) -> str:
    """The first input whose values tell the runs in which `name` is blank from the others."""
    blank = runs[name].isna()
    for parent, values in runs[list(candidates)].items() if blank.sum() >= _FEWEST_BLANKS else ():
        repeats = values.nunique() * _FEWEST_RUNS_PER_VALUE <= len(runs)
        if repeats and not (values[~blank].hasnans or values[~blank].isin(values[blank]).any()):
            where = listed(sorted(set(values[blank].dropna().tolist()))) or "blank"
            warn(
                f"The input {name!r} is blank just where {parent!r} is {where}, so it counts only for the other runs. "
                "If its values were left out by mistake, fill them in."
            )
            return parent
    advice = (
        f"It is blank in {blank.sum():,} of the {len(runs):,} runs, and neither their level nor another input's value "
        "sets them apart. Fill it in, or leave the column out (--ignore at the command line)."
    )
    raise table.fault(blank.idxmax(), name, advice if blank.sum() > 1 else "")
