"""The surrogate's means and covariances at the tests, as fast functions of the unknowns alone.

A sampler asks for them some hundred thousand times. So they are computed at a few hundred nodes, which are added where
the sampler goes. The means are interpolated by a cubic spline, whose error at the newest nodes counts as uncertainty.
"""

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, pad

from mfgp_embed.calibration.likelihood import Likelihood, Moments

_RIDGE, _NEAREST = 1e-9, 3


class Interpolant:
    """It starts from nodes at some points, and holds the exact `means` and `covariances` at all nodes so far."""

    def __init__(self, likelihood: Likelihood, points: Tensor) -> None:
        self._likelihood, self._nodes = likelihood, likelihood.unknowns.position(points)
        self.means, self.covariances = likelihood.surrogate(points)
        self._error = torch.zeros_like(self.covariances[0])
        self._solve()

    def add(self, points: Tensor) -> None:
        """Add nodes, after measuring the error there."""
        means, covariances = self._likelihood.surrogate(points)
        errors = means - self(points)[0]
        self._error = (errors.T @ errors / len(points))[self._likelihood.same_quantity]
        self._nodes = torch.cat([self._nodes, self._likelihood.unknowns.position(points)])
        self.means, self.covariances = torch.cat([self.means, means]), torch.cat([self.covariances, covariances])
        self._solve()

    def __call__(self, points: Tensor) -> Moments:
        """At T points. A covariance is a weighted mean over the nearest nodes, and has no gradient."""
        position = self._likelihood.unknowns.position(points)
        distances = torch.cdist(position, self._nodes)
        # Each weight falls to zero as its node stops being among the nearest, so the covariance is continuous.
        nearest, index = distances.detach().topk(_NEAREST + 1, largest=False)
        weights = (nearest[:, -1:] / nearest[:, :-1].clamp_min(1e-12) - 1).square() + 1e-12
        weights = weights / weights.sum(1, keepdim=True)
        covariances = embedding_bag(index[:, :-1], self.covariances, mode="sum", per_sample_weights=weights)
        return torch.cat([distances**3, _trend(position)], 1) @ self._weights, covariances.add_(self._error)

    def _solve(self) -> None:
        trend, kernel = _trend(self._nodes), (torch.cdist(self._nodes, self._nodes) ** 3).fill_diagonal_(_RIDGE)
        matrix = torch.cat([torch.cat([kernel, trend], 1), pad(trend.T, (0, trend.shape[1]))])
        self._weights = torch.linalg.solve(matrix, pad(self.means, (0, 0, 0, trend.shape[1])))


def _trend(position: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(position[:, :1]), position, position.square()], 1)
