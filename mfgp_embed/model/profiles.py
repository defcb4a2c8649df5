"""Profiles turn features into correlations. They are the only code whose cost is quadratic in the number of runs.

A term's covariance is w w' * P(F), for features F, `(..., n, k)`, and a weight for each row, `(..., n)`. A change dK
changes the log likelihood by sum(G * dK) / 2, and each profile carries G back to F and w by hand.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable

import torch
from torch import Tensor

Backward = Callable[[Tensor], tuple[Tensor, Tensor]]
"""Maps G to the gradients in the features and the weights."""

_LOG2_E = math.log2(math.e)  # exp(x) = exp2(x log2(e)), and torch's exp2 is the faster
# Correlations stop falling at 2 to this power, since arithmetic on subnormal numbers is many times slower.
_LEAST_EXPONENT = -120.0
# The range of r^2. It leaves out zero, where r has an infinite derivative although the Matern kernel's own is finite.
_MATERN_RANGE = 1e-30, (_LEAST_EXPONENT / _LOG2_E) ** 2


class Profile(ABC):
    """A positive semidefinite function of two feature vectors."""

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """`(..., n, m)` correlations of `(..., n, k)` and `(..., m, k)` features, or `(..., n)` with `diag`."""

    @abstractmethod
    def add(self, matrix: Tensor, features: Tensor, weights: Tensor) -> Backward:
        """Add w w' * P(F) to `matrix`, outside autograd."""


class DotProduct(Profile):
    """a'b."""

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        return (a * b).sum(-1) if diag else a @ b.mT

    def add(self, matrix: Tensor, features: Tensor, weights: Tensor) -> Backward:
        weighted = features * weights[..., None]
        matrix.add_(weighted @ weighted.mT)

        def backward(g: Tensor) -> tuple[Tensor, Tensor]:
            pull = g @ weighted
            return pull * weights[..., None], (pull * features).sum(-1)

        return backward


class Stationary(Profile):
    """A function P of the squared distance s between features."""

    @abstractmethod
    def tables(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """The `(..., n, n)` values of P and of -2 dP/ds, outside autograd."""

    def add(
        self, matrix: Tensor, features: Tensor, weights: Tensor, tables: tuple[Tensor, Tensor] | None = None
    ) -> Backward:
        """:param tables: those of the features, if they are at hand."""
        (correlation, slope), column = tables or self.tables(features), weights[..., None]
        matrix.addcmul_(correlation * column, column.mT)

        def backward(g: Tensor) -> tuple[Tensor, Tensor]:
            sums = (torch.cat([features * column, column], -1).mT @ (g * slope)).mT  # BLAS's faster way round
            by_feature = torch.addcmul(sums[..., :-1], sums[..., -1:], features, value=-1) * column
            return by_feature, sums[..., -1] if slope is correlation else ((g * correlation) @ column)[..., 0]

        return backward


class RBF(Stationary):
    """exp(-s / 2)."""

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        return squared_distance(a, b, diag, -_LOG2_E / 2).clamp(_LEAST_EXPONENT, 0).exp2()

    def tables(self, features: Tensor) -> tuple[Tensor, Tensor]:
        correlation = squared_distance(features, features, False, -_LOG2_E / 2).clamp_(_LEAST_EXPONENT, 0).exp2_()
        return correlation, correlation


class Matern52(Stationary):
    """(1 + r + r^2 / 3) exp(-r), where r^2 = 5 s."""

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        squared = squared_distance(a, b, diag, 5.0).clamp(*_MATERN_RANGE)
        r = squared.sqrt()
        return torch.add(1 + r, squared, alpha=1 / 3) * (-_LOG2_E * r).exp2()

    def tables(self, features: Tensor) -> tuple[Tensor, Tensor]:
        squared = squared_distance(features, features, False, 5.0).clamp_(*_MATERN_RANGE)
        r = squared.sqrt()
        decay = (-_LOG2_E * r).exp2_()
        slope = r.add_(1).mul_(decay)
        return torch.addcmul(slope, squared, decay, value=1 / 3), slope.mul_(5 / 3)


def squared_distance(a: Tensor, b: Tensor, diag: bool, factor: float) -> Tensor:
    """`factor` times the squared distances between rows, as one matrix product. Rounding can cross zero."""
    if diag:
        return factor * (a - b).square().sum(-1)
    # Centring keeps the expansion from cancelling. The median of a few rows is cheap, and ignores one far point.
    same, rows = a is b, b.detach()[..., :: max(b.shape[-2] // 3, 1), :]
    centre = rows.median(-2, keepdim=True).values if b.shape[-2] else 0.0
    b = b - centre
    b_norm = b.square().sum(-1, keepdim=True)
    a = b if same else a - centre
    a_norm = b_norm if same else a.square().sum(-1, keepdim=True)
    right = torch.cat([-2 * b, torch.ones_like(b_norm), b_norm], -1) * factor
    return torch.cat([a, a_norm, torch.ones_like(a_norm)], -1) @ right.mT
