"""A table of results that grows a row at a time, so that a long benchmark can be stopped and run again."""

from collections.abc import Sequence
from pathlib import Path
from typing import Any

import pandas as pd


class SavedRows:
    """A CSV file whose rows are named by their `keys`, which are text. The last row of each name counts."""

    def __init__(self, path: Path, keys: Sequence[str], values: Sequence[str]) -> None:
        self.path, self.keys, self.columns = path, list(keys), [*keys, *values]
        if not path.exists():
            path.parent.mkdir(parents=True, exist_ok=True)
            pd.DataFrame(columns=self.columns).to_csv(path, index=False)
        if list(pd.read_csv(path, nrows=0)) != self.columns:
            raise SystemExit(f"{path} holds another table. Give --out a new file.")

    def table(self) -> pd.DataFrame:
        """The rows so far."""
        table = pd.read_csv(self.path, dtype=dict.fromkeys(self.keys, str), keep_default_na=False)
        return table.drop_duplicates(self.keys, keep="last")

    def __contains__(self, key: tuple[str, ...]) -> bool:
        return key in set(self.table()[self.keys].itertuples(index=False, name=None))

    def add(self, key: tuple[str, ...], values: dict[str, Any]) -> None:
        """Save a row and print it."""
        row = pd.DataFrame([dict(zip(self.keys, key, strict=True)) | values])
        row[self.columns].to_csv(self.path, mode="a", header=False, index=False)
        print(*key, *(f"{name} {value:.3g}" for name, value in values.items()), sep=", ", flush=True)
