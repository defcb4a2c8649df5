"""A constraint whose output is cut off at its limit, as max(0, violation) and a flag are.

A smooth model of such an output breaks the limit at half of the feasible designs, so a search needs another.
"""

import warnings
from collections.abc import Mapping, Sequence
from contextlib import suppress
from dataclasses import replace
from itertools import product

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


def off_plateaus(fit: Fit, given: Mapping[str, Sequence[float]]) -> tuple[Fit, dict[str, list[float]]]:
    """The fit and the limits to search by. The runs are judged as before.

    The output is fitted again to the runs beyond the limit alone, which continues it as a signed margin. Unless that
    puts the plateau's runs within the limit, the limit is moved halfway to the nearest run that breaks it.
    """
    limits = {name: list(ends) for name, ends in given.items()}
    for (name, ends), side in product(given.items(), (0, 1)):
        column, limit, outwards = fit.data.output_names.index(name), ends[side], (-1, 1)[side]
        values = fit.data.y[:, column]
        flat, excess = values == limit, (outwards * (values - limit))[outwards * (values - limit) > 0]
        if flat.sum() < _FEWEST_ON_PLATEAU or not len(excess) or ((ends[0] < values) & (values < ends[1])).any():
            continue
        signed = _without(fit, column, flat) if len(excess.unique()) >= _FEWEST_VALUES else None
        continued = signed.output(name).mean(fit.data.x[flat], fit.top) if signed else values[flat]
        if signed and (outwards * (continued - limit) < 0).double().mean() >= _LEAST_RIGHT:
            fit, remedy = signed, "a fit to the other runs"
        else:
            limits[name][side] += outwards * float(excess.min()) / 2
            remedy = f"a limit of {limits[name][side]:.3g}"
        warn(
            f"{int(flat.sum())} runs have {name!r} exactly on its limit of {limit:g}, and none is inside it, so the "
            f"search and its chances use {remedy}. A signed margin would be safer.",
            SearchWarning,
        )
    return fit, limits


@torch.enable_grad()
def _without(fit: Fit, column: int, rows: torch.Tensor) -> Fit | None:
    """The fit with one scalar output replaced by a point estimate that has not seen some runs, if there can be one."""
    data = fit.data.with_outputs([column])
    data = replace(data, y=data.y.masked_fill(rows[:, None], torch.nan), y_se=None, gradients=None)
    kept = fit.settings.model_dump(include={"dim", "embedding", "log_inputs"})
    settings = ModelSettings(method="map", n_jobs=1, progress=False, **kept)
    with suppress(DataError), warnings.catch_warnings(action="ignore"):
        if column in fit.data.scalars:
            [new] = train(data, settings, OwnParts(settings.base_kernel), None, False, None).outputs
            return replace(fit, outputs=[new if each.name == new.name else each for each in fit.outputs])
    return None
