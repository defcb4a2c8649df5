"""Outputs that lie absurdly far from the rest, as the numbers that solvers write for a failed run do."""

import re
from collections.abc import Mapping, Sequence

import numpy as np
import pandas as pd

from mfgp_embed.data.table import Table
from mfgp_embed.errors import warn

_FEWEST_ORDINARY = 4  # Fewer distinct values do not show how far an output varies.
_MOST_FAR = 1 / 3  # of the distinct values. A failure code counts once, however many runs have it.
_LEAP = 20.0  # A far value is this many times farther from the median than the farthest ordinary one.
_LEAP_OF_CODE = 3.0  # The same for a number that is a usual failure code.
_TAIL_POWER = 2.0  # A long tail raises the leap that is needed to this power of the tail's own length.
_CODE = re.compile(r"9\.90*e\+01|9\.9{2,}0*e\+\d+|1\.0+e\+(0[6-9]|[1-9]\d+)")  # 99, 9999.9, 9.99e30, 1e6, 1e30


def find_far_values(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of one output's values that are absurdly far from the rest.

    Each level is judged alone, since levels may differ in scale. One with too few values for that is judged beside
    the others. A skewed output is not suspect: the longer its tail, the wider the gap must be.

    :param values: `(n,)`, with NaN for a failed run.
    :param index: `(n,)`, the level of each run.
    """
    known = np.isfinite(values)
    far = np.zeros(len(values), dtype=bool)
    for level in np.unique(index[known]):
        own = known & (index == level)
        distinct = np.unique(values[own])
        if len(distinct) > _FEWEST_ORDINARY:
            suspects = _far_among(distinct)
        else:
            suspects = np.intersect1d(distinct, _far_among(np.unique(values[known])))
            if len(suspects) == len(distinct):  # The whole level may be in other units.
                suspects = suspects[are_codes(suspects)]
        far |= own & np.isin(values, suspects)
    return far


def warn_of_far_values(
    table: Table, outputs: pd.DataFrame, groups: Mapping[str, Sequence[str]], index: np.ndarray
) -> None:
    """Warn of each output that has far values. A curve is judged by each run's value of the largest size.

    :param groups: the columns of each scalar output and curve.
    """
    for name, columns in groups.items():
        own = outputs[list(columns)].to_numpy()
        values = own[np.arange(len(own)), np.nan_to_num(np.abs(own), nan=-1.0).argmax(1)]
        far = find_far_values(np.abs(values) if columns[1:] else values, index)
        if columns[1:]:  # Peaks may be nearly equal, as at a stagnation point, so a far one must be large too.
            far &= np.abs(values) / _LEAP_OF_CODE > np.nanmax(np.abs(values[~far]), initial=0)
        if far.any():
            rest = values[~far & np.isfinite(values)]
            found = [repr(value).removesuffix(".0") for value in dict.fromkeys(values[far].tolist())]
            remedy = f"say so with --failed-value {found[0]}" if table.from_file else "replace them with NaN"
            warn(
                f"The output {name!r} is {', '.join(found[:3])}{' and others' * bool(found[3:])} in {far.sum():,} of "
                f"{far.sum() + len(rest):,} runs ({table.describe(far)}), far from its other values ({rest.min():.4g} "
                f"to {rest.max():.4g}). Such values spoil the fit. If they stand for failed runs, {remedy}."
            )


def _far_among(distinct: np.ndarray) -> np.ndarray:
    """The far ones among sorted, distinct values."""
    fewest = max(_FEWEST_ORDINARY, int(np.ceil(len(distinct) * (1 - _MOST_FAR))))
    if len(distinct) <= fewest:
        return distinct[:0]
    # Halving keeps a difference from the largest float finite.
    distance = np.abs(distinct / 2 - distinct[len(distinct) // 2] / 2)
    order = np.argsort(distance, kind="stable")
    values, codes = distinct[order], are_codes(distinct[order])
    logs = np.log(np.maximum(distance[order], np.finfo(float).tiny))
    for count in (np.flatnonzero(np.diff(logs[fewest - 1 :]) > np.log(_LEAP_OF_CODE)) + fewest).tolist():
        leap, needed = logs[count] - logs[count - 1], np.log(_LEAP)
        ordinary, side = values[:count], np.sign(values[count])
        needed = max(needed, _TAIL_POWER * (logs[count - 1] - logs[count // 2]))
        if np.all(side * ordinary > 0):  # An output that spans decades has wide gaps at its top.
            sizes = np.log(np.abs(ordinary))
            needed = max(needed, _TAIL_POWER * (sizes.max() - np.quantile(sizes, 0.25)))
        if leap > needed or codes[count]:
            return np.union1d(values[count:], _codes_of_other_sign(ordinary))
    return _codes_of_other_sign(distinct)


def _codes_of_other_sign(values: np.ndarray) -> np.ndarray:
    """Among stresses of 1e5 to 1e8, -9999 is near on a linear scale, but it is the only negative value."""
    codes = are_codes(values)
    signs = np.unique(np.sign(values[~codes & (values != 0)]))
    if len(signs) != 1 or np.count_nonzero(~codes) < _FEWEST_ORDINARY:
        return values[:0]
    return values[codes & (np.sign(values) != signs[0])]


def are_codes(values: np.ndarray) -> np.ndarray:
    """The mask of the numbers that solvers often write for a failed run, such as -9999 and 1e30."""
    sizes = np.abs(values).tolist()
    return np.array([size >= 99 and bool(_CODE.fullmatch(f"{size:.12e}")) for size in sizes], bool)
