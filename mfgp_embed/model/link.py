"""The autoregressive link: each level is rho times the one below, plus a term of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Role, Sizes, Values
from mfgp_embed.model.part import Part

# A level's weight on one further below is this times the sinh of its coordinate: near zero, but with heavy tails.
_SKIP_SCALE, _SKIP_SD = 0.1, 1.5


@dataclass(frozen=True)
class Link(Part):
    """:param fixed: rho in standardised units; `None` to learn it.
    :param sloped: add a linear function of the projected inputs to rho.
    :param skips: let each level draw on all those below it, so that a poor one in between hides none of them.
    """

    fixed: tuple[float, ...] | None = None
    sloped: bool = False
    skips: bool = False

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        rho = Parameter("rho", sizes.axes("upper_level"), 1.0, 1.0, positive=False, units="rho", role=Role.RHO)
        axes = sizes.axes("upper_level", "direction")
        slope = Parameter("rho_slope", axes, 0.0, 0.5, positive=False, units="rho", role=Role.RHO_SLOPE)
        pairs = {"level_pair": (sizes.levels - 1) * (sizes.levels - 2) // 2}
        skip = Parameter("skip", pairs, 0.0, _SKIP_SD, positive=False, role=Role.SKIP)
        return [rho] * (self.fixed is None) + [slope] * self.sloped + [skip] * self.skips

    def rho(self, values: Values) -> Tensor:
        """`(..., L - 1)`, learned or fixed. A sloped rho is given at the centre of the inputs."""
        if self.fixed is None:
            return values["rho"]
        like = values["amplitude"]
        return like.new_tensor(self.fixed).expand(*like.shape[:-1], -1)

    def coordinates(self, links: Tensor) -> dict[Role, Tensor]:
        """Those of rho and the skips, if they are learned, from each level's `(L, L)` weights on the ones below."""
        found, top = {} if self.fixed is not None else {Role.RHO: links.diagonal(-1)}, len(links) - 1
        if self.skips:
            skips = [links[level + 2 :, level].flip(0) for level in reversed(range(top))]
            found[Role.SKIP] = (torch.cat(skips) / _SKIP_SCALE).asinh()
        return found

    def weights(self, values: Values, levels: Tensor, projected: Tensor | None) -> Tensor:
        """`(..., L, n)`: c_i(t), the weight of level i's own term in a row of level t.

        It is the sum, over all the ways up from i to t, of the product of their links: rho_(i+1) ... rho_t if there
        are no skips.
        """
        rho = self.rho(values).unsqueeze(-1)
        if self.sloped:
            assert projected is not None
            rho = rho + values["rho_slope"] @ projected[..., 0, :, :].mT
        skips = iter((_SKIP_SCALE * values["skip"].sinh()).unsqueeze(-1).unbind(-2) if self.skips else ())
        top = rho.shape[-2]
        weights = [(levels == top).to(rho.dtype)]
        for level in reversed(range(top)):
            own = torch.addcmul((levels == level).to(rho.dtype), rho[..., level, :], weights[-1])
            for further, skip in zip(weights[:-1], skips, strict=False):
                own = torch.addcmul(own, skip, further)
            weights.append(own)
        return torch.stack(torch.broadcast_tensors(*weights[::-1]), -2)
