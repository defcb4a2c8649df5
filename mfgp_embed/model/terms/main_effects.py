"""A smooth function of each input alone, from a few basis functions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import DotProduct
from mfgp_embed.model.terms.residual import SMALL_AMPLITUDE
from mfgp_embed.model.terms.term import Inputs, Term

# A whole period of the first basis function spans a little more than any input's values.
_FREQUENCY = 0.9


@dataclass(frozen=True)
class MainEffects(Term):
    """Sines and cosines of each input, weighted by its relevance. They are bounded, so they extrapolate gently."""

    profile = DotProduct()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        axes = sizes.axes("level")
        return [Parameter("main_effect_amplitude", axes, *SMALL_AMPLITUDE, units="output", relevance_power=-1)]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        angle = _FREQUENCY * inputs.transformed
        cos, sin = angle.cos(), angle.sin()
        basis = [2 * cos, 2 * sin * cos, cos.square()]  # the linear term stands for the first sine
        return torch.cat(basis, -1)

    def scales(self, values: Values, inputs: Inputs) -> Tensor:
        return torch.cat([inputs.relevance] * 3, -1)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["main_effect_amplitude"].unsqueeze(-1)
