"""An equal mixture of normal distributions, one per draw, at each of several points."""

from collections.abc import Sequence
from typing import NamedTuple

import torch
from torch import Tensor
from torch.special import ndtr, ndtri

# The bracket starts as wide as the draws disagree, and ends at a millionth of that.
_BISECTIONS = 20


class Mixture(NamedTuple):
    """Each `(draws, m)`."""

    means: Tensor
    sds: Tensor

    @property
    def mean(self) -> Tensor:
        """`(m,)`."""
        return self.means.mean(0)

    @property
    def sd(self) -> Tensor:
        """`(m,)`: the root of the mean of the variances plus the variance of the means."""
        parts = torch.hypot(self.sds, self.means - self.mean)
        largest = parts.amax(0).clamp_min(torch.finfo(parts.dtype).tiny)  # the squares could overflow
        return largest * (parts / largest).square().mean(0).sqrt()

    def cdf(self, values: Tensor) -> Tensor:
        """`(m,)` probabilities of lying below `(m,)` values."""
        return ndtr(self._scores(values)).mean(0)

    def log_density(self, values: Tensor) -> Tensor:
        """`(m,)` log densities of `(m,)` values."""
        terms = -self._scores(values).square() / 2 - (self._positive_sds * (2 * torch.pi) ** 0.5).log()
        return terms.logsumexp(0) - terms.new_tensor(len(terms)).log()

    def quantiles(self, probabilities: Sequence[float]) -> Tensor:
        """`(m, q)`, by bisection between the least and the greatest of the draws' own quantiles."""
        found = []
        for probability in probabilities:
            own = self.means + self.sds * ndtri(self.means.new_tensor(probability))
            low, high = own.amin(0), own.amax(0)
            for _ in range(_BISECTIONS):
                middle = (low + high) / 2
                below = self.cdf(middle) < probability
                low, high = torch.where(below, middle, low), torch.where(below, high, middle)
            found.append((low + high) / 2)
        return torch.stack(found, -1)

    @property
    def _positive_sds(self) -> Tensor:
        return self.sds.clamp_min(torch.finfo(self.sds.dtype).tiny)

    def _scores(self, values: Tensor) -> Tensor:
        return (values - self.means) / self._positive_sds
