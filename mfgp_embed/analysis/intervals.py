"""From draws of some quantities to estimates with intervals."""

import numbers

import numpy as np

from mfgp_embed.errors import SettingsError
from mfgp_embed.inference.intervals import central_interval


def with_interval(
    name: str, draws: np.ndarray, estimate: np.ndarray | None = None, least: float = 0.0
) -> dict[str, np.ndarray]:
    """The columns NAME, NAME_lower and NAME_upper from `(draws, ...)`. A single draw has no interval, so gives NaN.

    :param least: the quantity lies between this and 1, but for any error of sampling in the draws themselves.
    """
    ends = central_interval(draws) if len(draws) > 1 else np.full((2, *draws.shape[1:]), np.nan)
    lower, upper = ends.clip(np.minimum(least, draws.min(0)), np.maximum(1, draws.max(0)))
    estimate = draws.mean(0) if estimate is None else estimate
    return {name: estimate.ravel(), f"{name}_lower": lower.ravel(), f"{name}_upper": upper.ravel()}


def whole_number(value: object, name: str, least: int, most: int | None = None) -> int:
    """Return an argument that counts something, if it lies in its range."""
    if isinstance(value, numbers.Integral) and not isinstance(value, bool):
        number = int(value)
        if number >= least and (most is None or number <= most):
            return number
    span = f"of at least {least:,}" if most is None else f"from {least:,} to {most:,}"
    raise SettingsError(f"{name} must be a whole number {span}, not {value!r:.40}.")
