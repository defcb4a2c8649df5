"""The unknown inputs and their prior, as a map from standard normal space."""

from collections.abc import Mapping, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.data.names import as_list, listed
from mfgp_embed.errors import SettingsError
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.uncertain.joint import by_input, normal_points, read_inputs
from mfgp_embed.uncertain.marginals import SCORES

MOST_UNKNOWNS = 30


class Unknowns(NamedTuple):
    """d inputs of a model. A point's first d coordinates are theirs, and are independent normals under the prior."""

    names: list[str]
    columns: Tensor  # (d,) their places among the model's inputs
    quantiles: Tensor  # (len(SCORES), d) their values at those normal scores
    positions: Tensor  # the same on scales where the model is smooth, with a spread of about 1 under the prior
    root: Tensor  # (d, d) from the coordinates to the scores

    def scores(self, points: Tensor) -> Tensor:
        """`(..., d)` the normal scores."""
        return points[..., : len(self.names)] @ self.root

    def values(self, points: Tensor) -> Tensor:
        """`(..., d)` in the user's units."""
        return _interpolated(self.quantiles, self.scores(points))

    def position(self, points: Tensor) -> Tensor:
        """`(..., d)` on the smooth scales."""
        return _interpolated(self.positions, self.scores(points))

    def inserted(self, x: Tensor, points: Tensor) -> Tensor:
        """`(T, m, D)` the `(m, D)` inputs with the unknowns of each of T points."""
        x = x.repeat(len(points), 1, 1)
        x[..., self.columns] = self.values(points).unsqueeze(1)
        return x

    def prior(self, count: int, seed: int = 0) -> Tensor:
        """`(count, d)` points that are spread evenly over the prior."""
        return self.root.new_tensor(normal_points(count, len(self.names), seed))


def _interpolated(table: Tensor, scores: Tensor) -> Tensor:
    place = ((scores.nan_to_num() - SCORES[0]) / (SCORES[1] - SCORES[0])).clamp(0, len(SCORES) - 1)
    knot, column = place.long().clamp_max(len(SCORES) - 2), torch.arange(table.shape[1], device=table.device)
    return table[knot, column].lerp(table[knot + 1, column], place - knot)


def read_unknowns(unknown: str | Sequence[str] | Mapping[str, Any], fit: Fit) -> Unknowns:
    """From names, or from priors by name. A prior may also be a range, or `None` for the range of the runs."""
    data, names = fit.data, fit.data.input_names
    entries = by_input(unknown if isinstance(unknown, Mapping) else dict.fromkeys(as_list(unknown)), names)
    for name, runs in ((name, runs) for name, runs in zip(names, data.known_values(), strict=True) if name in entries):
        if name in data.categories or name in (each["parent"] for each in data.conditions.values()):
            raise SettingsError(f"{name!r} takes labels or switches other inputs, so it cannot be an unknown.")
        if runs.min() == runs.max() or name in data.schema.lacked(fit.top):
            raise SettingsError(f"No top-level prediction depends on {name!r}, since no such run varies it.")
        ends = (float(runs.min()), float(runs.max())) if entries[name] is None else entries[name]
        if isinstance(ends, list | tuple) and len(ends) == 2:
            entries[name] = {"distribution": "uniform", "lower": ends[0], "upper": ends[1]}
    prior = read_inputs(entries, names)
    if others := [*prior.fixed, *(name for name, own in prior.marginals.items() if own.steps is not None)]:
        raise SettingsError(
            f"The prior of {listed(others)} must be a range or a continuous distribution. The value of a known input "
            "belongs in the table of tests."
        )
    if not 1 <= len(prior.names) <= MOST_UNKNOWNS:
        raise SettingsError(f"Name from 1 to {MOST_UNKNOWNS} unknown inputs, among {listed(names)}.")
    columns = data.levels.new_tensor(list(map(names.index, prior.names)))
    quantiles = torch.stack([data.x.new_tensor(own.values) for own in prior.marginals.values()], 1)
    x = data.x[:1].repeat(len(quantiles), 1).index_copy(1, columns, quantiles)
    positions = fit.described[0].model.inputs.at_start(x)[:, columns]
    low, middle, high = _interpolated(positions, x.new_tensor([[-1], [0], [1]]))
    return Unknowns(prior.names, columns, quantiles, 2 * (positions - middle) / (high - low), x.new_tensor(prior.root))
