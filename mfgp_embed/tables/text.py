"""From bytes to text."""

import re

import chardet

from mfgp_embed.errors import DataError, SettingsError, warn

# A header is too short for statistics to tell code pages apart, so only the commonest one is ever guessed.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
_NOT_CONTENT = re.compile(r"\x1b\[[\d;]*m|\x1a\Z")  # a terminal's colours, and the Ctrl-Z that ends a DOS file


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, str]:
    """The text in `content`, and its encoding. Without `encoding`, it is detected."""
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"] or ""
    # ASCII, and text with a byte-order mark, as the tables written here are, read back under any flag.
    is_sure = found.lower() in ("utf-8-sig", "utf-16", "utf-32") or content.isascii()
    used = ((None if is_sure else encoding) or found or "utf-8").lower()
    try:
        "".encode(encoding or used)
        text = content.decode(used)
    except UnicodeDecodeError:
        raise DataError(f"{source} is not {used} text. Save it as UTF-8, or name its --encoding.") from None
    except (LookupError, ValueError):
        raise SettingsError(f"Unknown encoding {encoding!r}. Try one such as 'utf-8', 'cp1252' or 'gbk'.") from None
    if not encoding and not used.startswith(("ascii", "utf")):
        warn(
            f"{source} is not UTF-8, and was read as {used}. If that spoils a name, save it as UTF-8 or, for a table, "
            "name its encoding with --encoding."
        )
    return _NOT_CONTENT.sub("", text.removeprefix("\ufeff")).replace("\0", " "), used  # Some exports pad with NUL.
