"""Limits on a model's outputs, the events of passing them, and samples of the inputs that resolve those."""

from collections.abc import Callable, Mapping, Sequence
from typing import Any, NamedTuple

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.data.names import as_list, chosen
from mfgp_embed.data.notation import is_finite_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.reliability.importance import Proposal, find_regions, pooled
from mfgp_embed.reliability.source import drawn
from mfgp_embed.surrogate.expansion import Expansion, FewDraws
from mfgp_embed.uncertain.of_model import coded_points

Limits = float | Sequence[float] | Mapping[str, float | Sequence[float]] | None
"""A user's limits on one side: one or several, and with several outputs, by name."""

VALUES_AT_A_TIME, _TYPICAL = 2**21, 256


class Limit(NamedTuple):
    """A scalar output, a column of a curve or a whole curve fails if any of its `columns` passes `value`."""

    row: tuple[str, str]  # its (output, statistic) in a table of results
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
    places, limits = {each.name: (each, list(range(len(each.columns)))) for each in outputs}, []
    places |= {name: (each, [k]) for each in outputs for k, name in enumerate(each.columns)}
    for side, given in (("above", above), ("below", below)):
        if len(outputs) > 1 and not isinstance(given, Mapping | None):
            raise SettingsError(f"With several outputs, a limit needs its output's name: {side}={{NAME: {given}}}.")
        for key, entry in () if given is None else (given if isinstance(given, Mapping) else {0: given}).items():
            name = chosen(list(places), key, "output")
            if not (values := as_list(entry)) or not all(map(is_finite_number, values)):
                raise SettingsError(f"The limit for {name!r} must be a finite number, not {entry!r:.40}.")
            for value in (values := list(dict.fromkeys(map(float, values)))):
                row = name, side if len(values) == 1 else f"{side} {value:.15g}"
                limits.append(Limit(row, *places[name], side == "above", value))
    return limits


class Event:
    """Passing some limits: any of them if `joined` is `np.min`, and all if it is `np.max`.

    Each margin is measured in its spread under the `source`, so that the margins of several limits compare. The
    methods in standard normal space need a source of distributions.
    """

    def __init__(self, limits: Sequence[Limit], source: Any, joined: Callable[..., np.ndarray] = np.min) -> None:
        self.limits, self._source, self._joined, self._fit = limits, source, joined, limits[0].output.fit
        self.outputs = {output: FewDraws(output) for output in dict.fromkeys(limit.output for limit in limits)}
        x, weights, _ = drawn(source, self._fit, _TYPICAL, rng := np.random.default_rng(0))
        x = x[rng.choice(len(x), _TYPICAL, p=weights)]
        self.scales = [limit.margin(self.outputs[limit.output].mean(x)).std() or 1.0 for limit in limits]

    def margin(self, functions: Mapping[Expansion, tuple[Tensor, Tensor | None]]) -> np.ndarray:
        """`(m, ...)` from each output's `(m, ..., k)` coefficients and left-out part. It is negative in the event."""
        pairs = zip(self.limits, self.scales, strict=True)
        return self._joined([limit.margin(*functions[limit.output]) / scale for limit, scale in pairs], axis=0)

    def predicted(self, x: Tensor) -> np.ndarray:
        """`(m,)` the margin of the surrogate's mean at coded points."""
        return self.margin({output: (few.mean(x), None) for output, few in self.outputs.items()})

    def points(self, u: np.ndarray) -> Tensor:
        """The coded points at `(m, d)` points of standard normal space."""
        return coded_points(self._source, self._fit.data, u)

    def at_normal(self, u: np.ndarray) -> np.ndarray:
        """The predicted margin there."""
        return self.predicted(self.points(u))

    def proposal(self, rng: np.random.Generator) -> Proposal:
        """One for where the surrogate's mean fails, and for where the truth may fail though the mean does not.

        The second search takes the surrogate's error, in standard deviations, for further coordinates.
        """
        dimension, sizes = len(self._source.names), [len(output.modes) for output in self.outputs]

        def possible(u: np.ndarray) -> np.ndarray:
            x = self.points(u[:, :dimension])
            pairs = zip(self.outputs.items(), x.new_tensor(u[:, dimension:]).split(sizes, 1), strict=True)
            return self.margin({output: (few.moved(x, scores), None) for (output, few), scores in pairs})

        expected = find_regions(self.at_normal, dimension, rng)
        shares, means, sds = find_regions(possible, dimension + sum(sizes), rng)
        return pooled([expected, Proposal(shares, means[:, :dimension], sds[:, :dimension])])
