"""The autoregressive link: each level is rho times the one below, plus a term of its own."""

from dataclasses import dataclass

import torch
from torch import Tensor

from mfgp_embed.model.parameters import Parameter, Sizes, Values
from mfgp_embed.model.part import Part


@dataclass(frozen=True)
class Link(Part):
    """:param fixed: rho in standardised units; `None` to learn it.
    :param sloped: add a linear function of the projected inputs to rho.
    :param cut: a level whose learned rho is replaced by zero; 0 for none.
    """

    fixed: tuple[float, ...] | None = None
    sloped: bool = False
    cut: int = 0

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        rho = Parameter("rho", sizes.axes("upper_level"), 1.0, 1.0, positive=False, units="rho")
        slope = Parameter("rho_slope", sizes.axes("upper_level", "direction"), 0.0, 0.5, positive=False, units="rho")
        return [rho] * (self.fixed is None) + [slope] * self.sloped

    def rho(self, values: Values) -> Tensor:
        """`(..., L - 1)`, learned or fixed. A sloped rho is given at the centre of the inputs."""
        if self.fixed is None:
            rho = values["rho"]
            return rho * (torch.arange(1, rho.shape[-1] + 1, device=rho.device) != self.cut) if self.cut else rho
        like = values["amplitude"]
        return like.new_tensor(self.fixed).expand(*like.shape[:-1], -1)

    def weights(self, values: Values, levels: Tensor, projected: Tensor | None) -> Tensor:
        """`(..., L, n)`: c_i(t) = rho_(i+1) ... rho_t, the weight of level i's own term in a row of level t."""
        rho = self.rho(values).unsqueeze(-1)
        if self.sloped:
            assert projected is not None
            rho = rho + values["rho_slope"] @ projected[..., 0, :, :].mT
        top = rho.shape[-2]
        weights = [(levels == top).to(rho.dtype)]
        for level in reversed(range(top)):
            weights.append(torch.addcmul((levels == level).to(rho.dtype), rho[..., level, :], weights[-1]))
        return torch.stack(torch.broadcast_tensors(*weights[::-1]), -2)
