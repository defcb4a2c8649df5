"""The paper's kernel: an RBF on the projected inputs."""

import math
from dataclasses import dataclass

from torch import Tensor

from mfgp_embed.model.parameters import RESIDUAL_STARTS, Parameter, Role, Sizes, Values
from mfgp_embed.model.profiles import RBF
from mfgp_embed.model.terms.term import Inputs, Term

# The log lengthscale's prior is firm, since a free direction with a short lengthscale can be turned to fit any outlier.
_MEAN, _SD = 0.9, 0.7
# Each further ordered column adds these to the mean and the sd, so that it stays idle until the runs need it.
_MEAN_STEP, _SD_STEP = 0.6, 0.25


def leading_amplitudes(sizes: Sizes) -> list[float]:
    """Log amplitudes of a term that explains its level. A correction is expected to be smaller than the level."""
    return [0.0] + [-1.0] * (sizes.levels - 1)


@dataclass(frozen=True)
class Embedding(Term):
    """A lengthscale for each level and direction.

    :param ordered: shrink the inverse lengthscales of later columns, so that the posterior chooses the dimension.
    :param plain: W is the identity, so distances grow as the root of the number of inputs.
    """

    ordered: bool = False
    plain: bool = False

    profile = RBF()
    uses_projection = True

    def lengthscale_prior(self, dim: int) -> tuple[list[float], list[float]]:
        """The mean and sd of each column's log lengthscale."""
        steps, mean = [self.ordered * j for j in range(dim)], _MEAN + self.plain * math.log(dim) / 2
        return [mean + _MEAN_STEP * j for j in steps], [_SD + _SD_STEP * j for j in steps]

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        mean, sd = self.lengthscale_prior(sizes.dim)
        axes, amplitudes = sizes.axes("level"), leading_amplitudes(sizes)
        small = {name: [each - 3 for each in amplitudes] for name in RESIDUAL_STARTS}
        return [
            Parameter(
                "lengthscale", sizes.axes("level", "direction"), mean, sd, relevance_power=1, role=Role.LENGTHSCALE
            ),
            Parameter("amplitude", axes, amplitudes, 1.5, units="output", role=Role.AMPLITUDE, other_starts=small),
        ]

    def slopes(self, values: Values) -> Tensor:
        """`(..., d)` the expected slope along each direction, over all levels. With base kernels it is unknown."""
        return (values["amplitude"].unsqueeze(-1) / values["lengthscale"]).norm(dim=-2)

    def features(self, values: Values, inputs: Inputs) -> Tensor:
        assert inputs.projected is not None
        return inputs.projected / values["lengthscale"].unsqueeze(-2)

    def amplitude(self, values: Values, inputs: Inputs) -> Tensor:
        return values["amplitude"].unsqueeze(-1)
