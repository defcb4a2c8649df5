"""A fit's settings to and from YAML."""

import os
from collections.abc import Mapping
from pathlib import Path
from typing import Any

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.errors import SettingsError

_FIRST_KEYS = ("runs", "output", "curve", "out", "test", "ignore", "fidelity", "fidelity_order")


def read_config(path: Path, flags: Mapping[str, Any] | None = None) -> FitSettings:
    """Return the settings in a file, overridden by `flags`.

    A path in the file is relative to the file, and a path among the flags to the working folder.
    """
    from mfgp_embed.tables import read_yaml

    flags = flags or {}
    try:
        settings = FitSettings.check({**read_yaml(path), **flags})
    except SettingsError as error:
        raise SettingsError(f"{path}{' with these flags' if flags else ''}: {error}") from None
    anchored = settings.with_paths(lambda own: _tidy(path.parent / own))
    return anchored.model_copy(update={key: getattr(settings, key) for key in flags})


def format_config(settings: FitSettings) -> str:
    """Return YAML with every setting, which repeats the fit into whichever folder holds that YAML."""
    from mfgp_embed.tables import format_yaml

    values = settings.with_paths(Path.resolve).model_dump(mode="json") | {"out": ".", "resume": False}
    return format_yaml(dict.fromkeys(_FIRST_KEYS) | values)


def _tidy(path: Path) -> Path:
    """`path` without its detours through `..`. Behind a symbolic link, only the real path can be without them."""
    short = Path(os.path.normpath(path))
    return short if os.path.realpath(short) == os.path.realpath(path) else Path(os.path.realpath(path))
