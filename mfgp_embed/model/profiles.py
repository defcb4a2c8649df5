"""Profiles turn features into correlations. They are the only code whose cost is quadratic in the number of runs.

A term's covariance is w w' * P(F), for features F, `(..., n, k)`, and a weight for each row, `(..., n)`. A change dK
changes the log likelihood by sum(G * dK) / 2, and each profile carries G back to F and w by hand.
"""

import math
from abc import ABC, abstractmethod
from collections.abc import Callable, Sequence
from typing import ClassVar, NamedTuple

import torch
from torch import Tensor

Seed = tuple[Tensor, Tensor]
"""A tensor of autograd's graph, with the log likelihood's gradient in it."""

_LOG2_E = math.log2(math.e)  # exp(x) = exp2(x log2(e)), and torch's exp2 is the faster
# Correlations stop falling at 2 to this power, since arithmetic on subnormal numbers is many times slower.
_LEAST_EXPONENT = -120.0
# The range of r^2. It leaves out zero, where r has an infinite derivative although the Matern kernel's own is finite.
_MATERN_RANGE = 1e-30, (_LEAST_EXPONENT / _LOG2_E) ** 2


class Pullback(NamedTuple):
    """The log likelihood's gradients in the features, in the weights, and in any tensors that a profile holds."""

    features: Tensor
    weights: Tensor
    own: Sequence[Seed] = ()


class Profile(ABC):
    """A positive semidefinite function of two feature vectors."""

    @abstractmethod
    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        """`(..., n, m)` correlations of `(..., n, k)` and `(..., m, k)` features, or `(..., n)` with `diag`."""

    @abstractmethod
    def add(self, matrix: Tensor, features: Tensor, weights: Tensor) -> Callable[[Tensor], Pullback]:
        """Add w w' * P(F) to `matrix`, outside autograd, and return the function of G that leads back."""


class DotProduct(Profile):
    """a'b."""

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        return (a * b).sum(-1) if diag else a @ b.mT

    def add(self, matrix: Tensor, features: Tensor, weights: Tensor) -> Callable[[Tensor], Pullback]:
        column = weights.unsqueeze(-1)
        weighted = features * column
        matrix.addcmul_(weighted, weighted.mT) if features.shape[-1] == 1 else matrix.add_(weighted @ weighted.mT)

        def backward(g: Tensor) -> Pullback:
            product = g @ weighted
            return Pullback(product * column, torch.linalg.vecdot(product, features))

        return backward


class Stationary(Profile):
    """A function P of the squared distance s between features.

    :cvar factor: the multiple of s that `of` and `tables_of` take, since the product that gives s applies it for free.
    """

    factor: ClassVar[float]

    @abstractmethod
    def of(self, scaled: Tensor) -> Tensor:
        """P."""

    @abstractmethod
    def tables_of(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        """P and -2 dP/ds, outside autograd. The argument is overwritten."""

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        return self.of(squared_distance(a, b, diag, self.factor))

    def tables(self, features: Tensor) -> tuple[Tensor, Tensor]:
        """Those two among some features, each `(..., n, n)`."""
        return self.tables_of(squared_distance(features, features, False, self.factor))

    def add(
        self, matrix: Tensor, features: Tensor, weights: Tensor, tables: tuple[Tensor, Tensor] | None = None
    ) -> Callable[[Tensor], Pullback]:
        """:param tables: those of the features, if they are at hand."""
        (correlation, slope), column = tables or self.tables(features), weights.unsqueeze(-1)
        matrix.addcmul_(correlation * column, column.mT)

        def backward(g: Tensor) -> Pullback:
            sums = (torch.cat([features * column, column], -1).mT @ (g * slope)).mT  # BLAS's faster way round
            by_feature = torch.addcmul(sums[..., :-1], sums[..., -1:], features, value=-1) * column
            return Pullback(by_feature, sums[..., -1] if slope is correlation else ((g * correlation) @ column)[..., 0])

        return backward


class RBF(Stationary):
    """exp(-s / 2)."""

    factor = -_LOG2_E / 2

    def of(self, scaled: Tensor) -> Tensor:
        return scaled.clamp(_LEAST_EXPONENT, 0).exp2()

    def tables_of(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        correlation = scaled.clamp_(_LEAST_EXPONENT, 0).exp2_()
        return correlation, correlation


class Matern52(Stationary):
    """(1 + r + r^2 / 3) exp(-r), where r^2 = 5 s. torch's reciprocal root is twice as fast as its root."""

    factor = 5.0

    def of(self, scaled: Tensor) -> Tensor:
        squared = scaled.clamp(*_MATERN_RANGE)
        r = squared.rsqrt().reciprocal()
        return torch.add(1 + r, squared, alpha=1 / 3) * (-_LOG2_E * r).exp2()

    def tables_of(self, scaled: Tensor) -> tuple[Tensor, Tensor]:
        squared = scaled.clamp_(*_MATERN_RANGE)
        r = squared.rsqrt().mul_(squared)
        decay = (-_LOG2_E * r).exp2_()
        slope = torch.addcmul(decay, r, decay, out=r)
        return torch.addcmul(slope, squared, decay, value=1 / 3, out=decay), slope.mul_(5 / 3)


class Sum(Profile):
    """The sum of v P(F / l) over a dot product and some stationary profiles, which then share one Gram matrix.

    Its distances cancel unless the features are centred.

    :param variances: `(..., 1 + k)` the dot product's v, and then each other profile's.
    :param rates: `(..., k)` 1 / l^2 of those others.
    """

    def __init__(self, profiles: Sequence[Stationary], variances: Tensor, rates: Tensor) -> None:
        self._profiles, self._variances, self._rates = profiles, variances, rates

    def _parts(self) -> tuple[Tensor, list[tuple[Stationary, Tensor, Tensor]]]:
        """The dot product's v, and each other profile with its v and rate, shaped to multiply matrices."""
        (linear, *variances), rates = (each[..., None, None].unbind(-3) for each in (self._variances, self._rates))
        return linear, list(zip(self._profiles, variances, rates, strict=True))

    def __call__(self, a: Tensor, b: Tensor, diag: bool) -> Tensor:
        linear, others = self._parts()
        if diag:
            inner, squared = (a * b).sum(-1, keepdim=True), squared_distance(a, b, diag, 1.0).unsqueeze(-1)
        else:
            inner = a @ b.mT
            squared = torch.add(a.square().sum(-1, keepdim=True) + b.square().sum(-1).unsqueeze(-2), inner, alpha=-2)
        total = inner * linear
        for profile, variance, rate in others:
            total = torch.addcmul(total, profile.of(squared * (profile.factor * rate)), variance)
        return total[..., 0] if diag else total

    def add(self, matrix: Tensor, features: Tensor, weights: Tensor) -> Callable[[Tensor], Pullback]:
        (linear, others), column, total = self._parts(), weights.unsqueeze(-1), features @ features.mT
        total, norms = total.expand_as(matrix).contiguous(), features.square().sum(-1)
        squared = torch.add(norms.unsqueeze(-1), total, alpha=-2).add_(norms.unsqueeze(-2))
        tables = [profile.tables_of(squared * (profile.factor * rate)) for profile, _, rate in others]
        total.mul_(linear)
        for (correlation, _), (_, variance, _) in zip(tables, others, strict=True):
            total.addcmul_(correlation, variance)
        matrix.addcmul_(total.mul_(column.mT), column)

        def backward(g: Tensor) -> Pullback:
            """It overwrites the tables, since fresh memory costs more than the arithmetic."""
            by_weight, by_variance, by_rate = total.mul_(g).sum(-1), [], []
            g = torch.mul(g, column, out=total).mul_(column.mT)
            pairs = g * linear
            for (correlation, slope), (_, variance, rate) in zip(tables, others, strict=True):
                by_variance.append(correlation.mul_(g).sum((-2, -1)) / 2)
                pairs.addcmul_(slope if slope is correlation else slope.mul_(g), variance * rate)
                by_rate.append(slope.mul_(squared).sum((-2, -1)) / -4)
            sums = pairs.sum(-1, keepdim=True) - linear * g.sum(-1, keepdim=True)
            variances, found = self._variances, torch.stack(by_variance, -1)
            # The dot product has what the others leave of the gradient in a common factor on all the variances.
            rest = (by_weight * weights).sum(-1, keepdim=True) / 2 - (variances[..., 1:] * found).sum(-1, keepdim=True)
            own = [
                (variances, torch.cat([rest / variances[..., :1], found], -1)),
                (self._rates, torch.stack(by_rate, -1) * variances[..., 1:]),
            ]
            return Pullback((pairs @ features).addcmul_(sums, features, value=-1), by_weight, own)

        return backward


def squared_distance(a: Tensor, b: Tensor, diag: bool, factor: float) -> Tensor:
    """`factor` times the squared distances between rows, as one matrix product. Rounding can cross zero."""
    if diag:
        return torch.zeros_like(a[..., 0]) if a is b else factor * (a - b).square().sum(-1)
    # Centring keeps the expansion from cancelling. The median of a few rows is cheap, and ignores one far point.
    same, rows = a is b, b.detach()[..., :: max(b.shape[-2] // 3, 1), :]
    centre = rows.median(-2, keepdim=True).values if b.shape[-2] else 0.0
    b = b - centre
    b_norm = b.square().sum(-1, keepdim=True)
    a = b if same else a - centre
    a_norm = b_norm if same else a.square().sum(-1, keepdim=True)
    right = torch.cat([-2 * b, torch.ones_like(b_norm), b_norm], -1) * factor
    return torch.cat([a, a_norm, torch.ones_like(a_norm)], -1) @ right.mT
