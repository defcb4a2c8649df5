"""Axes on which a response is simple: the learned scales of the inputs and the output."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import MaxNLocator
from numpy.typing import ArrayLike

from mfgp_embed.model.power import PowerMap
from mfgp_embed.model.transform import Map, Transform
from mfgp_embed.report.style import Numbers
from mfgp_embed.surrogate.findings import learned_powers
from mfgp_embed.surrogate.output import FittedOutput

_LEEWAY = 0.25  # A tick may lie this share of the spacing from its even place, so that it can be a round number.


def learned_map(output: FittedOutput, transform: Transform, column: int | None = None) -> Map:
    """The map at the posterior's mean powers if that column, or any, clearly bends, or else the standardisation."""
    found = learned_powers(transform, output.all_values)
    bends = found and (any(found.notable) if column is None else found.notable[column])
    return found.map if found and bends else transform.affine


def output_scale(output: FittedOutput, levels: Sequence[int] = (-1,)) -> "Scale":
    """One scale for an axis that these levels share: that of the highest, if the top level's clearly bends."""
    learned = learned_map(output, output.model.output, -1)
    if not isinstance(learned, PowerMap):
        return Scale(learned.at(levels[-1]))
    # The power goes on over the other levels' ranges, as far as it is defined there.
    own, lower, upper = learned.at(levels[-1]), learned.lower[list(levels)], learned.upper[list(levels)]
    return Scale(replace(own, lower=lower[(lower > 0) | (own.origin <= 0)].min(), upper=upper.max()))


class Scale:
    """One column's map, for matplotlib. What is drawn stays in the user's units, and so do the ticks."""

    def __init__(self, column: Map) -> None:
        self._map, self.bends = column.indexed(lambda field: field.cpu().reshape(())), not column.is_affine

    def forward(self, raw: ArrayLike) -> np.ndarray:
        """To the learned scale."""
        return self._map(torch.from_numpy(np.array(raw, float))).numpy()

    def inverse(self, values: ArrayLike) -> np.ndarray:
        """Back to the user's units."""
        return self._map.inverse(torch.from_numpy(np.array(values, float))).numpy()

    def spaced(self, low: float, high: float, count: int) -> np.ndarray:
        """Values from `low` to `high` that are evenly spaced on this scale."""
        return np.r_[low, self.inverse(np.linspace(self.forward(low), self.forward(high), count)[1:-1]), high]

    def ticks(self, low: float, high: float, count: int) -> list[float]:
        """The roundest numbers that are about evenly spaced between those."""
        places = (np.arange(count)[:, None] + 0.5 + _LEEWAY * np.array([-1, 0, 1])) / count
        return [_roundest(*window) for window in self.inverse(np.interp(places, [0, 1], self.forward([low, high])))]

    def apply(self, axes: Axes, name: str, ticks: int = 5) -> None:
        """Put the `x` or `y` axis of a finished plot on this scale, unless that is even."""
        if self.bends:
            getattr(axes, f"set_{name}scale")("function", functions=(self.forward, self.inverse))
            axes.autoscale(axis=name)  # type: ignore[arg-type]
            axis = getattr(axes, f"{name}axis")
            low, high = axis.get_view_interval()
            axis.set(ticks=self.ticks(low, high, ticks), major_formatter=Numbers())


def _roundest(low: float, middle: float, high: float) -> float:
    """The round number from `low` to `high` that is nearest to `middle`, as an axis with one tick would have it."""
    ticks = np.asarray(MaxNLocator(1, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high))
    return min(ticks[(low <= ticks) & (ticks <= high)], key=lambda tick: abs(tick - middle), default=middle)
