"""The largest files that are read. Each is measured before it is unpacked, where its format allows that."""

import io
import os
import zipfile

from mfgp_embed.errors import DataError

LIMITS = {
    "columns": 32_768,  # room for a field of 10,000 points with its standard errors
    "cells": 250_000_000,
    "lines": 20_000_000,
    "characters in a line": 1_000_000,
    "stored values": 20_000_000,
    "bytes unpacked": 512 << 20,
    "parts": 20_000,
}


def check_limit(source: str, count: float, what: str, advice: str = "Save only the table.") -> None:
    """Refuse a file that has more of `what` than `LIMITS` allows."""
    if count > LIMITS[what]:
        raise DataError(f"{source} has more than the limit of {LIMITS[what]:,} {what}. {advice}")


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
