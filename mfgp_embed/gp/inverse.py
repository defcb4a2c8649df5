"""Factorising and inverting a covariance matrix in place, which is most of the cost of a gradient.

On a CPU this goes through SciPy's LAPACK. At a few hundred rows, the libraries' own inverses run far below the speed
of their matrix products, so the triangle is inverted by halves, which is nearly all products.
"""

import numpy as np
import torch
from scipy.linalg import blas, lapack
from torch import Tensor

_SMALLEST_HALVED = 64


def factorize_and_invert(matrix: Tensor, inverse: Tensor) -> Tensor | None:
    """The lower Cholesky factor, or `None` if there is none. It overwrites `matrix`, and `inverse` gets the inverse.

    Both are contiguous, symmetric and float64.
    """
    factor = matrix.mT  # LAPACK wants column-major matrices, and the transpose of a symmetric one is that for free
    if matrix.device.type != "cpu" or not len(matrix):
        if torch.linalg.cholesky_ex(factor, out=(factor, factor.new_empty((), dtype=torch.int32))).info:
            return None
        torch.cholesky_inverse(factor, out=inverse.mT)
        return factor
    lower, info = lapack.dpotrf(factor.numpy(), lower=True, overwrite_a=True)
    if info or not np.isfinite(lower[-1, -1]):
        return None
    triangle = np.zeros_like(lower)
    _invert_triangle(lower, triangle)
    half = torch.from_numpy(lapack.dlauum(triangle, lower=True, overwrite_c=True)[0])
    torch.add(half, half.mT, out=inverse).diagonal().mul_(0.5)
    return factor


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
