"""The values that an input may take, and the limits on an output or a sum, read from what users write."""

import math
import numbers
from collections.abc import Mapping, Sequence
from typing import Any, Literal, NamedTuple

from mfgp_embed.data.blanks import Condition
from mfgp_embed.data.categories import label_key
from mfgp_embed.data.names import find, listed
from mfgp_embed.errors import SettingsError, did_you_mean
from mfgp_embed.settings import as_list

KINDS = ("log", "integer", "choices")


class Range(NamedTuple):
    """One input's values. `choices` are ascending numbers, or for the kind `labels` anything that has a name."""

    lower: float
    upper: float
    kind: Literal["linear", "log", "integer", "choices", "labels"] = "linear"
    choices: tuple[Any, ...] = ()


def known_name(key: Any, names: Sequence[str], kind: str) -> str:
    """The one of `names` that a user's key means. An error calls each of them a `kind`."""
    if (name := find(str(key), names, f"The {kind}s")) is None:
        raise SettingsError(f"Unknown {kind} {key!r}. The {kind}s are {listed(names)}.{did_you_mean(key, names)}")
    return name


def as_mapping(given: Any, argument: str, meaning: str) -> Mapping[Any, Any]:
    """An argument that must be a mapping, or None for an empty one."""
    if given is not None and not isinstance(given, Mapping):
        raise SettingsError(f"{argument} must map {meaning}, but is {given!r:.60}.")
    return given or {}


def read_range(name: str, given: Any) -> Range:
    """From `[lower, upper]`, one value to hold, or a mapping from `log`, `integer` or `choices` to a list."""
    if not isinstance(given, Mapping):
        return Range(*_ends(name, given))
    if len(given) != 1 or next(iter(given)) not in KINDS:
        hint = did_you_mean(next(iter(given), ""), KINDS) if len(given) == 1 else ""
        raise SettingsError(
            f"Bad bounds {given!r:.60} for {name!r}: give exactly one of log, integer and choices, "
            f"as in {{integer: [3, 9]}}.{hint}"
        )
    [(kind, values)] = given.items()
    if kind == "choices":
        return _choices(name, plain(values))
    lower, upper = _ends(name, values)
    if kind == "log" and lower <= 0:
        raise SettingsError(f"The logarithmic input {name!r} needs positive bounds, but its lower one is {lower:g}.")
    if kind == "integer" and not (lower.is_integer() and upper.is_integer()):
        raise SettingsError(f"The integer input {name!r} needs whole numbers as bounds, not {lower:g} and {upper:g}.")
    return Range(lower, upper, kind)


def read_labels(name: str, given: Any) -> Range:
    """For an input that is known to be labelled: from one label, a list of them, or a mapping from `choices` to one."""
    if isinstance(given, Mapping) and list(given) != ["choices"]:
        raise SettingsError(f"Bad bounds {given!r:.60} for {name!r}, which is labelled: give its choices.")
    return _choices(name, as_list(plain(given["choices"] if isinstance(given, Mapping) else given)), labelled=True)


def read_conditions(given: Mapping[str, Mapping[str, Any]] | None, ranges: Mapping[str, Range]) -> dict[str, Condition]:
    """From `{input: {parent: values}}`, which says that an input exists only where a discrete one has those values."""
    found = {}
    for name, rule in (given := given or {}).items():
        for unknown in {name, *rule} - ranges.keys():
            raise SettingsError(f"'conditions' names {unknown!r}, which is no input.{did_you_mean(unknown, ranges)}")
        parent, own = next(iter(rule), name), ranges[name]
        if len(rule) != 1 or ranges[parent].kind in ("linear", "log") or (parent in given and parent not in found):
            raise SettingsError(
                f"Bad condition for {name!r}: name one input with choices or integers, as in {{kind: [ribbed]}}. "
                "If that input has a condition too, give it first."
            )
        options = ranges[parent].choices or range(int(ranges[parent].lower), int(ranges[parent].upper) + 1)
        wanted = set(map(label_key, as_list(rule[parent])))
        if not wanted or wanted - set(map(label_key, options)):
            raise SettingsError(f"Bad condition for {name!r}: {parent!r} takes the values {listed(options)}.")
        middle = math.sqrt(own.lower * own.upper) if own.kind == "log" else (own.lower + own.upper) / 2
        middle = own.choices[len(own.choices) // 2] if own.kind == "choices" else middle
        fillers = {"labels": 0, "integer": round(middle)}
        absent_at = [option for option in options if label_key(option) not in wanted]
        found[name] = Condition(parent=parent, absent_at=absent_at, filler=float(fillers.get(own.kind, middle)))
    return found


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


def is_finite_number(value: Any) -> bool:
    """Whether `value` is a finite number, and not a switch or text."""
    try:
        return isinstance(value, numbers.Real) and not isinstance(value, bool) and math.isfinite(value)
    except OverflowError:
        return False


def plain(value: Any) -> Any:
    """An array as a list."""
    return value.tolist() if hasattr(value, "tolist") else value


def _ends(name: str, ends: Any) -> tuple[float, float]:
    ends = plain(ends)
    pair = ends if isinstance(ends, list | tuple) else (ends, ends)
    if len(pair) != 2 or not all(is_finite_number(end) for end in pair) or not math.isfinite(pair[1] - pair[0]):
        raise SettingsError(
            f"Bad bounds {ends!r:.60} for {name!r}: give two finite numbers, the lower first, or one to hold it at. "
            "A list of values to choose from goes under 'choices'."
        )
    if pair[0] > pair[1]:
        raise SettingsError(f"The bounds {pair[0]:g} and {pair[1]:g} of {name!r} are reversed. Put the lower first.")
    return float(pair[0]), float(pair[1])


def _choices(name: str, values: Any, labelled: bool = False) -> Range:
    def usable(value: Any) -> bool:
        return isinstance(value, bool) or is_finite_number(value) or (isinstance(value, str) and bool(value.strip()))

    if not isinstance(values, list | tuple) or not values or not all(map(usable, values)):
        raise SettingsError(f"Bad choices {values!r:.60} for {name!r}: give a list of numbers or of labels.")
    numeric = not labelled and all(map(is_finite_number, values))
    if len({value if numeric else label_key(value) for value in values}) < len(values):
        raise SettingsError(f"The choices of {name!r} must differ, and by more than letter case: {values!r:.60}.")
    if numeric:
        return Range(float(min(values)), float(max(values)), "choices", tuple(sorted(values)))
    return Range(0.0, 1.0, "labels", tuple(values))
