"""Terms that let a level be any smooth function of the level below and the inputs.

With m and s the predicted mean and sd of the level below, the level gains g(m) + m h(x), where g and h are Gaussian
processes. To first order, the error in m adds g'(m) s to it, and g' has the sd amplitude / lengthscale.
"""

from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import RBF
from mfgp_embed.model.terms.nugget import Nugget
from mfgp_embed.model.terms.term import Inputs, Term


class LinkTerm(Term):
    """A term of the upper levels that reads `Inputs.below`."""

    def levels(self, count: int) -> range:
        return range(1, count)


def _below(inputs: Inputs) -> tuple[Tensor, ...]:
    assert inputs.below is not None
    return inputs.below.unbind(-1)


@dataclass(frozen=True)
class LinkCurve(LinkTerm):
    """g(m)."""

    profile = RBF()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [
            Parameter("link_amplitude", sizes.axes("upper_level"), -1.5, 1.5, start=0.0, units="output"),
            Parameter("link_lengthscale", sizes.axes("upper_level"), 0.5, 0.7),
        ]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return (_below(inputs)[0] / values["link_lengthscale"].unsqueeze(-1)).unsqueeze(-1)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["link_amplitude"].unsqueeze(-1)


@dataclass(frozen=True)
class LinkInteraction(LinkTerm):
    """m h(x)."""

    profile = RBF()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return [
            Parameter("interaction_amplitude", sizes.axes("upper_level"), -2.5, 1.5, start=-1.5, units="output"),
            Parameter("interaction_lengthscale", sizes.axes("upper_level"), 0.5, 0.8, relevance_power=1),
        ]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        return inputs.unscaled if inputs.unscaled.shape[-3] == 1 else inputs.unscaled[..., 1:, :, :]

    def scales(self, values: Values, inputs: Inputs) -> Tensor:
        scales = inputs.scales if inputs.scales.shape[-3] == 1 else inputs.scales[..., 1:, :, :]
        return scales / values["interaction_lengthscale"][..., None, None]

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["interaction_amplitude"].unsqueeze(-1) * _below(inputs)[0]


@dataclass(frozen=True)
class LinkUncertainty(LinkTerm, Nugget):
    """What the error in m adds, taken as independent between designs."""

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return []

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        slope = (values["link_amplitude"] / values["link_lengthscale"]).hypot(values["interaction_amplitude"])
        return slope.unsqueeze(-1) * _below(inputs)[1]


NONLINEAR_LINK = (LinkCurve(), LinkInteraction(), LinkUncertainty())
