"""Cells that hold several numbers in brackets, as OpenFOAM writes vectors, and names for their components."""

import re

from mfgp_embed.data.notation import is_missing, is_number

# Brackets nested up to three deep, which a regular expression has to spell out.
BRACKETS = r"\((?:[^()]|\((?:[^()]|\([^()]*+\))*+\))*+\)|\[[^\[\]]*+\]"

_VECTOR = re.compile(BRACKETS)
_NOT_A_GAP = re.compile(r"[^\s()\[\]]+")
_INNERMOST = re.compile(r"\([^()]*\)")
_GROUP = re.compile(r"([^()\[\]]*)[(\[]([^()\[\]]*)[)\]]")


def components(cell: str) -> list[str] | None:
    """The numbers in a cell such as `(1 2 3)`, `[1, 2]` or `((1 2) (3 4))`; None for any other cell.

    `(1.5)` is no vector, since accountants write a negative number so, and `(1,5)` may be the same.
    """
    cell = cell.strip()
    if not cell.startswith(("(", "[")) or not _VECTOR.fullmatch(cell):
        return None
    parts = [part.removesuffix(",") for part in _NOT_A_GAP.findall(cell) if part != ","]
    if len(parts) == 1 and not is_number(parts[0]):
        parts = parts[0].split(",")
    return parts if len(parts) > 1 and all(is_number(part) or is_missing(part) for part in parts) else None


def holds_numbers(cell: str) -> bool:
    """Whether `cell` is a number or a vector."""
    return is_number(cell) or components(cell) is not None


def component_names(name: str, example: str) -> list[str]:
    """A name for each component of a column of vectors like `example`.

    Example:
        >>> component_names("(fx fy)", "(1 2)"), component_names("U", "(1 2 3)")
        (['fx', 'fy'], ['U_x', 'U_y', 'U_z'])
    """
    count = len(components(example) or ())
    if group := _GROUP.fullmatch(name):
        prefix, words = group[1].strip(), group[2].replace(",", " ").split()
        parts = [f"{prefix}_{word}" if prefix else word for word in words]
        if len(parts) == count:
            return parts
        if len(parts) > 1 and len(parts) == len(inner := _INNERMOST.findall(example)):
            return [each for part, vector in zip(parts, inner, strict=True) for each in component_names(part, vector)]
    return [f"{name}_{axis}" for axis in ("xyz" if count == 3 else range(1, count + 1))]
