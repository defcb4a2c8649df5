"""The tables of designs that commands read and write, in the columns of a fit's own tables."""

import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from itertools import product
from pathlib import Path

import pandas as pd

from mfgp_embed.cli.folder import read_settings, read_summary
from mfgp_embed.cli.messages import explain
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.names import cell_text, find
from mfgp_embed.data.patterns import is_pattern
from mfgp_embed.data.schema import Schema
from mfgp_embed.errors import DataError, MfgpError, warn
from mfgp_embed.files import spare_name
from mfgp_embed.tables import Table, read_table, write_csv


class DesignTables:
    """For the model in `folder`. `fidelity` is the name of the column of levels, which no input or output has."""

    def __init__(self, schema: Schema, folder: Path) -> None:
        self._schema, self._settings, runs = schema, read_settings(folder) if folder.is_dir() else None, None
        try:
            with warnings.catch_warnings(action="ignore"):  # `fit` has given them
                runs = self._settings and self._settings.read_runs()
        except (MfgpError, OSError) as error:
            with suppress(MfgpError, OSError):
                if all(entry.get("failed_runs") for entry in read_summary(folder)["outputs"].values()):
                    warn(f"The fit's failed runs cannot be read, so name them with --failed. {explain(error)}")
        self._lost, self._column = runs.lost if runs else [], getattr(runs or self._settings, "fidelity", None)
        self.fidelity = self._column or "fidelity"
        while find(self.fidelity, [*schema.inputs, *schema.outputs], "--out"):
            self.fidelity += "_level"

    def read(self, paths: Sequence[Path], others: Sequence[pd.DataFrame] = ()) -> pd.DataFrame | None:
        """The inputs and the level of the rows in these files and of `others`, if there are any tables."""
        needed = self._schema.needed(len(self._schema.levels) - 1)
        frames = [*others, *(self._frame(read_table(path, needed)) for path in paths)]
        return pd.concat(frames, ignore_index=True) if frames else None

    def failed_in_the_fit(self) -> list[pd.DataFrame]:
        """The rows of the fit's tables that have no output. `fit` leaves them out of the model."""
        frames = []
        for position, table in enumerate(self._lost):
            level = position if len(self._lost) == len(self._schema.levels) else -1  # Its own column overrides this.
            for row in table.rows:
                with suppress(DataError):  # A failed run need not have all its inputs.
                    frames.append(self._frame(table.take(table.rows == row), level))
        return frames

    def like_the_runs(self, runs: pd.DataFrame) -> pd.DataFrame:
        """The rows with the columns of the fit's tables or, if those are gone, with the ones that its settings name."""
        schema, settings = self._schema, self._settings
        if self._column and self.fidelity not in runs:
            runs = runs.assign(**{self.fidelity: schema.levels[0]})
        names = [name for table in sorted(self._lost, key=lambda own: -len(own.names)) for name in table.names]
        if settings and not names:
            names = [*runs, *(name for name in settings.ignore if not is_pattern(name))]
            names += schema.with_errors(settings.se).errors.values()
            if settings.gradient:
                pairs = product(schema.scalars, [name for name in schema.inputs if name not in schema.categories])
                names += [Template(settings.gradient, schema.scalars).name(*pair) for pair in pairs]
        return runs.reindex(columns=list(dict.fromkeys([*filter(None, names), *runs])))

    def _frame(self, table: Table, level: int = -1) -> pd.DataFrame:
        """The inputs and the level's label. Without a column for it, that is `level`, or else the top."""
        inputs, index = self._schema.read_designs(table, self.fidelity, level)
        return inputs.assign(**{self.fidelity: [self._schema.levels[each] for each in index]})


def holds_more(path: Path, designs: pd.DataFrame) -> bool:
    """Whether a file is anything but a table like `designs`, with values only in the columns in which that has some."""
    if not path.exists() or not path.stat().st_size:
        return False
    with suppress(DataError), warnings.catch_warnings(action="ignore"):
        table = read_table(path)
        own = list(filter(None, map(table.find, designs.dropna(axis=1, how="all"))))
        return not own or any(map(cell_text, table.cells.drop(columns=own).to_numpy().flat))
    return True


def replace_designs(path: Path, designs: pd.DataFrame) -> None:
    """Write a table, and first copy the file that it replaces if that `holds_more`."""
    if holds_more(path, designs):
        warn(f"{path} held more than designs. That is kept in {shutil.copy(path, spare_name(path, 'replaced'))}.")
    write_csv(path, designs)
