"""The effect of a label that no run had."""

from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import Values
from mfgp_embed.model.profiles import DotProduct
from mfgp_embed.model.terms.term import Inputs, Term

# The runs say nothing about such a label, so its effect may be as large as the output's whole spread.
_CHEAPEST_SD, _CORRECTION_SD = 1.0, 0.5


@dataclass(frozen=True)
class UnknownLabel(Term):
    """It is zero at every run, so it changes only predictions."""

    num_levels: int

    profile = DotProduct()

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        assert inputs.unknown is not None
        return inputs.unknown

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.standardised.new_tensor([[_CHEAPEST_SD]] + [[_CORRECTION_SD]] * (self.num_levels - 1))
