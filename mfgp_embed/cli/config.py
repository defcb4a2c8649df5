"""The settings that concern files, on top of the model's. Flags and YAML keys both come from here."""

import os
from collections.abc import Mapping
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any, Literal, Self

from pydantic import BeforeValidator, Field, PlainSerializer, model_validator

from mfgp_embed.cli.study_file import settings_of_study
from mfgp_embed.errors import SettingsError
from mfgp_embed.settings import Checked, ModelSettings, Name, Names, Number, as_list, as_name

if TYPE_CHECKING:
    from mfgp_embed.tables import CheckedRuns


def _as_path(value: object) -> str:
    value = as_name(value)
    if not isinstance(value, str | Path) or not str(value) or "\0" in str(value):
        raise ValueError("it should be a path")
    return os.path.expanduser(value)


def _as_pairs(value: object) -> object:
    """YAML may give `OUTPUT=COLUMN` words as a mapping, or as a list of mappings."""
    words: list[object] = []
    for item in as_list(value):
        words += [f"{name}={column or ''}" for name, column in item.items()] if isinstance(item, Mapping) else [item]
    return words


Place = Annotated[Path, BeforeValidator(_as_path), PlainSerializer(lambda path: str(path.resolve()))]
_PATHS = ("runs", "out", "test", "warm_start", "study")


class FormatSettings(Checked):
    """How to read a table, where the file itself does not show it."""

    encoding: str | None = Field(None, description="Encoding of the text, such as cp1252; by default, detected.")
    decimal: Literal[".", ","] | None = Field(None, description="Decimal mark; by default, the one the numbers show.")
    sheet: Name | None = Field(None, description="Sheet of a workbook; by default, the one that holds the table.")
    columns: list[int | float | str] | None = Field(
        None, description="Names of the columns, in order, for a table that has no header, such as span,mach,drag."
    )

    @property
    def table_format(self) -> dict[str, Any]:
        """Keyword arguments for the readers in `mfgp_embed.tables`."""
        values = {key: getattr(self, key) for key in FormatSettings.model_fields}
        return values | {"columns": self.columns and list(map(str, self.columns))}


class TableSettings(FormatSettings):
    """Which files hold the runs, and what their columns are."""

    runs: Annotated[list[Place], BeforeValidator(as_list)] = Field(
        min_length=1,
        description="A table with one row per run, or one table per level, cheapest first. "
        "A table of inputs may come before one of outputs.",
    )
    output: Names = Field([], description="Column to model. Repeat it for several.")
    curve: Names = Field(
        [],
        title="PATTERN",
        description="Columns to model as one curve or field, such as 'Cp@*'. Repeat it for several.",
    )
    input: Names = Field(
        [], description="Input, or a pattern for some. Repeat it for several. By default, every other column is one."
    )
    ignore: Names = Field([], description="Column that is not an input, or a pattern for some. Repeat it for several.")
    categorical: Names = Field([], description="Input whose numbers are labels. Repeat it for several.")
    se: Annotated[Names, BeforeValidator(_as_pairs)] = Field(
        [], title="OUTPUT=COLUMN", description="Column of an output's standard errors. Repeat it for several."
    )
    gradient: str | None = Field(
        None, title="TEMPLATE", description="Names of the columns of gradients, such as 'd_{output}_d_{input}'."
    )
    fidelity: Name | None = Field(None, description="Column of levels; by default, the one called 'fidelity'.")
    fidelity_order: list[int | float | str] | None = Field(
        None, description="The levels' labels, cheapest first, such as euler,rans,les."
    )
    failed_value: Annotated[list[Number], BeforeValidator(as_list)] = Field(
        [], description="Number that stands for a failed run in an output, such as -9999. Repeat it for several."
    )
    conditions: dict[Name, dict[Name, Any]] = Field(
        {}, title="JSON", description='Inputs that exist only for some values of another: {"rib": {"kind": "ribbed"}}.'
    )
    study: Place | None = Field(None, description="Study file that gives the inputs, outputs, levels and settings.")

    @classmethod
    def with_study(cls, values: Mapping[str, Any]) -> Self:
        """`check`, with defaults from the study file that `values` may name."""
        if not isinstance(study := values.get("study"), str | Path):
            return cls.check(values)
        defaults = settings_of_study(Path(study).expanduser(), values)
        return cls.check({key: defaults[key] for key in defaults.keys() & cls.model_fields} | {**values, "study": None})

    @model_validator(mode="after")
    def _has_an_output(self) -> Self:
        if not self.output and not self.curve:
            raise ValueError("A value for 'output' is required: name a column with --output, or a curve with --curve.")
        return self

    def read_runs(self) -> "CheckedRuns":
        """Read the tables that these settings name, unless they are more than a fit takes."""
        from mfgp_embed.tables import read_runs

        flags = {key: getattr(self, key) for key in TableSettings.model_fields if key != "study"} | self.table_format
        return read_runs(flags.pop("runs"), flags.pop("output"), within_limits=True, **flags)


class FitSettings(ModelSettings, TableSettings):
    """Everything that `fit` takes as flags and `run` takes from a file."""

    out: Place = Field(description="Folder for the model and its results.")
    test: Place | None = Field(None, description="Table of held-out runs, to measure error and coverage on.")
    resume: bool = Field(False, description="Go on from the checkpoint of an interrupted fit in the same folder.")
    warm_start: Place | None = Field(None, description="Folder of an earlier fit to start from.")


def read_config(path: Path, flags: Mapping[str, Any] | None = None) -> FitSettings:
    """The settings in a file, overridden by `flags`. The file's own paths are relative to it."""
    from mfgp_embed.tables import read_yaml

    values = {key: _beside(path, value) if key in _PATHS else value for key, value in read_yaml(path).items()}
    try:
        return FitSettings.with_study({**values, **(flags or {})})
    except SettingsError as error:
        raise SettingsError(f"{path}{' with these flags' if flags else ''}: {error}") from None


def format_config(settings: FitSettings) -> str:
    """YAML with every setting, which repeats the fit into whichever folder holds that YAML."""
    from mfgp_embed.tables import format_yaml

    values = settings.model_dump(mode="json", exclude={"study"})
    first = dict.fromkeys(("runs", "output", "curve", "out", "test", "input", "ignore", "fidelity", "fidelity_order"))
    return format_yaml(first | values | {"out": ".", "resume": False})


def _beside(file: Path, value: object) -> object:
    """The paths that a file gives, without any detour through `..`. What is no path is left for the check."""
    with suppress(ValueError):
        path = file.parent / _as_path(value)
        return path.resolve() if ".." in path.parts else path
    return [_beside(file, each) for each in value] if isinstance(value, list) else value
