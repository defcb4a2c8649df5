"""A constraint whose output is cut off at its limit, as max(0, violation) and a flag are.

A smooth model of such an output breaks the limit at half of the feasible designs, so a search needs another.
"""

import warnings
from contextlib import suppress
from dataclasses import replace

import torch

from mfgp_embed.errors import DataError, warn
from mfgp_embed.next_runs.goal import SearchWarning
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.training import train

# This many runs exactly on a limit, with none inside it, show a plateau. This many values beyond it can show a slope.
_FEWEST_ON_PLATEAU, _FEWEST_VALUES = 3, 5
# The share of the plateau's runs that a fit to the others must put within the limit. Some lie too near it to tell.
_LEAST_RIGHT = 0.8


def off_plateau(fit: Fit, name: str, lower: float, upper: float) -> tuple[Fit, float, float]:
    """The fit and the limits to search by. The runs are judged as before.

    The output is fitted again to the runs beyond the limit alone, which continues it as a signed margin. Unless that
    puts the plateau's runs within the limit, the limit is moved halfway to the nearest run that breaks it.
    """
    column, ends = fit.data.output_names.index(name), [lower, upper]
    values = fit.data.y[:, column]
    for side, beyond in enumerate((values[values < lower], values[values > upper])):
        flat = values == ends[side]
        if flat.sum() < _FEWEST_ON_PLATEAU or not len(beyond) or ((lower < values) & (values < upper)).any():
            continue
        signed = _without(fit, column, flat) if len(beyond.unique()) >= _FEWEST_VALUES else None
        continued = signed.output(name).mean(fit.data.x[flat], fit.top) if signed else values[flat]
        if signed and ((continued < ends[side]) == bool(side)).double().mean() >= _LEAST_RIGHT:
            fit, remedy = signed, "a fit to the other runs"
        else:
            ends[side] = float(ends[side] + beyond[(beyond - ends[side]).abs().argmin()]) / 2
            remedy = f"a limit of {ends[side]:.3g}"
        warn(
            f"{int(flat.sum())} runs have {name!r} exactly on its limit of {(lower, upper)[side]:g}, and none is "
            f"inside it, so the search and its chances use {remedy}. A signed margin would be safer.",
            SearchWarning,
        )
    return fit, ends[0], ends[1]


@torch.enable_grad()
def _without(fit: Fit, column: int, rows: torch.Tensor) -> Fit | None:
    """The fit with one scalar output replaced by a point estimate that has not seen some runs, if there can be one."""
    data = fit.data.with_outputs([column])
    data = replace(data, y=data.y.masked_fill(rows[:, None], torch.nan), y_se=None, gradients=None)
    settings = ModelSettings(method="map", seed=0, n_jobs=1, progress=False, log_inputs=fit.settings.log_inputs)
    with suppress(DataError), warnings.catch_warnings(action="ignore"):
        if column in fit.data.scalars:
            [new] = train(data, settings, OwnParts(settings.base_kernel), None, False, None).outputs
            return replace(fit, outputs=[new if each.name == new.name else each for each in fit.outputs])
    return None
