"""The model's covariance as a function of plain tensors. The GPyTorch kernel and all predictions go through it."""

import math
from collections.abc import Callable, Sequence
from dataclasses import dataclass

import torch
from torch import Tensor

BaseKernel = Callable[[Tensor, Tensor, bool], Tensor]
"""Maps projected inputs `(..., n, d)`, `(..., m, d)` and `diag` to `(..., n, m)`, or to `(..., n)` with `diag`."""

# The Matern kernel's distance has an infinite derivative at zero, although the kernel's own is finite.
_SMALLEST_SQUARED_DISTANCE = 1e-30
# Inputs within about this root mean square distance are one design, so that levels may round them differently.
_NUGGET_LENGTHSCALE = 1e-3


@dataclass(frozen=True)
class KernelValues:
    """The kernel's hyperparameters, for D inputs, d directions and L levels. A term that is `None` is switched off.

    Every tensor may have leading batch dimensions. Scales are variances, as in GPyTorch.
    """

    projection: Tensor  # (D, d)
    outputscale: Tensor  # (L,)
    rho: Tensor  # (L - 1,)
    lengthscale: Tensor | None = None  # (L, d), of the default RBF kernel; unused with base kernels
    rho_slope: Tensor | None = None  # (L - 1, d)
    relevance: Tensor | None = None  # (D,), root mean square 1
    linear_scale: Tensor | None = None  # (L,)
    residual_scale: Tensor | None = None  # (L,)
    residual_lengthscale: Tensor | None = None  # (L,)
    constant: Tensor | None = None  # (L,)
    nugget: Tensor | None = None  # (L - 1,): the top level's could not be told from noise


def level_weights(rho: Tensor, levels: Tensor) -> list[Tensor]:
    """c_i(t) = rho_(i+1) ... rho_t for each i: the weight of delta_i in a row of level t.

    :param rho: `(..., n or 1, L - 1)`.
    :param levels: `(..., n)`.
    :return: L tensors that broadcast to `(..., n)`.
    """
    top = rho.shape[-1]
    weights = [(levels == top).to(rho.dtype)]
    for level in reversed(range(top)):
        weights.append((levels == level).to(rho.dtype) + rho[..., level] * weights[-1])
    return weights[::-1]


def _inner(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    return (a * b).sum(-1) if diag else a @ b.mT


def _squared_distance(a: Tensor, b: Tensor, diag: bool) -> Tensor:
    if diag:
        return (a - b).square().sum(-1)
    centre = b.detach().mean(-2, keepdim=True)  # keeps the expansion below from cancelling
    a, b = a - centre, b - centre
    a_norm, b_norm = a.square().sum(-1, keepdim=True), b.square().sum(-1, keepdim=True)
    left = torch.cat([-2 * a, a_norm, torch.ones_like(a_norm)], -1)
    return (left @ torch.cat([b, torch.ones_like(b_norm), b_norm], -1).mT).clamp_min(0)


def _matern52(distance: Tensor) -> Tensor:
    scaled = math.sqrt(5) * distance
    return (1 + scaled + scaled.square() / 3) * torch.exp(-scaled)


def same_design(x1: Tensor, x2: Tensor, diag: bool = False) -> Tensor:
    """The nugget's correlation: 1 between runs at the same inputs, and 0 between any that really differ."""
    squared = _squared_distance(x1.double(), x2.double(), diag)  # float32's rounding would pass for a distance
    return torch.exp2(squared * (-1 / (x1.shape[-1] * _NUGGET_LENGTHSCALE**2))).to(x1.dtype)


def _embed(values: KernelValues, x: Tensor, levels: Tensor) -> tuple[Tensor, Tensor, list[Tensor]]:
    """The residual's inputs, the projected inputs and the level weights of some rows."""
    scaled = x if values.relevance is None else x * values.relevance.unsqueeze(-2)
    z = scaled @ values.projection
    rho = values.rho.unsqueeze(-2)
    if values.rho_slope is not None:
        rho = rho + z @ values.rho_slope.mT
    return scaled / math.sqrt(x.shape[-1]), z, level_weights(rho, levels)


def covariance(
    values: KernelValues,
    x1: Tensor,
    levels1: Tensor,
    x2: Tensor,
    levels2: Tensor,
    *,
    diag: bool = False,
    base_kernels: Sequence[BaseKernel] | None = None,
) -> Tensor:
    """cov(f_t(x), f_u(x')) = sum over i of c_i(t) c_i(u) k_i(x, x').

    :param x1: `(..., n, D)` inputs, at `levels1`, `(..., n)`.
    :param x2: `(..., m, D)` inputs, at `levels2`, `(..., m)`.
    :param base_kernels: one per level, in place of the RBF kernel on the projected inputs.
    :return: `(..., n, m)`, or `(..., n)` with `diag`.
    """
    u1, z1, weights1 = _embed(values, x1, levels1)
    u2, z2, weights2 = _embed(values, x2, levels2)
    if values.linear_scale is not None:
        inner = _inner(u1, u2, diag)
    if values.residual_scale is not None:
        distance = _squared_distance(u1, u2, diag).clamp_min(_SMALLEST_SQUARED_DISTANCE).sqrt()
    if values.nugget is not None:
        same = same_design(x1, x2, diag)

    def at(per_level: Tensor, level: int) -> Tensor:
        return per_level[..., level, None] if diag else per_level[..., level, None, None]

    def discrepancy(level: int) -> Tensor:
        if base_kernels is not None:
            term = base_kernels[level](z1, z2, diag)
        else:
            assert values.lengthscale is not None
            lengthscale = values.lengthscale[..., level, None, :]
            term = torch.exp(-0.5 * _squared_distance(z1 / lengthscale, z2 / lengthscale, diag))
        term = at(values.outputscale, level) * term
        if values.linear_scale is not None:
            term = term + at(values.linear_scale, level) * inner
        if values.residual_scale is not None and values.residual_lengthscale is not None:
            term = term + at(values.residual_scale, level) * _matern52(
                distance / at(values.residual_lengthscale, level)
            )
        if values.nugget is not None and level < values.nugget.shape[-1]:
            term = term + at(values.nugget, level) * same
        if values.constant is not None:
            term = term + at(values.constant, level)
        return _inner(weights1[level].unsqueeze(-1), weights2[level].unsqueeze(-1), diag) * term

    total = discrepancy(0)
    for level in range(1, len(weights1)):
        total = total + discrepancy(level)
    return total
