"""Column names: finding them however they were typed, and keeping them text in a spreadsheet."""

import re
import unicodedata
from collections.abc import Sequence

from mfgp_embed.errors import DataError

# Apostrophes that are already there are counted in, so that `unescape` undoes `escape` exactly.
_FORMULA = re.compile(r"['\s]*[=+\-@]")


def escape(text: str) -> str:
    """Put an apostrophe before text that a spreadsheet would run as a formula."""
    return f"'{text}" if _FORMULA.match(text) else text


def unescape(text: str) -> str:
    """Undo `escape`."""
    return text[1:] if text.startswith("'") and _FORMULA.match(text) else text


def clean(cell: str) -> str:
    """The name or label in a cell: trimmed, unescaped, and with its accents composed."""
    return unicodedata.normalize("NFC", unescape(cell.strip()))


def fold(name: str) -> str:
    """What is left of a name without its letter case, its spacing and the `#` of a commented header."""
    return " ".join(unicodedata.normalize("NFKC", name).casefold().lstrip("# ").split())


def find(name: str, names: Sequence[str], source: str) -> str | None:
    """Return the one of `names` that `name` means: itself, or else the only one that folds to the same."""
    if name and name in names:
        return name
    wanted = fold(name)
    found = [other for other in names if other and fold(other) == wanted]
    if len(found) > 1:
        raise DataError(f"{source}: {name!r} could mean {found[0]!r} or {found[1]!r}. Type the name exactly.")
    return found[0] if found else None


def listed(names: Sequence[object], most: int = 10) -> str:
    """The first few of `names`, for a message."""
    more = f" and {len(names) - most:,} more" if len(names) > most else ""
    return ", ".join(f"{name!r:.40}" for name in names[:most]) + more
