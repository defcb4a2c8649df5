"""Limits on a model's outputs, and the margins by which predictions keep within them."""

from collections.abc import Mapping, Sequence
from typing import NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data.names import as_list, chosen
from mfgp_embed.errors import SettingsError
from mfgp_embed.surrogate.expansion import Expansion
from mfgp_embed.uncertain.reading import is_number

Limits = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None
"""A user's limits on one side: one or several, and with several outputs, by name."""

VALUES_AT_A_TIME = 2**21


class Limit(NamedTuple):
    """A scalar output, a column of a curve or a whole curve fails if any of its `columns` passes `value`.

    :param row: its (output, statistic) in a table of results.
    """

    row: tuple[str, str]
    output: Expansion
    columns: list[int]
    above: bool
    value: float

    def __str__(self) -> str:
        return f"{self.row[0]} {'above' if self.above else 'below'} {self.value:g}"

    def margin(self, coefficients: Tensor, left_out: Tensor | None = None) -> np.ndarray:
        """`(m, ...)` in the user's units and negative where it fails, from the output's `(m, ..., k)` coefficients."""
        step, sign = VALUES_AT_A_TIME // (coefficients[0, ..., 0].numel() * len(self.columns)) + 1, 2 * self.above - 1
        values = (self.output.values(each, self.columns, left_out) for each in coefficients.split(step))
        return torch.cat([(sign * (self.value - each)).amin(-1) for each in values]).cpu().numpy()


def read_limits(outputs: Sequence[Expansion], above: Limits, below: Limits) -> list[Limit]:
    """Check a user's limits. The statistic of one is its side, followed by its value if that side has several."""
    places = {each.name: (each, list(range(len(each.columns)))) for each in outputs}
    places |= {name: (each, [k]) for each in outputs for k, name in enumerate(each.columns)}
    limits = []
    for side, given in (("above", above), ("below", below)):
        if not isinstance(given, Mapping):
            if len(outputs) > 1 and given is not None:
                example = f"{side}={{{outputs[0].name!r}: ...}}"
                raise SettingsError(f"With several outputs, a limit needs its output's name: {example}.")
            given = {} if given is None else {outputs[0].name: given}
        for key, entry in given.items():
            if not (values := as_list(entry)) or not all(map(is_number, values)):
                raise SettingsError(f"The limit for {key!r} must be a finite number, not {entry!r:.40}.")
            name, values = chosen(list(places), key, "output"), list(dict.fromkeys(map(float, values)))
            for value in values:
                row = name, side if len(values) == 1 else f"{side} {value:.15g}"
                limits.append(Limit(row, *places[name], side == "above", value))
    return limits
