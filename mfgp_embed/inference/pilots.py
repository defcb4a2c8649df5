"""What the short chains that compare models have in common."""

from torch import Tensor

from mfgp_embed.inference.mcmc import Sweeps

_SWEEPS, _FEWEST_SWEEPS = 50, 4


def pilot_sweeps(warmup: int | None, number: int = 0) -> Sweeps:
    """A pilot's round of this number. It is no longer than the fit's own `warmup`, so a quick look stays quick."""
    length = _SWEEPS if warmup is None else max(min(_SWEEPS, warmup), _FEWEST_SWEEPS)
    first = number * length // 2  # a later round keeps part of the tuning
    return Sweeps(first, first + length, first + length, first + length * 2 // 5)


def standard_error(gains: Tensor) -> Tensor:
    """Of the mean of `(runs,)` differences between two models' scores."""
    return gains.std(correction=0) / len(gains) ** 0.5
