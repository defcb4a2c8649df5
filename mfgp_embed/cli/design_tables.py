"""The tables of designs that `suggest` reads and writes, in the columns of a fit's own tables."""

import shutil
import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path

import numpy as np
import pandas as pd

from mfgp_embed.cli.folder import read_settings, read_summary
from mfgp_embed.cli.messages import explain
from mfgp_embed.data.names import find
from mfgp_embed.data.results import rows_with_results
from mfgp_embed.data.schema import Schema
from mfgp_embed.errors import DataError, MfgpError, warn
from mfgp_embed.files import spare_name
from mfgp_embed.tables import Table, read_table


class DesignTables:
    """For the model in `folder`. `fidelity` is the name of the column of levels, which no input or output has."""

    def __init__(self, schema: Schema, folder: Path) -> None:
        self._schema, self._runs, settings = schema, None, read_settings(folder) if folder.is_dir() else None
        try:
            with warnings.catch_warnings(action="ignore"):  # `fit` has given them
                self._runs = settings.read_runs() if settings else None
        except (MfgpError, OSError) as error:
            with suppress(MfgpError, OSError):
                if all(entry.get("failed_runs") for entry in read_summary(folder)["outputs"].values()):
                    warn(f"The fit's failed runs cannot be read, so name them with --failed. {explain(error)}")
        self.fidelity = (self._runs and self._runs.fidelity) or (settings and settings.fidelity) or "fidelity"
        while find(self.fidelity, [*schema.inputs, *schema.outputs], "--out"):
            self.fidelity += "_level"

    def read(self, paths: Sequence[Path], others: Sequence[pd.DataFrame] = ()) -> pd.DataFrame | None:
        """The inputs and the level of the rows in these files and of `others`, if there are any tables."""
        needed = self._schema.needed(len(self._schema.levels) - 1)
        frames = [*others, *(self._frame(read_table(path, needed)) for path in paths)]
        return pd.concat(frames, ignore_index=True) if frames else None

    def failed_in_the_fit(self) -> list[pd.DataFrame]:
        """The rows of the fit's tables that have no output. `fit` leaves them out of the model."""
        frames, tables = [], self._runs.lost if self._runs else []
        for position, table in enumerate(tables):
            level = position if len(tables) == len(self._schema.levels) else -1  # A column of levels overrides this.
            for row in table.rows:
                with suppress(DataError):  # A failed run need not have all its inputs.
                    frames.append(self._frame(table.take(table.rows == row), level))
        return frames

    def like_the_runs(self, runs: pd.DataFrame) -> pd.DataFrame:
        """The rows with the columns of the fit's tables, if those are still there."""
        if self._runs is None:
            return runs
        if self._runs.fidelity and self.fidelity not in runs:
            runs = runs.assign(**{self.fidelity: self._schema.levels[0]})
        header = [name for table in sorted(self._runs.lost, key=lambda own: -len(own.names)) for name in table.names]
        return runs.reindex(columns=list(dict.fromkeys([*filter(None, header), *runs.columns])))

    def keep_results(self, path: Path, known: np.ndarray) -> None:
        """Copy a table that is about to be replaced, if it has been filled in with values that are not `known`."""
        try:
            with warnings.catch_warnings(action="ignore"):
                results = rows_with_results(read_table(path, self._schema.outputs), self._schema)[1].to_numpy()
        except (DataError, FileNotFoundError):
            return
        if not np.isin(results[np.isfinite(results)], known).all():
            copy = shutil.copy(path, spare_name(path, "replaced"))
            warn(f"{path} held results that the model does not have. They are kept in {copy}.")

    def _frame(self, table: Table, level: int = -1) -> pd.DataFrame:
        """The inputs and the level's label. Without a column for it, that is `level`, or else the top."""
        inputs, index = self._schema.read_designs(table, self.fidelity, level)
        return inputs.assign(**{self.fidelity: [self._schema.levels[each] for each in index]})
