"""A file's bytes and text, within limits. It is measured before it is unpacked, where its format allows that."""

import io
import os
import re
import zipfile

import chardet

from mfgp_embed.data.limits import check_limit
from mfgp_embed.errors import DataError, SettingsError, warn

# A header is too short for statistics to tell code pages apart, so only the commonest one is ever guessed.
_ENCODINGS = ["ascii", "utf-8", "utf-8-sig", "utf-16", "utf-16-le", "utf-16-be", "utf-32", "cp1252"]
# A terminal's colours, the byte-order marks of joined files, Markdown's fences, and the Ctrl-Z that ends a DOS file.
_NOT_CONTENT = re.compile(r"\x1b\[[\d;]*m|\ufeff|```\w*(?= *$)|\x1a\Z", re.MULTILINE)


def read_bytes(path: str, megabytes: int = 2048) -> bytes:
    """The content of a file or a pipe, unless it is larger than this."""
    limit = megabytes << 20
    with open(path, "rb") as stream:
        size = os.fstat(stream.fileno()).st_size  # which is 0 for a pipe
        if size <= limit and len(content := stream.read(size or limit + 1)) <= limit:
            return content
    raise DataError(f"{path} is larger than the limit of {megabytes:,} MB.")


def open_archive(content: bytes, source: str) -> zipfile.ZipFile:
    """A zip archive, such as a workbook, that is known to fit in memory."""
    archive = zipfile.ZipFile(io.BytesIO(content))
    check_limit(source, len(archive.infolist()), "parts")
    check_limit(source, sum(part.file_size for part in archive.infolist()), "bytes unpacked")
    return archive


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, str]:
    """The text in `content`, with Unix line ends, and its encoding. Without `encoding`, it is detected."""
    found = chardet.detect(content, include_encodings=_ENCODINGS, max_bytes=len(content) + 1)["encoding"] or ""
    # ASCII, and text with a byte-order mark, as the tables written here are, read back under any flag.
    is_sure = found.lower() in ("utf-8-sig", "utf-16", "utf-32") or content.isascii()
    used = ((None if is_sure else encoding) or found or "utf-8").lower()
    try:
        "".encode(encoding or used)
        text = io.TextIOWrapper(io.BytesIO(content), used).read()
    except UnicodeDecodeError:
        raise DataError(f"{source} is not {used} text. Save it as UTF-8, or name its --encoding.") from None
    except (LookupError, ValueError):
        raise SettingsError(f"Unknown encoding {encoding!r}. Try one such as 'utf-8', 'cp1252' or 'gbk'.") from None
    if not encoding and not used.startswith(("ascii", "utf")):
        warn(f"{source} is not UTF-8, and was read as {used}. If that spoils a name, convert it or try --encoding.")
    return _NOT_CONTENT.sub("", text).replace("\0", " "), used  # Some exports pad with NUL.
