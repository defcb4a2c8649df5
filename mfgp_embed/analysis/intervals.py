"""From draws of some quantities to estimates with intervals."""

import numpy as np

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
