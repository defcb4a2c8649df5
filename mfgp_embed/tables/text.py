"""From a file's bytes to text, whatever its encoding."""

import codecs
import io
import re
import warnings
from pathlib import Path

from charset_normalizer import from_bytes

from mfgp_embed.errors import DataError, DataWarning, SettingsError

# UTF-32's little-endian mark begins with UTF-16's, so it comes first.
_MARKS = {
    codecs.BOM_UTF32_LE: "utf-32",
    codecs.BOM_UTF32_BE: "utf-32",
    codecs.BOM_UTF16_LE: "utf-16",
    codecs.BOM_UTF16_BE: "utf-16",
    codecs.BOM_UTF8: "utf-8",
}
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp1254", "cp1255", "cp1256", "cp932", "gbk", "cp949", "cp950"]
_SAMPLE_BYTES = 1 << 16
_CHUNK_BYTES = 1 << 20  # One read of the whole limit would allocate all of it.


def read_bytes(path: Path, limit: int) -> bytes:
    """Return the content of `path`, which may be a pipe, unless it is longer than `limit` bytes."""
    if path.stat().st_size <= limit:
        content = io.BytesIO()
        with path.open("rb") as stream:
            while content.tell() <= limit and (chunk := stream.read(_CHUNK_BYTES)):
                content.write(chunk)
        if content.tell() <= limit:
            return content.getvalue()
    raise DataError(f"{path} is larger than the limit of {limit >> 20:,} MB.")


def decode(content: bytes, source: str, encoding: str | None = None) -> tuple[str, str]:
    """Return the text in `content` and its encoding.

    A byte-order mark decides, then `encoding`, then the bytes themselves. Nothing in a file says which Windows code
    page it is in, so that guess draws a warning. It can spoil a name, but never a number.
    """
    marked = next((name for mark, name in _MARKS.items() if content.startswith(mark)), None)
    encoding = marked or encoding or _unmarked_utf16(content)
    try:
        if encoding and not marked and _is_plain_despite(content, encoding):
            encoding = "utf-8"
        text = content.decode(encoding or "utf-8")
    except UnicodeDecodeError as error:
        if encoding or _is_damaged_utf8(content):
            line = content[: error.start].count(b"\n") + 1
            raise DataError(
                f"{source}, line {line}: this is not {encoding or 'utf-8'} text. Save the file again as UTF-8."
            ) from None
        text, encoding = _guess_code_page(content, source)
    except (LookupError, ValueError):
        raise SettingsError(f"Unknown encoding {encoding!r}. Try one such as 'utf-8', 'cp1252' or 'gbk'.") from None
    if len(re.findall("[\x00-\x08]", text[:_SAMPLE_BYTES])) > min(len(text), _SAMPLE_BYTES) / 20:
        raise _not_text(source)
    # Fixed-width exports pad with NUL, and DOS programs end a file with Ctrl-Z.
    return text.removeprefix("\ufeff").removesuffix("\x1a").replace("\0", " "), encoding or "utf-8"


def _is_plain_despite(content: bytes, encoding: str) -> bool:
    """Whether `content` is ASCII, as the tables written here are, while `encoding` has wider characters or others."""
    return "0,".encode(encoding) != b"0," and content.isascii() and b"\0" not in content


def _unmarked_utf16(content: bytes) -> str | None:
    """In UTF-16, every other byte of digits and separators is zero."""
    sample = content[:_SAMPLE_BYTES]
    even, odd = sample[0::2].count(0), sample[1::2].count(0)
    if abs(even - odd) <= len(sample) / 4:
        return None
    return "utf-16-be" if even > odd else "utf-16-le"


def _is_damaged_utf8(content: bytes) -> bool:
    text = content.decode(errors="replace")
    beyond_ascii = len(text) - len(text.encode("ascii", errors="ignore"))
    return text.count("\ufffd") < beyond_ascii / 3


def _guess_code_page(content: bytes, source: str) -> tuple[str, str]:
    if re.search(rb"[\x01-\x08]", content[:_SAMPLE_BYTES]):
        raise _not_text(source)
    words = re.findall(rb"[A-Za-z ]{0,20}[\x80-\xff][A-Za-z \x80-\xff]*", content[:_SAMPLE_BYTES])
    sample = b" ".join(words)
    # A header is too short for statistics to tell the Latin code pages apart. In those, accents come singly or in
    # pairs, and the Western one is by far the likeliest.
    likely = [] if re.search(rb"[\x80-\xff]{3}", sample) else ["cp1252"]
    detected = [match.encoding for match in from_bytes(sample, cp_isolation=_CODE_PAGES)]
    for encoding in [*likely, *detected, *_CODE_PAGES]:
        try:
            text = content.decode(encoding)
        except UnicodeDecodeError:
            continue
        example = f", which gives {words[0].decode(encoding, errors='replace').strip()!r:.40}" if words else ""
        warnings.warn(
            f"{source} is not UTF-8, and was read as {encoding}{example}. If that is wrong, save it as UTF-8 "
            "or, for a table, name its encoding with --encoding.",
            DataWarning,
            stacklevel=3,
        )
        return text, encoding
    raise _not_text(source)


def _not_text(source: str) -> DataError:
    return DataError(f"{source} is not a text file. Save it as UTF-8 text.")
