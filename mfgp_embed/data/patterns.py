"""Patterns such as `Cp@*`, which stand for several columns, and the coordinates in those columns' names."""

import re
from collections.abc import Collection, Iterable, Sequence
from fnmatch import translate

from mfgp_embed.data.names import fold

_SIZE = r"(?:\d+(?:[.,]\d+)?|(?<![^\W_])\.\d+)(?:[eE][+-]?\d+)?"
# A dash after a letter is first taken for a hyphen, as in node-1, and then for a sign, as in u-1 beside u1.
_COORDINATES = [re.compile(rf"(.*?)({sign}{_SIZE})(\D*)", re.DOTALL) for sign in (r"(?:(?<![^\W_])[+-])?", "[+-]?")]


def is_pattern(name: str) -> bool:
    """Whether `name` has a wildcard."""
    return "*" in name or "?" in name


def matching(pattern: str, names: Iterable[str]) -> list[str]:
    """The `names` that `pattern` stands for, in their own order.

    The pattern is that of `fnmatch`. If nothing matches, its brackets are taken literally, as in `Cp [-]@*`, and then
    letter case is disregarded.
    """
    names = [name for name in names if name]
    for spell in (str, fold):
        for form in dict.fromkeys([spell(pattern), spell(pattern).replace("[", "[[]")]):
            matches = re.compile(translate(form)).match
            if found := [name for name in names if matches(spell(name))]:
                return found
    return []


def expected(names: Collection[str], expect: Sequence[str]) -> set[str]:
    """Those of `names` that `expect` has, in any letter case or as a pattern."""
    wanted = set(map(fold, expect))
    by_pattern = {name for pattern in filter(is_pattern, expect) for name in matching(pattern, names)}
    return by_pattern.union(name for name in names if fold(name) in wanted)


def coordinates(names: Sequence[str]) -> list[float] | None:
    """The number that ends each name, before any unit; None unless the names differ in that number alone."""
    for form in _COORDINATES:
        parts = [match for name in names if (match := form.fullmatch(name))]
        if len(parts) == len(names) and len({(fold(part[1]), fold(part[3])) for part in parts}) == 1:
            return [float(part[2].replace(",", ".")) for part in parts]
    return None
