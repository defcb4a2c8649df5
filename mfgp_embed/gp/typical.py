"""Rho and the noise in the user's units. Under a transform or a nonlinear link they vary, so the runs average them."""

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.model.transform import Map

_MOST_RUNS = 40
_STEP = 1e-3


def _some_runs(runs: Runs, level: int) -> Runs:
    own = runs[runs.levels == level]
    return own[evenly_spaced(len(own), _MOST_RUNS, own.x.device)]


def _slope(transform: Map, raw: Tensor) -> Tensor:
    return transform.with_log_slope(raw)[1].exp() * transform.gain


def _raw_slopes(process: Predictive, runs: Runs, level: int) -> Tensor:
    """`(..., n)` the user's units for one of the process's, at some runs of a level, or at its centre if none."""
    transform = process.transform.at(level)
    return 1 / _slope(transform, runs.y if len(runs) else transform.centre)


def typical_noise(process: Predictive) -> Tensor:
    """`(..., L)` each level's noise as a standard deviation, with the runs' standard errors."""
    count, units = process.model.num_levels, 1 / process.transform.gain
    if not process.transform.is_affine:
        slopes = [_raw_slopes(process, _some_runs(process.runs, level), level) for level in range(count)]
        units = torch.stack([each.mean(-1) for each in slopes], -1)
    return (process.noise.sqrt() * units).hypot(process.runs.typical_se(count))


def mean_slopes(process: Predictive) -> Tensor:
    """`(..., L - 1)` the slope of each upper level on the level below."""
    rho, transform = process.model.link.rho(process.values), process.transform
    slopes = rho * (transform.gain[:-1] / transform.gain[1:])
    if transform.is_affine and process.runs.guide is None:
        return slopes
    for lower in range(process.model.num_levels - 1):
        if not len(runs := _some_runs(process.runs, lower + 1)):
            continue
        own = rho[..., lower, None]
        if runs.below is not None:
            step = torch.zeros_like(runs.below)
            step[lower, :, 0] = _STEP
            up, down = (process.mean(runs.x, lower + 1, runs.below + sign * step) for sign in (1, -1))
            own = own + (up - down) / (2 * _STEP)
        below = _slope(transform.at(lower), process.median(runs.x, lower))
        slopes[..., lower] = (_raw_slopes(process, runs, lower + 1) * own * below).mean(-1)
    return slopes
