"""The files of results that commands write for the user."""

import json
import math
from pathlib import Path
from typing import Any

from mfgp_embed.errors import SettingsError
from mfgp_embed.files import check_writable


def format_json(content: Any) -> str:
    """Return strict JSON, in which a number that is not finite is null."""
    return json.dumps(_finite(content), indent=2, allow_nan=False) + "\n"


def check_csv_target(path: Path) -> None:
    """Refuse, before any work is done, a path that cannot take a CSV file."""
    if path.suffix.lower() in (".xlsx", ".xlsm", ".xls", ".safetensors"):
        raise SettingsError(f"Cannot write {path}: the result is CSV, so end its name with .csv.")
    check_writable(path)


def _finite(value: Any) -> Any:
    if hasattr(value, "tolist"):
        value = value.tolist()
    if isinstance(value, dict):
        return {key: _finite(item) for key, item in value.items()}
    if isinstance(value, list | tuple):
        return [_finite(item) for item in value]
    return None if isinstance(value, float) and not math.isfinite(value) else value
