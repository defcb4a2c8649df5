"""The words of `suggest`'s flags, as the arguments of the Python function, which checks their values."""

import re
from collections.abc import Sequence
from contextlib import suppress
from typing import Any

from mfgp_embed.errors import SettingsError

_NAMED_GOAL = re.compile(r"(.+?)=(target=.*|[A-Za-z]+)", re.DOTALL)
_NUMBER = r"(?:\d+\.?\d*|\.\d+)(?:[eE][+-]?\d+)?"
_SIGNED = rf"\s*([+-]?{_NUMBER})\s*"


def number(text: str) -> Any:
    """Text that is no number stays text, for the check that knows what was wanted to refuse."""
    for kind in (int, float):
        with suppress(ValueError):
            return kind(text)
    return text


def read_goals(words: Sequence[str], outputs: Sequence[str]) -> str | dict[str, str]:
    """One goal, or a goal for each output that is named."""
    named = [
        None if word.startswith("target=") and "target" not in outputs else _NAMED_GOAL.fullmatch(word)
        for word in words
    ]
    if not any(named):
        return words[-1] if words else "learn"
    if not all(named):
        raise SettingsError("With several goals, each must name its output, as in --goal lift=maximize.")
    return {match[1]: match[2] for match in named if match}


def read_bounds(words: Sequence[str], inputs: Sequence[str]) -> dict[str, Any]:
    """Later words override earlier ones. The values of any name but the numeric `inputs` stay text, as labels."""
    from mfgp_embed.data.names import find
    from mfgp_embed.next_runs.ranges import KINDS
    from mfgp_embed.tables import read_yaml

    bounds: dict[str, Any] = {}
    for word in words:
        name, _, ends = word.rpartition("=")
        if word.lower().endswith((".yaml", ".yml")):
            bounds |= read_yaml(word)
        elif name:
            first, *rest = parts = ends.split(":")
            numeric = find(name, inputs, "--bounds") is not None
            if numeric and "," in ends:
                raise SettingsError(f"Bad --bounds {word!r}. Part the ends with a colon, as in NAME=0.5:2.")
            read = number if numeric else str
            if first in KINDS and rest:
                bounds[name] = {first: list(map(read, rest))}
            else:
                bounds[name] = list(map(read, parts)) if rest else read(first)
        else:
            raise SettingsError(f"Bad --bounds {word!r}. Write NAME=LOW:HIGH or NAME=VALUE, or name a .yaml file.")
    return bounds


def read_constraints(words: Sequence[str], outputs: Sequence[str]) -> dict[str, Any]:
    """Limits by output. Its two ends may come in two words."""
    from mfgp_embed.data.names import find

    constraints: dict[str, Any] = {}
    for word in words:
        name, _, ends = word.rpartition("=")
        if not name or ends.count(":") != 1:
            raise SettingsError(f"Bad --constraint {word!r}. Write NAME=LOW:HIGH, NAME=LOW: or NAME=:HIGH.")
        name = find(name, outputs, "--constraint") or name
        pairs = zip(ends.split(":"), constraints.get(name, (None, None)), strict=True)
        constraints[name] = [number(end) if end.strip() else earlier for end, earlier in pairs]
    return constraints


def read_input_constraint(word: str, inputs: Sequence[str]) -> dict[str, Any]:
    """From text such as `span - 2*ribs <= 4`, `a + b = 1` or `0 <= a - b <= 1`. Names may hold any character."""
    from mfgp_embed.data.names import find, listed

    def fault() -> SettingsError:
        return SettingsError(
            f"Bad --input-constraint {word!r}. Write a sum of inputs and a number, as in 'a - 2*b <= 4', 'a + b = 1' "
            f"or '0 <= a - b <= 1'. The inputs are {listed(inputs)}."
        )

    parts = re.fullmatch(rf"(?:{_SIGNED}<=)?(.+?)(<=|>=|==?){_SIGNED}", word, re.DOTALL)
    if not parts or (parts[1] and parts[3] != "<="):
        raise fault()
    names = "|".join(map(re.escape, sorted(inputs, key=len, reverse=True)))
    term = re.compile(rf"\s*([+-]??)\s*(?:({_NUMBER})\s*\*\s*)?({names})\s*(?=[+-]|$)", re.IGNORECASE)
    weights: dict[str, float] = {}
    position = 0
    while position < len(parts[2]):
        if not (match := term.match(parts[2], position)):
            raise fault()
        name, position = find(match[3], inputs, "--input-constraint") or match[3], match.end()
        weights[name] = weights.get(name, 0.0) + float(match[1] + (match[2] or "1"))
    value, lower = float(parts[4]), float(parts[1]) if parts[1] else None
    return {"weights": weights, "range": {"<=": [lower, value], ">=": [value, None]}.get(parts[3], [value, value])}
