"""The largest files that are read, and the largest tables that are fitted."""

from mfgp_embed.errors import DataError

MAX_ROWS = 20_000
LIMITS = {
    "runs": (MAX_ROWS, "Fit a random subset of the cheapest"),
    "inputs": (2_000, "Drop some, or fit principal components"),
    "levels": (20, "Make a continuous fidelity an input"),
    "columns": (32_768, "Save only the table"),  # room for a field of 10,000 points with its standard errors
    "cells": (250_000_000, "Save fewer rows or columns"),
    "lines": (20_000_000, "Save only the table"),
    "characters in a line": (1_000_000, "Save only the table"),
    "stored values": (20_000_000, "Save only the table, with no stray cell far from it"),
    "bytes unpacked": (512 << 20, "Save only the table"),
    "parts": (20_000, "Save only the table"),
    "values": (100_000, "Each alias counts as what it stands for"),  # in YAML
}


def check_limit(source: str, count: int, what: str) -> None:
    """Refuse more of `what` than `LIMITS` allows."""
    limit, advice = LIMITS[what]
    if count > limit:
        raise DataError(f"{source} has at least {count:,} {what}, and the limit is {limit:,}. {advice}.")


def check_size(runs: int = 0, inputs: int = 0, levels: int = 0) -> None:
    """Refuse more than a fit takes."""
    for what, count in {"runs": runs, "inputs": inputs, "levels": levels}.items():
        check_limit("This fit", count, what)
