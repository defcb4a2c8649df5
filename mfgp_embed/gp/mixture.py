"""An equal mixture over draws, at each of several points, of normal distributions taken back to the user's units."""

import math
from collections.abc import Sequence
from dataclasses import dataclass
from functools import cached_property

import numpy as np
import torch
from torch import Tensor
from torch.special import ndtr, ndtri

from mfgp_embed.model.transform import Map

LEAST_SD = 1e-7
"""On the process's scale, a standard deviation below this is rounding error."""

# The bracket starts as wide as the draws disagree, and ends at a millionth of that.
_BISECTIONS = 20
# Gauss-Hermite quadrature with this many nodes has the variance of a log-normal with a log sd of 1 to within 1e-4.
_NODES, _NODE_WEIGHTS = np.polynomial.hermite_e.hermegauss(10)
_ENTRIES_AT_A_TIME = 2**13


def moments(transform: Map, mean: Tensor, sd: Tensor) -> tuple[Tensor, Tensor]:
    """The mean and standard deviation of a normal value's inverse transform."""
    if transform.is_affine:
        return transform.inverse(mean), sd / transform.gain
    nodes = mean.new_tensor(_NODES).view(-1, *[1] * mean.ndim)
    weights = mean.new_tensor(_NODE_WEIGHTS / _NODE_WEIGHTS.sum()).view_as(nodes)
    raw = transform.inverse(torch.addcmul(mean, nodes, sd))
    centre = (weights * raw).sum(0)
    offsets = (raw - centre) * transform.gain  # standardised, since squares in the user's units could overflow
    return centre, (weights * offsets.square()).sum(0).clamp_min(1e-300).sqrt() / transform.gain


@dataclass(frozen=True, eq=False)
class Mixture:
    """The `(draws, m)` means and standard deviations on the process's scale, and the draws' transform to it."""

    means: Tensor
    sds: Tensor
    transform: Map

    @cached_property
    def by_draw(self) -> tuple[Tensor, Tensor]:
        """Each draw's `(draws, m)` mean and standard deviation in the user's units."""
        size = max(_ENTRIES_AT_A_TIME // len(self.means), 1)
        pieces = zip(self.means.split(size, 1), self.sds.split(size, 1), strict=True)
        means, sds = zip(*(moments(self.transform, *piece) for piece in pieces), strict=True)
        return torch.cat(means, 1), torch.cat(sds, 1)

    @property
    def mean(self) -> Tensor:
        """`(m,)`."""
        return self.by_draw[0].mean(0)

    @property
    def sd(self) -> Tensor:
        """`(m,)`: the root of the mean of the variances plus the variance of the means."""
        parts = torch.hypot(self.by_draw[1], self.by_draw[0] - self.mean)
        largest = parts.amax(0).clamp_min(torch.finfo(parts.dtype).tiny)  # the squares could overflow
        return largest * (parts / largest).square().mean(0).sqrt()

    def cdf(self, values: Tensor) -> Tensor:
        """`(m,)` probabilities of lying below `(m,)` values."""
        return ndtr(self._scores(values)).mean(0)

    def log_density(self, values: Tensor) -> Tensor:
        """`(m,)` log densities of `(m,)` values."""
        terms = -self._scores(values).square() / 2 - (self._positive_sds * math.sqrt(2 * math.pi)).log()
        return (terms + self.transform.log_jacobian(values)).logsumexp(0) - math.log(len(terms))

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """`(m, q)`, by bisection between the least and the greatest of the draws' own quantiles.

        It halves on the first draw's scale, since in the user's units the draws may lie decades apart.
        """
        found, scale = [], self.transform.indexed(lambda field: field[0] if field.ndim > 1 else field)
        for probability in probabilities:
            own = self.transform.inverse(self.means + self.sds * ndtri(self.means.new_tensor(probability)))
            low, high = scale(own.amin(0)), scale(own.amax(0))
            for _ in range(_BISECTIONS if len(own) > 1 else 0):
                middle = (low + high) / 2
                below = self.cdf(scale.inverse(middle)) < probability
                low, high = torch.where(below, middle, low), torch.where(below, high, middle)
            found.append(scale.inverse((low + high) / 2))
        return torch.stack(found, -1)

    @property
    def _positive_sds(self) -> Tensor:
        return self.sds.clamp_min(torch.finfo(self.sds.dtype).tiny)

    def _scores(self, values: Tensor) -> Tensor:
        return (self.transform(values) - self.means) / self._positive_sds
