"""The largest tables that are fitted. `check`, `fit` and the estimator refuse the same ones."""

from mfgp_embed.errors import DataError

MAX_ROWS, MAX_INPUTS, MAX_LEVELS = 20_000, 2_000, 20


def check_size(rows: int, inputs: int, subject: str = "There are") -> None:
    """Refuse a table beyond the stated limits."""
    if rows > MAX_ROWS:
        raise DataError(f"{subject} {rows:,} runs, and the limit is {MAX_ROWS:,}. Fit a random subset of the cheapest.")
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
