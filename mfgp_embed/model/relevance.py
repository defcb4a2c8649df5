"""A scale for each input, since most inputs matter little and a uniform prior on W cannot say so."""

import math
from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Role, Sizes, Values
from mfgp_embed.model.part import Part

# An input that the cheap runs show to be idle keeps this much relevance above them, however precise those runs are.
_IDLE = 0.1


def normalize(relevance: Tensor) -> Tensor:
    """Scale `(..., D)` to a root mean square of 1."""
    return relevance * relevance.square().mean(-1, keepdim=True).rsqrt()


@dataclass(frozen=True)
class Relevance(Part):
    """The relevance tau, which is used at a root mean square of 1.

    :param upper: give each upper level's terms on all inputs a relevance of their own. It is centred on a learned
        power of tau, so that an input that the cheap runs show to be idle can still be found to act above them.
    :param by_level: give each level that has no such relevance a factor on tau.
    """

    by_level: bool = False
    upper: bool = False

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        # The more inputs there are, the smaller the share of them that can matter, and so the wider the prior. A
        # much wider one lets a few of hundreds of idle inputs fit the runs by chance.
        sd = 1.2 + 0.4 * max(math.log10(sizes.inputs / 100), 0.0)
        shared = Parameter("relevance", sizes.axes("input"), 0.0, sd, shared=True, role=Role.RELEVANCE)
        own = []
        if self.upper:
            own += [Parameter("level_relevance", sizes.axes("upper_level", "input"), 0.0, sd)]
            own += [Parameter("inherited_relevance", sizes.axes("upper_level"), 0.5, 0.5, positive=False)]
            own += [Parameter("cheapest_relevance", sizes.axes("input"), 0.0, 0.7)] * self.by_level
        elif self.by_level:
            own += [Parameter("level_relevance", sizes.axes("level", "input"), 0.0, 0.7)]
        return [shared, *own]

    def __call__(self, values: Values) -> tuple[Tensor, Tensor]:
        """`(..., 1, 1, D)` tau, and `(..., L or 1, 1, D)` that of each level."""
        own = shared = normalize(values["relevance"]).unsqueeze(-2)
        if self.upper:
            cheapest = shared * values["cheapest_relevance"].unsqueeze(-2) if self.by_level else shared
            centre = (shared + _IDLE) ** values["inherited_relevance"].unsqueeze(-1)
            own = normalize(torch.cat([cheapest, centre * values["level_relevance"]], -2))
        elif self.by_level:
            own = shared * values["level_relevance"]
        return shared.unsqueeze(-2), own.unsqueeze(-2)
