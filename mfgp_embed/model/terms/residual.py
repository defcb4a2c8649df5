"""Two terms on all inputs, for what the embedding misses. A linear fit and an ARD GP become special cases."""

from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import DotProduct, Matern52
from mfgp_embed.model.terms.term import Inputs, Term

SMALL_AMPLITUDE = (-2.5, 1.5)
"""The prior of a log amplitude that gives the embedding the first chance to explain the runs."""


@dataclass(frozen=True)
class Linear(Term):
    """A linear function of the inputs."""

    profile = DotProduct()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [
            Parameter("linear_amplitude", sizes.axes("level"), *SMALL_AMPLITUDE, units="output", relevance_power=-1)
        ]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.scaled

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["linear_amplitude"].unsqueeze(-1)


@dataclass(frozen=True)
class Residual(Term):
    """A Matern 5/2 process, with one lengthscale a level."""

    profile = Matern52()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        axes, tie = sizes.axes("level"), ("residual_lengthscale", 1.5)
        return [
            Parameter("residual_amplitude", axes, *SMALL_AMPLITUDE, units="output", tied_to=tie),
            Parameter("residual_lengthscale", axes, 0.5, 0.8, relevance_power=1),
        ]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.scaled / values["residual_lengthscale"][..., None, None]

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["residual_amplitude"].unsqueeze(-1)
