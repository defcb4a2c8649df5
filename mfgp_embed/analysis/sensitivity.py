"""The directions along which an output changes, and the inputs that make them up."""

from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfgp_embed.analysis.activity import Activity, activity, measure_activity
from mfgp_embed.analysis.sobol import describe_ties, warn_of_no_variation, with_interval
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import listed
from mfgp_embed.errors import SettingsError, warn
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.subspace import to_raw

_WITHOUT_EMBEDDING = 4


@dataclass(frozen=True, eq=False)
class Directions:
    """Each quantity has the columns NAME, NAME_lower and NAME_upper: an estimate and its 95% interval.

    :param loadings: by (output, direction, input). `loading` is for standardised inputs, so its sizes can be compared;
        `raw_loading` is the entry of `subspace_`, for inputs in their own units.
    :param shares: by (output, direction). `share` is the part of the gradient's mean square along the direction.
    :param activity: by (output, input), the most active first. `activity` is the input's share of the total
        Sobol' indices, when each input takes the values that it has in the runs.
    """

    loadings: pd.DataFrame
    shares: pd.DataFrame
    activity: pd.DataFrame


def directions(model: Fitted, count: int | None = None) -> Directions:
    """What matters to the top level: the directions of its gradient, numbered from 1, and the inputs that move it.

    A curve is one output, under its pattern. An output that does not vary gets NaN, and a warning.

    :param count: how many directions; by default the model's dimension. Up to 4 are known whatever that is.
    """
    fit = fit_of(model)
    if fit.region.ties:
        warn(describe_ties(fit))
    if count is not None:
        count = whole_number(count, "count", 1, min(each.subspace.directions.shape[1] for each in fit.described))
    found = {}
    for output in fit.described:
        active = measure_activity(fit, output, True)
        found[output.name] = vars(directions_of(fit, output, count or leading_count(output), active))
        if not output.varies:
            warn_of_no_variation(output.name)
        elif active.steep:
            warn(f"Output {output.name!r}: {describe_steep(active.steep)}")
    tables = ({name: own[field] for name, own in found.items()} for field in ("loadings", "shares", "activity"))
    return Directions(*(pd.concat(table, names=["output"]) for table in tables))


def describe_steep(names: list[str]) -> str:
    """What follows for the inputs whose gradient overrates them."""
    return (
        f"The directions follow the gradient, which overrates {listed(names)}: the response is steep in a small part "
        "of the range. Rank the inputs by their activity, and not by their loadings."
    )


def require_variation(output: FittedOutput) -> FittedOutput:
    """The output, for a plot that ranks its inputs or directions."""
    if not output.varies:
        raise SettingsError(f"The output {output.name!r} does not vary, so it has no inputs or directions to rank.")
    return output


def leading_count(output: FittedOutput) -> int:
    """The model's dimension, or a few directions of a model that has no embedding."""
    return min(output.dim, _WITHOUT_EMBEDDING) if output.model.embedding.plain else output.dim


def directions_of(fit: Fit, output: FittedOutput, count: int, active: Activity | None = None) -> Directions:
    """The tables for one output, without its name in their index. By default they have the rough `activity`."""
    subspace, active = output.subspace, active or activity(fit, output)
    numbers, inputs = pd.Index(range(1, count + 1), name="direction"), pd.Index(fit.data.input_names, name="input")
    standardised = subspace.direction_draws[..., :count], subspace.directions[:, :count]
    raw, columns = [to_raw(each, output.input_scaling.gain) for each in standardised], dict[str, np.ndarray]()
    for name, pair in (("loading", standardised), ("raw_loading", raw)):
        columns |= with_interval(name, *(each.mT.cpu().numpy() for each in pair), least=-1.0)
    # The functions of a point estimate share one projection, so their spread would be too small for an interval.
    functions = active.draws if len(output.kept) > 1 else active.draws.mean(0, keepdims=True)
    tables = (
        pd.DataFrame(columns, pd.MultiIndex.from_product([numbers, inputs])),
        pd.DataFrame(with_interval("share", subspace.shares[:, :count].cpu().numpy()), numbers),
        pd.DataFrame(with_interval("activity", functions), inputs).iloc[active.order],
    )
    return Directions(*(table if output.varies else table * np.nan for table in tables))
