"""The experiments' tables, in Markdown."""

from collections.abc import Iterable, Sequence

import pandas as pd


def markdown(header: Sequence[str], rows: Iterable[Sequence[object]]) -> str:
    """A table, with three significant digits for floats and nothing for NaN."""

    def text(cell: object) -> str:
        if not isinstance(cell, float):
            return str(cell)
        return "" if pd.isna(cell) else f"{cell:.0f}" if abs(cell) >= 100 else f"{cell:.3g}"

    return "\n".join(f"| {' | '.join(map(text, row))} |" for row in (header, ["---"] * len(header), *rows))


def print_table(table: pd.DataFrame) -> None:
    """Print a table without its index."""
    print(markdown(list(table), table.itertuples(index=False)), flush=True)
