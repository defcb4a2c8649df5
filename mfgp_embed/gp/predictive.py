"""The Gaussian process given its runs, at one draw of the hyperparameters and the projection."""

import copy
import math
from dataclasses import replace
from functools import cached_property

import torch
from torch import Tensor

from mfgp_embed.gp.covariance import covariance
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.runs import Runs

# Entries of a covariance matrix that are computed at a time, so that the temporaries stay in the processor's cache.
_CHUNK_ENTRIES = 2**16
_FEWEST_CHUNK_ROWS = 32


def chunk_rows(columns: int) -> int:
    """How many rows of a covariance matrix to compute at a time."""
    return max(_FEWEST_CHUNK_ROWS, _CHUNK_ENTRIES // max(columns, 1))


def stable_cholesky(matrix: Tensor) -> Tensor:
    """The Cholesky factor of `(..., n, n)`, after the least relative jitter that allows one."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    for exponent in range(-14, 0):
        if not info.any():
            return factor
        jittered = matrix.clone()
        diagonal = jittered.diagonal(dim1=-2, dim2=-1)
        diagonal += 10.0**exponent * diagonal.detach().abs().amax(-1, keepdim=True).clamp_min(1e-12)
        factor, info = torch.linalg.cholesky_ex(jittered)
    raise torch.linalg.LinAlgError("The covariance matrix is not positive definite, even with jitter.")


class Predictive:
    """The posterior process. Inputs are `(..., m, D)` and standardised; `levels` is an index or `(..., m)` of them.

    Everything is differentiable in the inputs.

    :param matrix: the runs' covariance with noise, if it is at hand.
    :param weights: K^-1 y, if it is at hand; the mean then needs no factorisation.
    """

    def __init__(
        self,
        model: Model,
        runs: Runs,
        vector: Tensor,
        projection: Tensor,
        *,
        matrix: Tensor | None = None,
        weights: Tensor | None = None,
    ) -> None:
        self.model, self.runs = model, runs
        self.values = model.kernel_values(vector, projection)
        self.base_kernels = model.bound_base_kernels(vector)
        self.noise = model.noise(vector)
        if matrix is not None:
            self.factor = stable_cholesky(matrix)
        if weights is not None:
            self.weights = weights

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor of the runs' covariance."""
        runs, rows = self.runs, chunk_rows(len(self.runs))
        matrix = runs.x.new_empty(len(runs), len(runs))
        for x, levels, block in zip(runs.x.split(rows), runs.levels.split(rows), matrix.split(rows), strict=True):
            block.copy_(self.cross(x, levels))
        matrix.diagonal().add_(self.noise[runs.levels])
        return stable_cholesky(matrix)

    @cached_property
    def weights(self) -> Tensor:
        """K^-1 y."""
        return torch.cholesky_solve(self.runs.y[:, None], self.factor)[:, 0]

    def prior(self, x1: Tensor, levels1: int | Tensor, x2: Tensor, levels2: int | Tensor, diag: bool = False) -> Tensor:
        """The covariance before any run is seen."""
        levels1, levels2 = _per_row(levels1, x1), _per_row(levels2, x2)
        return covariance(self.values, x1, levels1, x2, levels2, diag=diag, base_kernels=self.base_kernels)

    def cross(self, x: Tensor, levels: int | Tensor) -> Tensor:
        """`(..., m, n)` prior covariance with the runs."""
        return self.prior(x, levels, self.runs.x, self.runs.levels)

    def whiten(self, cross: Tensor) -> Tensor:
        """`cross` times L^-T: the inner products of its rows are the covariance that the runs explain."""
        rows = cross.reshape(-1, cross.shape[-1])
        return torch.linalg.solve_triangular(self.factor, rows.mT, upper=False).mT.reshape(cross.shape)

    def mean(self, x: Tensor, levels: int | Tensor) -> Tensor:
        """`(..., m)`."""
        return self.cross(x, levels) @ self.weights

    def marginal(self, x: Tensor, levels: int | Tensor) -> tuple[Tensor, Tensor]:
        """The `(..., m)` means and variances of the function."""
        cross = self.cross(x, levels)
        variance = self.prior(x, levels, x, levels, diag=True) - self.whiten(cross).square().sum(-1)
        return cross @ self.weights, variance.clamp_min(0)

    def joint(self, x: Tensor, levels: int | Tensor) -> tuple[Tensor, Tensor]:
        """The `(..., m)` mean and `(..., m, m)` covariance of the function."""
        cross = self.cross(x, levels)
        whitened = self.whiten(cross)
        return cross @ self.weights, self.prior(x, levels, x, levels) - whitened @ whitened.mT

    @torch.enable_grad()
    def mean_gradient(self, x: Tensor, levels: int | Tensor) -> Tensor:
        """`(..., m, D)`."""
        x = x.detach().requires_grad_()
        return torch.autograd.grad(self.mean(x, levels).sum(), x)[0]

    def smooth(self) -> "Predictive":
        """The same posterior for the function without its nugget, which has no slope and belongs to no input."""
        if self.values.nugget is None:
            return self
        other = copy.copy(self)
        other.factor, other.weights, other.values = self.factor, self.weights, replace(self.values, nugget=None)
        return other

    def embedded_mean(self, x: Tensor, levels: int | Tensor) -> Tensor:
        """The part of the mean that passes through the projection: all but the residual's and the nugget's."""
        values, runs = replace(self.values, linear_scale=None, residual_scale=None, nugget=None), self.runs
        cross = covariance(values, x, _per_row(levels, x), runs.x, runs.levels, base_kernels=self.base_kernels)
        return cross @ self.weights

    def log_density(self, runs: Runs) -> Tensor:
        """`(m,)` log densities of new runs, each on its own."""
        mean, variance = self.marginal(runs.x, runs.levels)
        variance = variance + self.noise[runs.levels]
        return -0.5 * ((runs.y - mean).square() / variance + (2 * math.pi * variance).log())

    def leave_one_out(self) -> Tensor:
        """`(n,)` log densities of each run given the others (Rasmussen and Williams, eq. 5.12)."""
        precision = torch.cholesky_inverse(self.factor).diagonal()
        return 0.5 * (precision.log() - self.weights.square() / precision - math.log(2 * math.pi))


def _per_row(levels: int | Tensor, x: Tensor) -> Tensor:
    return levels if isinstance(levels, Tensor) else torch.full(x.shape[:-1], levels, device=x.device)
