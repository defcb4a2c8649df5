"""The unknown inputs and their prior, as a map from standard normal space."""

from collections.abc import Mapping, Sequence
from dataclasses import dataclass
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.data.names import as_list, listed
from mfgp_embed.errors import SettingsError
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.uncertain import read_inputs
from mfgp_embed.uncertain.joint import inputs_named
from mfgp_embed.uncertain.marginals import SCORES, Continuous

MOST_UNKNOWNS = 30


@dataclass(frozen=True, eq=False)
class Unknowns:
    """d inputs of a model. A point `u` has d coordinates, which are independent standard normals under the prior.

    :param columns: `(d,)` their places among the model's inputs.
    :param quantiles: `(len(SCORES), d)` their values at the normal scores `SCORES`.
    :param positions: the same on scales where the model is smooth, with a spread of about 1 under the prior.
    :param root: `(d, d)` the normal scores are `u @ root`.
    """

    names: list[str]
    columns: Tensor
    quantiles: Tensor
    positions: Tensor
    root: Tensor

    def values(self, u: Tensor) -> Tensor:
        """`(..., d)` in the user's units."""
        return _interpolated(self.quantiles, u @ self.root)

    def position(self, u: Tensor) -> Tensor:
        """`(..., d)` on the smooth scales."""
        return _interpolated(self.positions, u @ self.root)

    @property
    def centre(self) -> Tensor:
        """`(d,)` the point at which each unknown has its prior median."""
        return torch.zeros_like(self.root[0])

    def inserted(self, x: Tensor, u: Tensor) -> Tensor:
        """`(..., m, D)` the `(m, D)` inputs with the unknowns at each of `(..., d)` points."""
        x = x.repeat(*u.shape[:-1], 1, 1)
        x[..., self.columns] = self.values(u).unsqueeze(-2)
        return x


def _interpolated(table: Tensor, scores: Tensor) -> Tensor:
    place = ((scores.nan_to_num() - SCORES[0]) / (SCORES[1] - SCORES[0])).clamp(0, len(SCORES) - 1)
    knot, column = place.long().clamp_max(len(SCORES) - 2), torch.arange(table.shape[1], device=table.device)
    return table[knot, column].lerp(table[knot + 1, column], place - knot)


def read_unknowns(unknown: str | Sequence[str] | Mapping[str, Any], fit: Fit) -> Unknowns:
    """From names, or from priors by name. A prior may also be a range, or `None` for the range of the runs."""
    data = fit.data
    given = unknown if isinstance(unknown, Mapping) else dict.fromkeys(as_list(unknown))
    entries = {
        key: entry for key, entry in given.items() if key not in data.input_names and str(key).lower() == "correlations"
    }
    for key in sorted((key for key in given if key not in entries), key=lambda key: given[key] is None):
        for name in inputs_named(key, data.input_names):
            if given[key] is not None and name in entries:
                raise SettingsError(f"The prior of {name!r} is given twice. Remove one.")
            entries[name] = entries[name] if name in entries else _prior(name, given[key], fit)
    prior = read_inputs(entries, data.input_names)
    marginals = [own for own in prior.marginals.values() if isinstance(own, Continuous)]
    if others := [*prior.fixed, *(name for name, own in prior.marginals.items() if own not in marginals)]:
        raise SettingsError(
            f"The prior of {listed(others)} must be a range or a continuous distribution. The value of a known input "
            "belongs in the table of tests."
        )
    if not 1 <= len(marginals) <= MOST_UNKNOWNS:
        raise SettingsError(f"Name from 1 to {MOST_UNKNOWNS} unknown inputs, among {listed(data.input_names)}.")
    columns = data.levels.new_tensor([data.input_names.index(name) for name in prior.names])
    quantiles = torch.stack([data.x.new_tensor(own.quantiles) for own in marginals], 1)
    x = data.x[:1].repeat(len(quantiles), 1).index_copy(1, columns, quantiles)
    positions = fit.described[0].model.inputs.at_start(x)[:, columns]
    low, middle, high = _interpolated(positions, x.new_tensor([[-1], [0], [1]]))
    positions = 2 * (positions - middle) / (high - low)
    return Unknowns(prior.names, columns, quantiles, positions, x.new_tensor(prior.root))


def _prior(name: str, entry: Any, fit: Fit) -> Any:
    """The entry as `read_inputs` takes it, if the input can be an unknown."""
    data = fit.data
    values = data.known_values()[data.input_names.index(name)]
    if name in data.categories or name in (each["parent"] for each in data.conditions.values()):
        raise SettingsError(f"{name!r} takes labels or switches other inputs, so it cannot be an unknown.")
    if values.min() == values.max() or name in data.schema.lacked(fit.top):
        raise SettingsError(f"No top-level prediction depends on {name!r}, since no such run varies it.")
    entry = (float(values.min()), float(values.max())) if entry is None else entry
    is_range = isinstance(entry, list | tuple) and len(entry) == 2
    return {"distribution": "uniform", "lower": entry[0], "upper": entry[1]} if is_range else entry
