"""The files of results that commands write for the user."""

import json
from pathlib import Path
from typing import Any

from mfgp_embed.errors import SettingsError
from mfgp_embed.files import check_writable


def format_json(content: Any) -> str:
    """Return strict JSON, in which an array is a list and a number that is not finite is null."""
    lenient = json.dumps(content, default=lambda array: array.tolist())
    return json.dumps(json.loads(lenient, parse_constant=lambda _: None), indent=2) + "\n"


def check_csv_target(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot take a CSV file."""
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".safetensors"):
        raise SettingsError(f"Cannot write {path}: the result is CSV, so end its name with .csv.")
    check_writable(path)
