"""Transforms take inputs or outputs from the user's units to the Gaussian process's scale, and back.

A transform has columns: one for each input, or one for each level of an output.
"""

from collections.abc import Callable
from dataclasses import dataclass, fields, replace
from typing import Any, ClassVar, Self

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.model.parameters import Values
from mfgp_embed.model.part import Part

# Further out than this, as a placeholder of 1e300 is, squared distances would overflow and give NaN.
FARTHEST = 1e100


@dataclass(frozen=True, eq=False)
class Map:
    """An increasing function for each column, at given hyperparameters. This one standardises.

    Every field is `(..., columns)`, and is broadcast against the values. A constant input has a gain of 0.
    """

    centre: Tensor
    gain: Tensor

    is_affine: ClassVar[bool] = True

    def indexed(self, select: Callable[[Tensor], Tensor]) -> Self:
        """The map with `select` applied to each field, to line it up with some values."""
        return replace(self, **{field.name: select(getattr(self, field.name)) for field in fields(self)})

    def at(self, levels: int | Tensor) -> Self:
        """The map for `(..., n)` values of one level, or of `(..., n)` levels."""
        if isinstance(levels, int):
            return self.indexed(lambda field: field[..., levels, None])
        return self.indexed(lambda field: select_levels(field, levels))

    def standardize(self, raw: Tensor) -> Tensor:
        """Centre and scale the values, and no more."""
        farthest = min(FARTHEST, torch.finfo(raw.dtype).max)
        return ((raw - self.centre) * self.gain).clamp(-farthest, farthest)

    def prepare(self, raw: Tensor) -> Any:
        """What the next two methods need of some values whatever the hyperparameters, so that it is computed once."""
        return None

    def __call__(self, raw: Tensor, prepared: Any = None) -> Tensor:
        """The values on the process's scale."""
        return self.standardize(raw)

    def with_log_slope(self, raw: Tensor, prepared: Any = None) -> tuple[Tensor, Tensor]:
        """Those values and the log Jacobian. It is relative to standardising, so that units cannot change a chain."""
        return self(raw), torch.zeros_like(raw)

    def inverse(self, values: Tensor) -> Tensor:
        """The values in the user's units."""
        return self.centre + values / self.gain

    def spread(self, raw: Tensor, sd: Tensor) -> Tensor:
        """A standard deviation at some values, on the process's scale. It is carried by the secant upwards, since a
        logarithm's tangent has no bound where the deviation exceeds the value."""
        return sd * self.gain if self.is_affine else self(raw + sd) - self(raw)

    def log_jacobian(self, raw: Tensor) -> Tensor:
        """What turns a log density on the process's scale into one in the user's units."""
        return self.with_log_slope(raw)[1] + self.gain.log()


def select_levels(by_level: Tensor, levels: Tensor) -> Tensor:
    """`(..., n)` entries of `(..., L)` at `(..., n)` levels, with the leading axes broadcast."""
    if levels.ndim == 1:
        return by_level.index_select(-1, levels)
    batch = np.broadcast_shapes(by_level.shape[:-1], levels.shape[:-1])
    return by_level.expand(*batch, -1).gather(-1, levels.expand(*batch, -1))


@dataclass(frozen=True, eq=False)
class Transform(Part):
    """Standardises each column. A subclass declares parameters, and gives a `Map` that depends on them."""

    centre: Tensor
    gain: Tensor

    @classmethod
    def identity(cls, columns: int, like: Tensor) -> "Transform":
        """For values that are on the process's scale already."""
        return Transform(like.new_zeros(columns), like.new_ones(columns))

    @property
    def affine(self) -> Map:
        """The standardisation alone."""
        return Map(self.centre, self.gain)

    @property
    def at_start(self) -> Map:
        """The map at the start of a search."""
        return self.affine

    def __call__(self, values: Values) -> Map:
        """The map at these hyperparameters."""
        return self.affine
