"""A smooth function of each input alone, from a few basis functions."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import DotProduct
from mfgp_embed.model.terms.term import Inputs, Term
from mfgp_embed.tune import T

_FREQUENCY = T("freq", 0.9)
_THIRD, _FOURTH = T("third", 0.5), T("fourth", 0.25)


@dataclass(frozen=True)
class MainEffects(Term):
    """Sines and cosines of each input, weighted by its relevance. They are bounded, so they extrapolate gently."""

    profile = DotProduct()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        axes = sizes.axes("level")
        return [Parameter("main_effect_amplitude", axes, T("mainamp", -2.5), 1.5, units="output", relevance_power=-1)]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        angle = _FREQUENCY * inputs.transformed
        cos, sin = angle.cos(), angle.sin()
        basis = [2 * cos, (4 * _THIRD) * sin * cos] + [(4 * _FOURTH) * cos.square()] * (_FOURTH > 0)
        return (torch.stack(basis, -2) * inputs.relevance.unsqueeze(-2)).flatten(-2)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["main_effect_amplitude"].unsqueeze(-1)
