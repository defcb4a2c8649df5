"""The largest tables that are read and fitted. `check`, `fit` and the estimator refuse the same ones."""

from collections.abc import Iterable, Iterator, Sequence
from typing import Any

from mfgp_embed.data.notation import is_missing
from mfgp_embed.errors import DataError

MAX_ROWS, MAX_INPUTS, MAX_LEVELS = 20_000, 2_000, 20
MAX_COLUMNS = 32_768  # room for a field of 10,000 points with its standard errors

_ADVICE = "Fit a random subset of the cheapest."


def check_size(rows: int, inputs: int) -> None:
    """Refuse a table beyond the stated limits."""
    if rows > MAX_ROWS:
        raise DataError(f"There are {rows:,} runs, and the limit is {MAX_ROWS:,}. {_ADVICE}")
    if inputs > MAX_INPUTS:
        raise DataError(
            f"There are {inputs:,} inputs, and the limit is {MAX_INPUTS:,}. Drop some, or fit principal components."
        )


def check_levels(count: int) -> None:
    """Refuse so many levels that the column is probably something else."""
    if count > MAX_LEVELS:
        raise DataError(
            f"There are {count:,} levels, and the limit is {MAX_LEVELS}. Make a continuous fidelity an input."
        )


def check_columns(count: int, source: str) -> None:
    """Refuse a file with more columns than a spreadsheet has."""
    if count > MAX_COLUMNS:
        raise DataError(f"{source} has more than the limit of {MAX_COLUMNS:,} columns.")


def stop_at_most_runs(records: Iterable[Any], outputs: Sequence[int], source: str) -> Iterator[Any]:
    """Pass `records` on, and refuse them as soon as too many have a value at the positions `outputs`."""
    count = 0
    for record in records:
        count += not all(is_missing(record.cells[position]) for position in outputs)
        if count > MAX_ROWS:
            raise DataError(f"{source} has at least {count:,} runs, and the limit is {MAX_ROWS:,}. {_ADVICE}")
        yield record
