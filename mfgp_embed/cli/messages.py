"""What the commands print: results on stdout, and one plain line per warning or error on stderr."""

import sys
import warnings
from collections.abc import Iterable, Iterator, Sequence
from contextlib import contextmanager
from functools import cache
from typing import TextIO

from rich.cells import cell_len

from mfgp_embed.errors import MfgpWarning


def say(line: str = "") -> None:
    """Print one line of results."""
    print(_printable(line, sys.stdout), flush=True)


def tell(message: str) -> None:
    """Print `message` as one line on stderr."""
    print(_printable(" ".join(map(str.strip, message.splitlines())), sys.stderr), file=sys.stderr, flush=True)


def say_table(header: Sequence[str], rows: Iterable[Sequence[object]]) -> None:
    """Print aligned columns, with `format_value` applied to each cell. Nothing is cut to fit the terminal."""
    lines = [[_printable(format_value(cell), sys.stdout) for cell in row] for row in [header, *rows]]
    widths = [max(map(cell_len, column)) for column in zip(*lines, strict=True)]
    for line in lines:
        say("  ".join(cell + " " * (width - cell_len(cell)) for cell, width in zip(line, widths, strict=True)).rstrip())


def format_value(value: object) -> str:
    """Four significant digits of a float, a list with commas, and a dash for nothing."""
    if isinstance(value, list):
        return ", ".join(map(format_value, value)) or "-"
    if isinstance(value, float):
        return f"{value:.4g}"
    return "-" if value is None else str(value)


def explain(error: Exception) -> str:
    """The message for a user's fault, with any notes that were added to it on its way up."""
    message = str(error)
    if isinstance(error, OSError) and error.strerror:
        message = f"{error.filename}: {error.strerror}." if error.filename else f"{error.strerror}."
    return " ".join([message, *getattr(error, "__notes__", [])])


@contextmanager
def plain_warnings() -> Iterator[None]:
    """Show each distinct warning once, without the file and line of source that Python adds.

    What libraries deprecate concerns programmers, and is not shown.
    """
    tell_once = cache(tell)

    def show(message: Warning | str, category: type[Warning], *_: object, **__: object) -> None:
        if not issubclass(category, DeprecationWarning | FutureWarning):
            tell_once(f"Warning: {message}")

    with warnings.catch_warnings():
        warnings.simplefilter("always", MfgpWarning)
        warnings.showwarning = show
        yield


def _printable(text: str, stream: TextIO) -> str:
    """Spell out control characters in a user's names, and any character that the stream cannot encode."""
    text = "".join(sign if sign.isprintable() else ascii(sign)[1:-1] for sign in text)
    encoding = stream.encoding or "utf-8"
    return text.encode(encoding, errors="backslashreplace").decode(encoding)
