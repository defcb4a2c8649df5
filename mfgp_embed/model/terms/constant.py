"""Each level's constant, which is integrated out."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Values
from mfgp_embed.model.profiles import DotProduct
from mfgp_embed.model.terms.term import Inputs, Term


@dataclass(frozen=True)
class Constant(Term):
    """Its prior standard deviation is 1, unless the values hold a `constant`, as the GPyTorch kernel's do."""

    profile = DotProduct()

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return torch.ones_like(inputs.standardised[..., :1])

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["constant"].unsqueeze(-1) if "constant" in values else inputs.standardised.new_ones(1, 1)
