"""Variation too fine to resolve, which runs at the same inputs share. Unlike noise, it passes up the levels."""

import math
from collections.abc import Callable
from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import RBF
from mfgp_embed.model.terms.term import Inputs, Term

# Standardised inputs within this root mean square distance are one design, so that levels may round them differently.
_LENGTHSCALE = 1e-3
# So short a lengthscale rounds a design's correlation with itself by up to 1e-9, and the root of that would be a run's
# standard deviation. A correlation within this of 1 is therefore 1.
_ROUNDING = 1e-8


def _features(x: Tensor) -> Tensor:
    return x.double() * (math.sqrt(2 * math.log(2) / x.shape[-1]) / _LENGTHSCALE)  # float32 would round too coarsely


def same_design(x1: Tensor, x2: Tensor) -> Tensor:
    """`(n, m)`: whether standardised inputs are the same, up to rounding in a table."""
    return RBF()(_features(x1), _features(x2), False) > 0.5


@dataclass(frozen=True)
class Nugget(Term):
    """The top level has none, since it could not be told from noise."""

    profile = RBF()
    has_fixed_features = True
    is_smooth = False

    def levels(self, count: int) -> range:
        return range(count - 1)

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [Parameter("nugget", sizes.axes("lower_level"), -3.0, 2.0, units="output")]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return _features(inputs.standardised)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["nugget"].unsqueeze(-1)

    def correlation(self, values: Values, sizes: Sizes, level: int) -> Callable[[Tensor, Tensor, bool], Tensor]:
        return lambda a, b, diag: (self.profile(a, b, diag) * (1 + _ROUNDING)).clamp_max(1).to(values["amplitude"])
