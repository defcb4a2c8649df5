"""The ATen operators that have no translation, in terms of those that do."""

import math
from collections.abc import Callable
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.export.onnx.operators import UntranslatableError


def _expm1(x: Tensor) -> Tensor:
    """Near zero, x / log(u) cancels the rounding in u = exp(x) (Kahan's method)."""
    u = x.exp()
    return x.where(u == 1, (u - 1) * (x / u.log())).where(x.abs() < 1, u - 1)


def _log1p(x: Tensor) -> Tensor:
    """Likewise, with u = 1 + x."""
    u = x + 1
    return x.where(u == 1, u.log() * (x / (u - 1)))


def _hypot(a: Tensor, b: Tensor) -> Tensor:
    """Without squaring the operands, which could overflow."""
    larger = a.abs().maximum(b.abs())
    return larger * ((a.abs().minimum(b.abs()) / larger.masked_fill(larger == 0, 1)) ** 2 + 1).sqrt()


def _clamp(a: Tensor, min: Any = None, max: Any = None) -> Tensor:
    a = a if min is None else a.clamp_min(min)
    return a if max is None else a.clamp_max(max)


def _distances(a: Tensor, b: Tensor, p: float = 2, mode: int | None = None) -> Tensor:
    return ((a.unsqueeze(-2) - b.unsqueeze(-3)).abs() ** p).sum(-1) ** (1 / p)


def _transpose(a: Tensor, first: int = 0, second: int = -1) -> Tensor:
    order = list(range(a.ndim))
    order[first], order[second] = order[second], order[first]
    return a.permute(order)


def _split(a: Tensor, sizes: Any, dim: int = 0) -> list[Tensor]:
    pieces = torch.arange(a.shape[dim], device=a.device).split(sizes)
    return [a] if len(pieces) == 1 else [a.index_select(dim, each) for each in pieces]


def _solve_triangular(factor: Tensor, b: Any, *, upper: bool) -> Tensor:
    """ONNX has no solver, so this multiplies by the triangle's inverse, of which the file holds the nonzero half.

    The variance is still the prior's less a sum of squares, and so loses only half the digits that K^-1 would cost.
    """
    if upper or type(factor) is not Tensor or not b.node.varies:
        raise UntranslatableError("it solves with a matrix that is not a constant lower triangle")
    size = factor.shape[-1]
    identity, (rows, columns) = torch.eye(size).to(factor), torch.tril_indices(size, size, device=factor.device)
    packed = factor.new_zeros(*factor.shape[:-2], len(rows) + 1)
    for own, matrix in zip(packed.view(-1, len(rows) + 1), factor.reshape(-1, size, size), strict=True):
        own[1:] = torch.linalg.solve_triangular(matrix, identity, upper=False)[rows, columns]
    places = rows.new_zeros(size, size).index_put((columns, rows), torch.arange(len(rows)).to(rows) + 1)
    return (b.mT @ b.owner.stored(packed)[..., places.int()]).mT


DECOMPOSITIONS: dict[str, Callable[..., Any]] = {
    "rsub": lambda a, b, alpha=1: -alpha * a + b,
    "addcmul": lambda a, b, c, value=1: a.add(b * c, alpha=value),
    "rsqrt": lambda a: a.sqrt().reciprocal(),
    "exp2": lambda a: (a * math.log(2)).exp(),
    "sigmoid": lambda a: ((-a).exp() + 1).reciprocal(),
    "cos": lambda a: (a + math.pi / 2).sin(),  # older runtimes have no float64 Cos
    "copysign": lambda a, b: torch.where(b < 0, -a.abs(), a.abs()),
    "expm1": _expm1,
    "log1p": _log1p,
    "hypot": _hypot,
    "clamp": _clamp,
    "masked_fill": lambda a, mask, value: torch.where(mask, torch.as_tensor(value, dtype=a.dtype), a),
    "ne": lambda a, b: ~(a == b),
    "any": lambda a, dim=(), keepdim=False: a.bool().double().amax(dim, keepdim) > 0,
    "all": lambda a, dim=(), keepdim=False: a.bool().double().amin(dim, keepdim) > 0,
    "ones_like": lambda a, **options: torch.full_like(a, 1, **options),
    "zeros_like": lambda a, **options: torch.full_like(a, 0, **options),
    "unbind": lambda a, dim=0: [a.select(dim, index) for index in range(a.shape[dim])],
    "stack": lambda parts, dim=0: torch.cat([part.unsqueeze(dim) for part in parts], dim),
    "linalg_solve_triangular": _solve_triangular,
    **dict.fromkeys(["mv", "dot"], lambda a, b: (a * b).sum(-1)),
    **dict.fromkeys(["_cdist_forward", "_euclidean_dist"], _distances),
    **dict.fromkeys(["t", "transpose"], _transpose),
    **dict.fromkeys(["split", "split_with_sizes"], _split),
}
"""By the name of an ATen operator. Each takes its arguments, and is recorded in its place."""
