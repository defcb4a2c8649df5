"""Writing tables, and naming files, so that nothing in a user's text can act as a formula or a path."""

import hashlib
import os
import re
import sys
import unicodedata
from collections.abc import Iterable

import pandas as pd

from mfgp_embed.data.names import escape
from mfgp_embed.data.notation import is_number
from mfgp_embed.files import write_atomically

_NEEDS_QUOTES = re.compile(r'[\s,;|"#`]|^([%!(\[{]|//)')
_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*([eE][+-]?\d+)?", re.ASCII)
_UNSAFE_IN_FILE_NAME = re.compile(r'[<>:"/\\|?*%\x00-\x1f\x7f-\x9f\ud800-\udfff]|^\.|[. ]$')
_MAX_NAME_BYTES = 150  # File systems allow 255, and the caller adds a prefix and a suffix.


def write_csv(path: str | os.PathLike[str], frame: pd.DataFrame) -> None:
    """Write `frame` as `format_csv` spells it, replacing `path` only once all of it is on disk."""
    write_atomically(path, format_csv(frame))


def format_csv(frame: pd.DataFrame) -> bytes:
    """`frame`, without its index, as UTF-8 CSV.

    Floats keep every digit, and NaN is an empty cell. Text that a spreadsheet would run as a formula gains an
    apostrophe, which `read_table` takes off again. A table with text that is not ASCII starts with a byte-order mark,
    without which Excel would read it in the system's code page.
    """
    lines = [",".join(_quote(escape(str(name))) for name in frame.columns)]
    lines += (",".join(map(_format_cell, row)) for row in frame.itertuples(index=False, name=None))
    text = "\n".join([*lines, ""])
    return text.encode("utf-8" if text.isascii() else "utf-8-sig")


def encode_file_names(names: Iterable[str]) -> dict[str, str]:
    """Map each name to text that can follow a prefix in a file's name, on any system, and differs from the others.

    Only what must be is percent-encoded. That includes all of a name that differs from an earlier one in case alone,
    since Windows and macOS would take the two for one file. A long name is cut, and ends in a hash.
    """
    encoded: dict[str, str] = {}
    taken = set()
    for name in dict.fromkeys(names):
        text = _UNSAFE_IN_FILE_NAME.sub(lambda match: _percent(match[0]), name)
        if _as_compared(text) in taken or not (text.isascii() or sys.getfilesystemencoding() == "utf-8"):
            text = _percent(name)
        if len(text.encode()) > _MAX_NAME_BYTES or _as_compared(text) in taken:
            digest = hashlib.sha256(name.encode(errors="surrogatepass")).hexdigest()[:12]
            text = f"{text.encode()[: _MAX_NAME_BYTES - 13].decode(errors='ignore')}~{digest}"
        taken.add(_as_compared(text))
        encoded[name] = text
    return encoded


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else str(value)
    if isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value):  # as most text that is passed through is
        return value
    text = "" if pd.isna(value) else str(value)
    return _quote(text.strip() if is_number(text) else escape(text))


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text


def _percent(text: str) -> str:
    return "".join(f"%{byte:02X}" for byte in text.encode(errors="surrogatepass"))


def _as_compared(text: str) -> str:
    return unicodedata.normalize("NFC", text).casefold()
