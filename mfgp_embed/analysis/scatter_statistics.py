"""Strata of ranked samples, and the statistics of values that each stand for one stratum."""

import math
from collections.abc import Sequence

import numpy as np
import torch
from torch import Tensor


def strata(samples: int, most: int) -> Tensor:
    """The ranks at which strata begin and end. The size of one at probability p goes as sqrt(p (1 - p))."""
    if samples <= most:
        return torch.arange(samples + 1)
    angles = torch.linspace(0, math.pi / 2, most + 1, dtype=torch.float64)
    return torch.arange(most + 1) + ((samples - most) * angles.sin().square()).round().long()


def statistics(values: np.ndarray, weights: np.ndarray, probabilities: Sequence[float]) -> np.ndarray:
    """`(2 + q, ...)` the mean, standard deviation and quantiles of `(m, ...)` values, whose `(m,)` weights sum to 1."""
    rows = np.ascontiguousarray(values.reshape(len(values), -1).T)
    mean = rows @ weights
    offsets = rows - mean[:, None]
    size = np.abs(offsets).max(1).clip(min=np.finfo(float).tiny)  # the squares could overflow
    found = [mean, size * np.sqrt((offsets / size[:, None]) ** 2 @ weights)]
    if probabilities:
        order = rows.argsort(1)
        reached, ranked = weights[order].cumsum(1) - weights[order] / 2, np.take_along_axis(rows, order, 1)
        found += list(np.transpose([np.interp(probabilities, *each) for each in zip(reached, ranked, strict=True)]))
    return np.reshape(found, (len(found), *values.shape[1:]))
