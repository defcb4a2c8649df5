"""The weighted squared distance from the centre of the runs.

With many inputs, a space-filling design has nearly one radius. A small square in every input is then nearly constant
over the runs, and would be taken for the mean. Where the runs cannot show this term, its prior widens the intervals
at other radii.
"""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.profiles import DotProduct
from mfgp_embed.model.terms.term import Inputs, Term

# The squared radius is about 1 at the runs, and this at the corners of a box. Beyond that it levels off, since a skewed
# input can put a point far out, where a parabola that the runs hardly determine would swamp all the other terms.
_CORNER = 3.0
# The weights of the second and third features. At a `_TIP` of 1, a cone would be as likely as a parabola. It is more,
# since a peak stress falls further towards the centre than the curvature at the runs suggests.
_TIP, _PLAIN = 1.5, 0.6
# With fewer inputs than this, the runs have many radii, and the bowl would only carry one input's curvature over to
# the others. Its expected amplitude then falls as this power of their number.
_SHELL_INPUTS, _FADING = 14, 4.0


@dataclass(frozen=True)
class Bowl(Term):
    """Its first feature is |u|^2 - 1, where u is the inputs times a relevance of norm 1.

    The second, (|u| - 1)^2, is flat at the runs. It allows for a sharper tip, such as the greatest of several stresses
    has. The third is the first without the relevance, for squares in inputs that have no slope.
    """

    profile = DotProduct()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        mean = -1.5 - _FADING * max(math.log(_SHELL_INPUTS / sizes.inputs), 0.0)
        return [Parameter("bowl_amplitude", sizes.axes("level"), mean, 1.0, units="output")]

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        squares, weights = inputs.transformed.square(), inputs.relevance.square()
        if squares.shape[-3] == 1:  # one product for all levels, which spares a copy of the inputs for each
            radius = (weights[..., 0, :] @ squares[..., 0, :, :].mT).unsqueeze(-1)
        else:
            radius = squares @ weights.mT
        radius, plain = _levelled(radius), _levelled(squares.mean(-1, keepdim=True)).expand_as(radius)
        return torch.cat([radius - 1, _TIP * (radius.sqrt() - 1).square(), _PLAIN * (plain - 1)], -1)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["bowl_amplitude"].unsqueeze(-1)


def _levelled(squared_radius: Tensor) -> Tensor:
    """It also stays above zero, where its root would have no slope."""
    return squared_radius.clamp(1e-12, _CORNER) - (_CORNER - squared_radius).clamp_max(0).expm1()
