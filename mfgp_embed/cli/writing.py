"""The files of results that commands write for the user."""

import json
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any

from mfgp_embed.errors import SettingsError
from mfgp_embed.files import check_writable

PAGE_SIGN = b"Written by mfgp-embed"


def format_json(content: Any) -> str:
    """Return strict JSON, in which an array is a list and a number that is not finite is null."""
    lenient = json.dumps(content, default=lambda array: array.tolist())
    return json.dumps(json.loads(lenient, parse_constant=lambda _: None), indent=2) + "\n"


def check_csv_target(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot take a CSV file."""
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".safetensors"):
        raise SettingsError(f"Cannot write {path}: the result is CSV, so end its name with .csv.")
    check_writable(path)


def check_replaceable(folder: Path, signs: Mapping[str, bytes], proof: Sequence[str], command: str) -> None:
    """Refuse a folder in which a command would replace a file that it did not write, or may not write.

    :param signs: by the name of each file, some bytes that show that the command wrote it.
    :param proof: the files count as the command's only if one of these does.
    """
    present = [name for name in signs if (folder / name).exists()]
    for name in present:
        check_writable(folder / name)
    ours = {name for name in present if signs[name] in (folder / name).read_bytes()}
    if foreign := [name for name in present if name not in ours or ours.isdisjoint(proof)]:
        raise SettingsError(
            f"{folder} holds {', '.join(foreign)}, which no {command} wrote, and which this one would replace. Choose "
            "another --out, or move such files."
        )
