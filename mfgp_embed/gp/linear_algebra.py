"""Factorising covariance matrices: with their inverse for a gradient, or with jitter for a prediction."""

import math
import warnings
from typing import NamedTuple

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

from mfgp_embed.errors import NumericalWarning

_SMALLEST_HALVED = 64
# Jitter is tried at these shares of the prior variance. Rounding takes about 1e-16 of it from each entry.
_JITTERS = (1e-14, 1e-12, 1e-10, 1e-8, 1e-6, 1e-4, 1e-2)
_MUCH_JITTER = 1e-6

# glibc gives each freed matrix back to the system, and faulting its pages in again costs more than filling them. Once
# it has seen a block of this size freed, it keeps smaller ones (see M_MMAP_THRESHOLD in mallopt's manual). The block
# is never touched, and other allocators ignore it.
np.empty(31 * 2**20, dtype=np.uint8)


class Solved(NamedTuple):
    """log N(y; 0, K), which is -inf where K cannot be factorised, with K^-1 y and K^-1."""

    log_density: Tensor
    weights: Tensor
    inverse: Tensor


def gaussian_log_density(factor: Tensor, whitened: Tensor) -> Tensor:
    """log N(y; 0, K), from K's `(..., n, n)` Cholesky factor L and `(..., n)` L^-1 y."""
    terms = torch.addcmul(factor.diagonal(dim1=-2, dim2=-1).log(), whitened, whitened, value=0.5)
    return -terms.sum(-1) - factor.shape[-1] * math.log(2 * math.pi) / 2


def solve(matrix: Tensor, y: Tensor) -> Solved:
    """Factorise and invert contiguous float64 `(..., n, n)` matrices, which are overwritten. Each fails alone."""
    if matrix.device.type == "cpu" and matrix.numel():
        return _solve_by_lapack(matrix, y)
    return _solve_by_torch(matrix, y)


def _solve_by_torch(matrix: Tensor, y: Tensor) -> Solved:
    """No step reads a value back to the host."""
    factor, info = torch.linalg.cholesky_ex(matrix)
    identity = torch.eye(matrix.shape[-1], dtype=matrix.dtype, device=matrix.device)
    triangle = torch.linalg.solve_triangular(factor, identity, upper=False)
    # Solves, since multiplying by the inverse loses the digits that the acceptance step needs.
    whitened = torch.linalg.solve_triangular(factor, y.unsqueeze(-1), upper=False)
    weights = torch.linalg.solve_triangular(factor.mT, whitened, upper=True)[..., 0]
    value = gaussian_log_density(factor, whitened[..., 0])
    return Solved(value.where((info == 0) & value.isfinite(), -math.inf), weights, triangle.mT @ triangle)


def _solve_by_lapack(matrix: Tensor, y: Tensor) -> Solved:
    """At a few hundred rows, the libraries' inverses run far below the speed of their matrix products. So this goes
    through SciPy's LAPACK, and inverts the triangle by halves, which is nearly all products."""
    batch, n = matrix.shape[:-2], matrix.shape[-1]
    matrices, targets = matrix.numpy().reshape(-1, n, n), np.broadcast_to(y.numpy(), (*batch, n)).reshape(-1, n)
    values, weights = np.full(len(matrices), -math.inf), np.zeros_like(targets, order="C")
    for k, own in enumerate(matrices):
        # LAPACK wants column-major matrices, and the transpose of a symmetric one is that for free.
        lower, info = lapack.dpotrf(own.T, lower=True, overwrite_a=True)
        if info or not np.isfinite(lower[-1, -1]):
            continue
        whitened = blas.dtrsv(lower, targets[k], lower=True)
        weights[k] = blas.dtrsv(lower, whitened, lower=True, trans=True)
        with np.errstate(all="ignore"):
            values[k] = -(whitened @ whitened + n * math.log(2 * math.pi)) / 2 - np.log(lower.diagonal()).sum()
            triangle = np.zeros_like(lower)
            _invert_triangle(lower, triangle)
            half = lapack.dlauum(triangle, lower=True, overwrite_c=True)[0]
            np.add(half.T, half, out=own)
            own.flat[:: n + 1] /= 2
    values[~np.isfinite(values)] = -math.inf
    return Solved(torch.from_numpy(values.reshape(batch)), torch.from_numpy(weights.reshape(*batch, n)), matrix)


def _invert_triangle(lower: np.ndarray, out: np.ndarray) -> None:
    """The inverse of [[A, 0], [B, C]] is [[A^-1, 0], [-C^-1 B A^-1, C^-1]]."""
    if len(lower) <= _SMALLEST_HALVED:
        out[:] = lapack.dtrtri(lower, lower=True)[0]
        return
    top, bottom = slice(len(lower) // 2), slice(len(lower) // 2, None)
    _invert_triangle(lower[top, top], out[top, top])
    _invert_triangle(lower[bottom, bottom], out[bottom, bottom])
    right = blas.dtrmm(1.0, out[top, top], lower[bottom, top], side=1, lower=True)
    out[bottom, top] = blas.dtrmm(-1.0, out[bottom, bottom], right, lower=True, overwrite_b=True)


def stable_cholesky(matrix: Tensor, prior_variance: Tensor | None = None) -> Tensor:
    """The Cholesky factors of `(..., n, n)`, each after the least jitter that allows one. Much jitter draws a warning.

    :param prior_variance: `(..., n)`, which sets the size of the rounding in a posterior covariance. By default it is
        the largest entry of the diagonal.
    """
    factor, info = torch.linalg.cholesky_ex(matrix)
    if not info.any():
        return factor
    if prior_variance is None:
        diagonal = matrix.diagonal(dim1=-2, dim2=-1)
        prior_variance = diagonal.abs().amax(-1, keepdim=True).expand_as(diagonal)
    unit, shares = prior_variance.detach().clamp_min(1e-300), matrix.new_zeros(info.shape)
    for share in _JITTERS:
        shares = shares.where(info == 0, share)
        factor, info = torch.linalg.cholesky_ex(matrix + (shares.unsqueeze(-1) * unit).diag_embed())
        if not info.any():
            if share >= _MUCH_JITTER:
                message = f"A covariance matrix was factorised only after adding {share:g} of its variance as jitter."
                warnings.warn(f"{message} Standard deviations may be too large.", NumericalWarning, stacklevel=2)
            return factor
    raise torch.linalg.LinAlgError("The covariance matrix is not positive definite, even with jitter.")
