"""The tables of designs that `suggest` reads and writes, in the columns of a fit's own tables."""

import warnings
from collections.abc import Sequence
from contextlib import suppress
from pathlib import Path
from typing import TYPE_CHECKING

import pandas as pd

from mfgp_embed.cli.config import FitSettings
from mfgp_embed.cli.folder import read_summary
from mfgp_embed.cli.messages import explain
from mfgp_embed.data.gradient_columns import Template
from mfgp_embed.data.names import find
from mfgp_embed.data.patterns import is_pattern
from mfgp_embed.errors import DataError, DataWarning, MfgpError
from mfgp_embed.next_runs.tables import read_designs
from mfgp_embed.tables import CheckedRuns, Table, read_table

if TYPE_CHECKING:
    from mfgp_embed.surrogate.estimator import MultiFidelityGP


class DesignTables:
    """For the model in `folder`. `fidelity` is the name of the column of levels, which no input or output has."""

    def __init__(self, model: "MultiFidelityGP", folder: Path, settings: FitSettings | None) -> None:
        self._schema, self._settings = model.fit_.data.schema.with_errors(settings.se if settings else ()), settings
        self._runs = None if settings is None else _reread(folder, settings)
        self.fidelity = (settings and settings.fidelity) or "fidelity"
        while find(self.fidelity, [*self._schema.inputs, *self._schema.outputs], "--out"):
            self.fidelity += "_level"

    def read(self, paths: Sequence[Path], others: Sequence[pd.DataFrame] = ()) -> pd.DataFrame | None:
        """The inputs and the level of the rows in these files and of `others`, if there are any tables."""
        needed = self._schema.needed(len(self._schema.levels) - 1)
        frames = [*others, *(self._frame(read_table(path, needed)) for path in paths)]
        return pd.concat(frames, ignore_index=True) if frames else None

    def failed_in_the_fit(self) -> list[pd.DataFrame]:
        """The rows of the fit's tables that have no output. `fit` leaves them out of the model."""
        if self._runs is None:
            return []
        frames, tables = [], self._runs.lost
        by_file = self._runs.fidelity is None and len(tables) == len(self._schema.levels)
        for position, table in enumerate(tables):
            for row in table.rows:
                with suppress(DataError):  # A failed run need not have all its inputs.
                    frames.append(self._frame(table.take(table.rows == row), position if by_file else -1))
        return frames

    def like_the_runs(self, runs: pd.DataFrame) -> pd.DataFrame:
        """The rows with the columns that the fit's own flags expect: in its table's order, if that is still there."""
        settings, fitted, levels = self._settings, self._runs, self._schema.levels
        if settings is None:
            return runs
        if len(levels) == 1 and (settings.fidelity or (fitted and fitted.fidelity)):
            runs = runs.assign(**{self.fidelity: levels[0]})
        if fitted is None:
            return runs.reindex(columns=list(dict.fromkeys([*runs.columns, *self._declared(settings)])))
        runs = runs.rename(columns={self.fidelity: fitted.fidelity or self.fidelity})
        widest_first = sorted(fitted.lost, key=lambda table: -len(table.names))
        header = [name for table in widest_first for name in table.names if name]
        return runs.reindex(columns=list(dict.fromkeys([*header, *runs.columns])))

    def _declared(self, settings: FitSettings) -> list[str]:
        """The ignored columns, standard errors and gradients, as far as the settings alone tell their names."""
        schema = self._schema
        names = [*(name for name in settings.ignore if not is_pattern(name)), *schema.errors.values()]
        if settings.gradient:
            template = Template(settings.gradient, schema.scalars)
            numeric = [name for name in schema.inputs if name not in schema.categories]
            names += [template.name(output, by) for output in schema.scalars for by in numeric]
        return names

    def _frame(self, table: Table, level: int = -1) -> pd.DataFrame:
        """The inputs and the level's label. Without a column for it, that is `level`, or else the top."""
        inputs, index = read_designs(table, self._schema, self.fidelity, level)
        return inputs.assign(**{self.fidelity: [self._schema.levels[each] for each in index]})


def _reread(folder: Path, settings: FitSettings) -> CheckedRuns | None:
    """The fit's tables as they now are. It is worth a warning if they are gone and had failed runs."""
    try:
        with warnings.catch_warnings(action="ignore"):  # `fit` has given them
            return settings.read_runs()
    except (MfgpError, OSError) as error:
        with suppress(MfgpError, OSError):
            if all(entry.get("failed_runs") for entry in read_summary(folder)["outputs"].values()):
                message = f"The fit's failed runs cannot be read, so name them with --failed. {explain(error)}"
                warnings.warn(message, DataWarning, stacklevel=2)
        return None
