"""Outputs that lie absurdly far from the rest, as the numbers that solvers write for a failed run do."""

import re
import warnings
from collections.abc import Callable, Iterator, Mapping, Sequence

import numpy as np

from mfgp_embed.data.names import listed
from mfgp_embed.errors import DataWarning

_FEWEST_ORDINARY = 4  # Fewer distinct values do not show how far an output varies.
_MOST_FAR = 1 / 3  # of the distinct values. A failure code counts once, however many runs have it.
_LEAP = 20.0  # A far value is this many times farther from the median than the farthest ordinary one.
_LEAP_OF_CODE = 3.0  # The same for a number that is a usual failure code.
_TAIL_POWER = 2.0  # A long tail raises the leap that is needed to this power of the tail's own length.
_CODE = re.compile(r"9\.9{2,}0*e\+\d+|1\.0+e\+(0[6-9]|[1-9]\d+)")  # 999, 9999.9, 9.99e30, 1e6, 1e30
_SMALLEST_CODE = 99


class FarValueWarning(DataWarning):
    """Some values of an output are so far from the rest that they may stand for failed runs."""


def find_far_values(values: np.ndarray, index: np.ndarray) -> np.ndarray:
    """Return the (n,) mask of one output's values that are absurdly far from the rest.

    Each level is judged alone, since levels may differ in scale. One with too few values for that is judged beside
    the others. A skewed output is not suspect: the longer its tail, the wider the gap must be.

    Args:
        values: (n,), with NaN for a failed run.
        index: (n,) the level of each run.

    Example:
        >>> find_far_values(np.array([1.2, 0.7, -9999, 1.9, 1.4, 0.9]), np.zeros(6, int)).nonzero()[0].tolist()
        [2]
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
                suspects = suspects[_are_codes(suspects)]
        far |= own & np.isin(values, suspects)
    return far


def warn_of_far_values(
    outputs: np.ndarray,
    names: Sequence[str],
    index: np.ndarray,
    describe_rows: Callable[[np.ndarray], str] | None = None,
    remedy: str = "replace them with NaN",
    curves: Mapping[str, Sequence[int]] | None = None,
) -> None:
    """Issue a `FarValueWarning` for each output that has values absurdly far from the rest.

    Args:
        outputs: (n, m), with NaN for a failed run.
        names: The m outputs' names.
        index: (n,) the level of each run.
        describe_rows: Says where the runs at some positions are. By default they are counted from 0.
        remedy: How the caller's user marks failed runs. `{value}` stands for the first far value.
        curves: The positions of each curve's columns. A curve is judged by each run's value of the largest size.
    """
    for name, values, far in _judge(outputs, names, index, curves or {}):
        if not far.any():
            continue
        rows, rest = np.flatnonzero(far), values[~far & np.isfinite(values)]
        where = describe_rows(rows) if describe_rows else f"row {listed(rows.tolist())}, counting from 0"
        found = [repr(value).removesuffix(".0") for value in dict.fromkeys(values[far].tolist())]
        shown = ", ".join(found[:3]) + (" and others" if len(found) > 3 else "")
        warnings.warn(
            f"The output {name!r} is {shown} in {len(rows):,} of {len(rows) + len(rest):,} runs ({where}), far from "
            f"its other values ({rest.min():.4g} to {rest.max():.4g}). Such values spoil the fit. If they stand for "
            f"failed runs, {remedy.format(value=found[0])}.",
            FarValueWarning,
            stacklevel=3,
        )


def _judge(
    outputs: np.ndarray, names: Sequence[str], index: np.ndarray, curves: Mapping[str, Sequence[int]]
) -> Iterator[tuple[str, np.ndarray, np.ndarray]]:
    """Each output's or curve's name, its (n,) values and the mask of the far ones."""
    points = {column for columns in curves.values() for column in columns}
    for column, name in enumerate(names):
        if column not in points:
            yield name, outputs[:, column], find_far_values(outputs[:, column], index)
    for pattern, columns in curves.items():
        own = outputs[:, list(columns)]
        peaks = own[np.arange(len(own)), np.nan_to_num(np.abs(own), nan=-1.0).argmax(1)]
        far = find_far_values(np.abs(peaks), index)
        # Peaks may be nearly equal, as at a stagnation point, so one that is far from the others must be large too.
        yield pattern, peaks, far & (np.abs(peaks) / _LEAP_OF_CODE > np.nanmax(np.abs(peaks[~far]), initial=0))


def _far_among(distinct: np.ndarray) -> np.ndarray:
    """The far ones among sorted, distinct values."""
    fewest = max(_FEWEST_ORDINARY, int(np.ceil(len(distinct) * (1 - _MOST_FAR))))
    if len(distinct) <= fewest:
        return distinct[:0]
    # Halving keeps a difference from the largest float finite.
    distance = np.abs(distinct / 2 - distinct[len(distinct) // 2] / 2)
    order = np.argsort(distance, kind="stable")
    values, codes = distinct[order], _are_codes(distinct[order])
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
    codes = _are_codes(values)
    signs = np.unique(np.sign(values[~codes & (values != 0)]))
    if len(signs) != 1 or np.count_nonzero(~codes) < _FEWEST_ORDINARY:
        return values[:0]
    return values[codes & (np.sign(values) != signs[0])]


def _are_codes(values: np.ndarray) -> np.ndarray:
    sizes = np.abs(values).tolist()
    return np.array([size == _SMALLEST_CODE or (size > _SMALLEST_CODE and _is_code(size)) for size in sizes], bool)


def _is_code(size: float) -> bool:
    return bool(_CODE.fullmatch(f"{size:.12e}"))
