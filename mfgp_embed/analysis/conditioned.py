"""Predictions of a conditioned Gaussian process without some of its rows, from the factor that it already has."""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import stable_cholesky


class Conditioned(NamedTuple):
    """k functions that share a covariance, observed in N rows, and m points at which to predict them."""

    factor: Tensor  # (..., N, N): the Cholesky factor of the rows' covariance K
    weights: Tensor  # (..., N, k): K^-1 y
    cross: Tensor  # (..., m, N)
    prior: Tensor  # (..., m) variances

    @property
    def values(self) -> Tensor:
        """`(..., N, k)` y."""
        return self.factor @ (self.factor.mT @ self.weights)

    def given(self, rows: Tensor) -> "Conditioned":
        """The same with only the rows at a mask."""
        part = self.factor[..., rows, :]
        factor = stable_cholesky(part @ part.mT)
        weights = torch.cholesky_solve(self.values[..., rows, :], factor)
        return Conditioned(factor, weights, self.cross[..., rows], self.prior)

    def without(self, omitted: Tensor) -> tuple[Tensor, Tensor]:
        """The `(..., m, k)` means and `(..., m)` variances if each point does without its `(m, N)` omitted rows.

        With P = K^-1 and c the point's covariances, leaving out the rows G subtracts (P c)_G' (P_GG)^-1 (P y)_G from
        the mean, and adds (P c)_G' (P_GG)^-1 (P c)_G to the variance.
        """
        used = omitted.any(0).nonzero()[:, 0]
        # The sets G are padded to one size with entries that `real` switches off.
        real, index = omitted[:, used].to(self.factor.dtype).topk(int(omitted.sum(1).max()))
        whitened = torch.linalg.solve_triangular(self.factor, self.cross.mT, upper=False).mT
        units = torch.nn.functional.one_hot(used, self.factor.shape[-1]).to(self.factor)
        columns = torch.linalg.solve_triangular(self.factor, units.mT, upper=False).mT[..., index, :] * real[..., None]
        blocks = columns @ columns.mT + (1 - real).diag_embed()
        reliance = (columns @ whitened.unsqueeze(-1))[..., 0]
        solved = torch.linalg.solve(blocks, reliance.unsqueeze(-1))
        mean = self.cross @ self.weights - (solved * self.weights[..., used[index], :]).sum(-2)
        variance = self.prior - whitened.square().sum(-1) + (reliance * solved[..., 0]).sum(-1)
        return mean, variance.clamp_min(0)
