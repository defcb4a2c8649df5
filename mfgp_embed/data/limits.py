"""The largest tables that are fitted. `check`, `fit` and the estimator refuse the same ones."""

from mfgp_embed.errors import DataError

MAX_ROWS, MAX_INPUTS, MAX_LEVELS = 20_000, 2_000, 20


def check_size(rows: int = 0, inputs: int = 0, levels: int = 0, subject: str = "There are") -> None:
    """Refuse a table beyond the stated limits."""
    for count, limit, what, advice in (
        (rows, MAX_ROWS, "runs", "Fit a random subset of the cheapest"),
        (inputs, MAX_INPUTS, "inputs", "Drop some, or fit principal components"),
        (levels, MAX_LEVELS, "levels", "Make a continuous fidelity an input"),
    ):
        if count > limit:
            raise DataError(f"{subject} {count:,} {what}, and the limit is {limit:,}. {advice}.")
