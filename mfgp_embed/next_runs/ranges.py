"""The values that an input may take, and the limits on an output or a sum, read from what users write."""

import math
from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

from mfgp_embed.data.categories import label_key
from mfgp_embed.data.names import chosen, find
from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.settings import as_list

KINDS = ("log", "integer", "choices")


class Range(NamedTuple):
    """One input's values. Its kind is `linear`, one of `KINDS`, or `labels`, whose `choices` need not be numbers."""

    lower: float
    upper: float
    kind: str = "linear"
    choices: tuple[Any, ...] = ()


def known_name(key: Any, names: Sequence[str], kind: str) -> str:
    """The one of `names` that a user's key means, however it is typed. An error calls each of them a `kind`."""
    return chosen(names, find(str(key), names, f"The {kind}s") or key, kind)


def by_name(given: Any, argument: str, names: Sequence[str], kind: str) -> dict[str, Any]:
    """An argument that maps some of `names` to something, under their own spellings. None is an empty one."""
    if not isinstance(given, Mapping | None):
        raise SettingsError(f"{argument} must map {kind}s' names to their values, but is {given!r:.60}.")
    return {known_name(key, names, kind): value for key, value in (given or {}).items()}


def plain(value: Any) -> Any:
    """An array as a list, and one of its entries as a number."""
    return value.tolist() if hasattr(value, "tolist") else value


def read_range(name: str, given: Any, labelled: bool = False) -> Range:
    """From `[lower, upper]`, one value to hold, or a mapping from one of `KINDS` to a list.

    :param labelled: the input is known to take labels, so a bare list gives its choices.
    """
    if isinstance(given, Range):
        return given
    kind, values = "choices" if labelled else "linear", given
    if isinstance(given, Mapping):
        kind, values = next(iter(given.items()), ("", None))
        if labelled and list(given) != ["choices"]:
            raise SettingsError(f"Bad bounds {given!r:.60} for {name!r}, which is labelled: give its choices.")
        if len(given) != 1 or kind not in KINDS:
            raise SettingsError(
                f"Bad bounds {given!r:.60} for {name!r}: give exactly one of log, integer and choices, "
                f"as in {{integer: [3, 9]}}.{did_you_mean(kind, KINDS) * (len(given) == 1)}"
            )
    values = plain(values)
    if kind == "choices":
        return _choices(name, as_list(values), labelled)
    pair = values if isinstance(values, list | tuple) else (values, values)
    if len(pair) != 2 or not all(map(is_finite_number, pair)) or not is_finite_number(pair[1] - pair[0]):
        raise SettingsError(
            f"Bad bounds {values!r:.60} for {name!r}: give two finite numbers, the lower first, or one to hold it at. "
            "A list of values to choose from goes under 'choices'."
        )
    lower, upper = map(float, pair)
    if lower > upper:
        raise SettingsError(f"The bounds {lower:g} and {upper:g} of {name!r} are reversed. Put the lower first.")
    if kind == "log" and lower <= 0:
        raise SettingsError(f"The logarithmic input {name!r} needs positive bounds, but its lower one is {lower:g}.")
    if kind == "integer" and not (lower.is_integer() and upper.is_integer()):
        raise SettingsError(f"The integer input {name!r} needs whole numbers as bounds, not {lower:g} and {upper:g}.")
    return Range(lower, upper, kind)


def _choices(name: str, values: Sequence[Any], labelled: bool) -> Range:
    labels = [value for value in values if not is_finite_number(value)]
    if not values or not all(isinstance(label, str | bool) and str(label).strip() for label in labels):
        raise SettingsError(f"Bad choices {values!r:.60} for {name!r}: give a list of numbers or of labels.")
    if len(set(map(label_key, values))) < len(values):
        raise SettingsError(f"The choices of {name!r} must differ, and by more than letter case: {values!r:.60}.")
    if labels or labelled:
        return Range(0.0, 1.0, "labels", tuple(values))
    return Range(float(min(values)), float(max(values)), "choices", tuple(sorted(values)))


def read_limits(what: str, given: Any) -> tuple[float, float]:
    """From `[lower, upper]`, in which None stands for no limit and becomes infinite."""
    pair, unlimited = as_list(plain(given)), (-math.inf, math.inf)
    closed = {side: end for side, end in zip(unlimited, pair, strict=False) if end not in (None, side)}
    if len(pair) != 2 or not closed or not all(map(is_finite_number, closed.values())):
        raise SettingsError(
            f"Bad limits {given!r:.60} for {what}: give a lower and an upper number, of which one may be left open "
            "(None in Python, null in YAML)."
        )
    lower, upper = (float(closed.get(side, side)) for side in unlimited)
    if lower > upper:
        raise SettingsError(f"The limits of {what} are reversed: {lower:g} is above {upper:g}.")
    return lower, upper
