"""No command replaces a file that it reads, a fit's tables or a fit's own files."""

from contextlib import suppress
from functools import wraps
from pathlib import Path
from typing import Any

from mfgp_embed.cli.flags import Command
from mfgp_embed.cli.folder import MODEL, REPORT, SETTINGS, SUMMARY
from mfgp_embed.errors import MfgpError
from mfgp_embed.files import check_unprotected, protecting
from mfgp_embed.settings import as_list

_TARGETS = ("out", "recommend")  # the parameters of commands that name what they write
_FILES_OF_FIT = (MODEL, SETTINGS, SUMMARY, "checkpoint*.safetensors", "subspace_*.csv", "validation_*.json")
_FILES_OF_STUDY = ("state.json", "runs.csv")


def guarded(command: Command) -> Command:
    """Protect files while a command that has `--out` runs, and refuse a protected `--out` before it begins."""

    @wraps(command)
    def call(**values: Any) -> None:
        targets = [path for key in _TARGETS if isinstance(path := values.get(key), Path)]
        given = [each for key in values.keys() - _TARGETS for each in as_list(values[key]) if isinstance(each, Path)]
        protected: dict[Path, str] = {}
        for path in [*given, *(target.parent / MODEL for target in targets)] if targets else ():
            protected |= _files_behind(path, with_report=command.__name__ != "report")
        with protecting(dict.fromkeys(given if targets else (), "a file that this command reads") | protected):
            for target in targets:
                check_unprotected(target)
            command(**values)

    return call


def _files_behind(path: Path, with_report: bool) -> dict[Path, str]:
    """The files of the fit or study that `path` stands for, if it does, and the tables that its settings name."""
    from mfgp_embed.tables import read_yaml

    folder, found = path.parent if path.name == MODEL else path, {}
    if (folder / MODEL).exists():
        patterns = [*_FILES_OF_FIT, *[REPORT] * with_report, *_FILES_OF_STUDY * (folder / "state.json").exists()]
        found = {own: "a file of the fit itself" for pattern in patterns for own in folder.glob(pattern)}
        path = folder / SETTINGS
    if path.suffix.lower() in (".yaml", ".yml") and path.is_file():
        with suppress(MfgpError):  # The command itself says what is wrong with a file that it needs.
            settings = read_yaml(path)
            tables = [name for key in ("runs", "test") for name in as_list(settings.get(key)) if isinstance(name, str)]
            found |= {path.parent / Path(name).expanduser(): f"a table of runs that {path} names" for name in tables}
    return found
