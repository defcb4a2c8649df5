"""Writing tables, and naming files, so that nothing in a user's text can act as a formula or a path."""

import hashlib
import os
import re
import sys
from collections.abc import Iterable

import pandas as pd

from mfgp_embed.data.names import escape, fold
from mfgp_embed.data.notation import is_number
from mfgp_embed.files import write_atomically

_NEEDS_QUOTES = re.compile(r'[\s,;|"#`]|^([%!(\[{]|//)')
_PLAIN_NUMBER = re.compile(r"-?\d+\.?\d*([eE][+-]?\d+)?", re.ASCII)
_UNENCODABLE = "" if sys.getfilesystemencoding() == "utf-8" else r"|[^\x00-\x7f]"
_UNSAFE_IN_FILE_NAME = re.compile(r'[<>:"/\\|?*%\x00-\x1f\x7f-\x9f]|^\.|[. ]$' + _UNENCODABLE)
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


def encode_file_names(names: Iterable[str]) -> list[str]:
    """For each name, text that can follow a prefix in a file's name on any system, and that differs from the others.

    Only what must be is percent-encoded. A long name is cut and ends in a hash. So does one that differs from an
    earlier one in case alone, since Windows and macOS would take the two for one file.
    """
    encoded: dict[str, str] = {}
    for name in names:
        text = _UNSAFE_IN_FILE_NAME.sub(lambda sign: "%" + sign[0].encode().hex("%").upper(), name)
        if len(text.encode()) > _MAX_NAME_BYTES or fold(text) in encoded:
            start = text.encode()[: _MAX_NAME_BYTES - 13].decode(errors="ignore")
            text = f"{start}~{hashlib.sha256(name.encode()).hexdigest()[:12]}"
        encoded[fold(text)] = text
    return list(encoded.values())


def _format_cell(value: object) -> str:
    if isinstance(value, float):
        return "" if value != value else str(value)
    if isinstance(value, str) and _PLAIN_NUMBER.fullmatch(value):  # as most text that is passed through is
        return value
    text = "" if pd.isna(value) else str(value)
    return _quote(text.strip() if is_number(text) else escape(text))


def _quote(text: str) -> str:
    return '"' + text.replace('"', '""') + '"' if _NEEDS_QUOTES.search(text) else text
