"""The coordinates in which a response is simple: the learned scales of the inputs and the output."""

from collections.abc import Sequence
from dataclasses import replace

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.ticker import Formatter, Locator, MaxNLocator
from torch import Tensor

from mfgp_embed.model.power import PowerMap
from mfgp_embed.model.transform import Map, Transform
from mfgp_embed.surrogate.findings import learned_powers
from mfgp_embed.surrogate.output import FittedOutput

_TICKS = 5
# A tick may lie this share of the spacing from its even place, so that it can be a round number. Labels along a
# horizontal axis need more room.
_LEEWAY = {"x": 0.2, "y": 0.35}


def _learned(output: FittedOutput, transform: Transform) -> tuple[Map, list[bool]]:
    """The map at the posterior's mean powers, and for each column whether it clearly bends."""
    found = learned_powers(transform, output.all_values)
    if found is None:
        return transform.affine, [False] * len(transform.centre)
    return found.map, found.notable


def input_map(output: FittedOutput) -> Map:
    """All inputs on their learned scales if any of them clearly bends, and otherwise only standardised."""
    learned, bends = _learned(output, output.model.inputs)
    return learned if any(bends) else output.model.inputs.affine


def input_scale(output: FittedOutput, column: int) -> "Scale | None":
    """The learned scale of one input, if it clearly bends."""
    learned, bends = _learned(output, output.model.inputs)
    return Scale(learned.at(column)) if bends[column] else None


def output_scale(output: FittedOutput, levels: Sequence[int]) -> "Scale | None":
    """One scale for an axis that these levels share: that of the highest, if the top level's clearly bends."""
    learned, bends = _learned(output, output.model.output)
    if not (bends[-1] and isinstance(learned, PowerMap)):
        return None
    own, others = learned.at(levels[-1]), list(levels)
    # The power goes on over the other levels' ranges, as far as it is defined there.
    lower = learned.lower[others]
    lower = lower[lower > 0] if own.origin > 0 else lower
    return Scale(replace(own, lower=lower.amin(0, keepdim=True), upper=learned.upper[others].amax(0, keepdim=True)))


class Scale:
    """One column's map, for matplotlib. What is drawn stays in the user's units, and so do the ticks."""

    def __init__(self, column: Map) -> None:
        self._map = column.indexed(lambda field: field.cpu().reshape(()))

    def forward(self, raw: np.ndarray) -> np.ndarray:
        """To the learned scale."""
        return self._map(_tensor(raw)).numpy()

    def inverse(self, values: np.ndarray) -> np.ndarray:
        """Back to the user's units."""
        return self._map.inverse(_tensor(values)).numpy()

    def spaced(self, low: float, high: float, count: int) -> np.ndarray:
        """Values from `low` to `high` that are evenly spaced on this scale."""
        first, last = self.forward(np.array([low, high]))
        return self.inverse(np.linspace(first, last, count))

    def apply(self, axes: Axes, name: str, ticks: int = _TICKS) -> None:
        """Put the `x` or `y` axis on this scale."""
        getattr(axes, f"set_{name}scale")("function", functions=(self.forward, self.inverse))
        axis = getattr(axes, f"{name}axis")
        axis.set_major_locator(RoundTicks(self, ticks, name))
        axis.set_major_formatter(PlainNumbers())


class RoundTicks(Locator):
    """The roundest numbers that are about evenly spaced on a scale."""

    def __init__(self, scale: Scale, count: int = _TICKS, axis: str = "y") -> None:
        self._scale, self._count, self._leeway = scale, count, _LEEWAY[axis]

    def __call__(self) -> list[float]:
        assert self.axis is not None
        return self.tick_values(*self.axis.get_view_interval())

    def tick_values(self, vmin: float, vmax: float) -> list[float]:
        low, high = np.sort(self._scale.forward(np.array([vmin, vmax])))
        places = np.arange(self._count)[:, None] + 0.5 + self._leeway * np.array([-1, 0, 1])
        return [_roundest(*window) for window in self._scale.inverse(low + places * (high - low) / self._count)]


class PlainNumbers(Formatter):
    """Each tick in its own shortest form, since a common factor would hide the small ones."""

    def __call__(self, x: float, pos: int | None = None) -> str:
        digits, _, power = f"{x:.11e}".partition("e")
        plain, short = f"{x + 0.0:.12g}", f"{digits.rstrip('0').rstrip('.')}e{int(power)}"
        return self.fix_minus(plain if x == 0 or 1e-3 <= abs(x) < 1e5 or len(plain) <= len(short) else short)


def _roundest(low: float, middle: float, high: float) -> float:
    """The round number from `low` to `high` that is nearest to `middle`, as an axis with one tick would have it."""
    ticks = np.asarray(MaxNLocator(1, steps=[1, 2, 5, 10], min_n_ticks=1).tick_values(low, high))
    return min(ticks[(low <= ticks) & (ticks <= high)], key=lambda tick: abs(tick - middle), default=middle)


def _tensor(values: np.ndarray) -> Tensor:
    return torch.tensor(np.asarray(values, dtype=np.float64), device="cpu")
