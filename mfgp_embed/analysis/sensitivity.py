"""The directions along which an output changes, and the inputs that make them up."""

import warnings
from dataclasses import dataclass

import numpy as np
import pandas as pd

from mfgp_embed.analysis.intervals import whole_number, with_interval
from mfgp_embed.errors import DataWarning, SettingsError
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.subspace import to_raw

_WITHOUT_EMBEDDING = 4


@dataclass(frozen=True, eq=False)
class Directions:
    """Each quantity has the columns NAME, NAME_lower and NAME_upper: an estimate and its 95% interval.

    :param loadings: by (output, direction, input). `loading` is for standardised inputs, so its sizes can be compared;
        `raw_loading` is the entry of `subspace_`, for inputs in their own units.
    :param shares: by (output, direction). `share` is the part of the gradient's mean square along the direction.
    :param activity: by (output, input), the most active first. `activity` is the part along the input.
    """

    loadings: pd.DataFrame
    shares: pd.DataFrame
    activity: pd.DataFrame


def directions(model: MultiFidelityGP, count: int | None = None) -> Directions:
    """What matters to the top level, from its gradient at the runs. Directions are numbered from 1.

    A curve is one output, under its pattern. An output that does not vary gets NaN, and a warning.

    :param count: how many directions; by default the model's dimension. Up to 4 are known whatever that is.
    """
    outputs, names = model.fit_.described, model.input_names_
    if count is not None:
        count = whole_number(count, "count", 1, min(output.subspace.directions.shape[1] for output in outputs))
    found = {output.name: directions_of(output, names, count or leading_count(output)) for output in outputs}
    for output in outputs:
        if not output.varies:
            warn_of_no_variation(output.name)
    tables = ({name: vars(own)[field] for name, own in found.items()} for field in ("loadings", "shares", "activity"))
    return Directions(*(pd.concat(table, names=["output"]) for table in tables))


def warn_of_no_variation(name: str) -> None:
    """Say, at the line that called the analysis, why an output's table has no numbers."""
    warnings.warn(f"The output {name!r} does not vary, so its inputs are not ranked.", DataWarning, stacklevel=3)


def require_variation(output: FittedOutput) -> FittedOutput:
    """The output, for a plot that ranks its inputs or directions."""
    if not output.varies:
        raise SettingsError(f"The output {output.name!r} does not vary, so it has no inputs or directions to rank.")
    return output


def leading_count(output: FittedOutput) -> int:
    """The model's dimension, or a few directions of a model that has no embedding."""
    return min(output.dim, _WITHOUT_EMBEDDING) if output.model.embedding.plain else output.dim


def directions_of(output: FittedOutput, names: list[str], count: int) -> Directions:
    """The tables for one output, without its name in their index."""
    subspace, numbers = output.subspace, pd.Index(range(1, count + 1), name="direction")
    draws = subspace.direction_draws[..., :count]
    columns: dict[str, np.ndarray] = {}
    for name, each, estimate in (
        ("loading", draws, subspace.directions[:, :count]),
        ("raw_loading", to_raw(draws, output.input_scaling.gain), output.raw_directions(count)),
    ):
        columns |= with_interval(name, each.mT.cpu().numpy(), estimate.mT.cpu().numpy())
    inputs = pd.Index(names, name="input")
    activity = pd.DataFrame(with_interval("activity", subspace.activity.cpu().numpy()), inputs)
    loadings = pd.DataFrame(columns, pd.MultiIndex.from_product([numbers, inputs]))
    shares = pd.DataFrame(with_interval("share", subspace.shares[:, :count].cpu().numpy()), numbers)
    if not output.varies:
        return Directions(loadings * np.nan, shares * np.nan, activity * np.nan)
    return Directions(loadings, shares, activity.sort_values("activity", ascending=False, kind="stable"))
