"""The surrogate's means and covariances at the tests, as fast functions of the unknowns alone.

A sampler asks for them some hundred thousand times. So they are computed at a few hundred nodes, which are added where
the sampler goes. The means are interpolated by a cubic spline, whose error at the newest nodes counts as uncertainty.
"""

from collections.abc import Callable

import torch
from torch import Tensor

Moments = list[tuple[Tensor, Tensor]]
"""For each quantity, the `(..., M)` means and `(..., M, M)` covariances of its readings."""

_RIDGE = 1e-9
_NEAREST = 3


class Interpolant:
    """:param exact: gives the moments at `(T, d)` points of the prior's standard normal space.
    :param position: takes such points to coordinates in which the means are smooth.
    :ivar at_nodes: the exact moments so far.
    """

    def __init__(self, exact: Callable[[Tensor], Moments], position: Callable[[Tensor], Tensor], u: Tensor) -> None:
        self._exact, self._position, self._nodes = exact, position, position(u)
        self.at_nodes = exact(u)
        self._errors = [torch.zeros_like(covariance[0]) for _, covariance in self.at_nodes]
        self._solve()

    def add(self, u: Tensor) -> None:
        """Add nodes, after measuring the error there."""
        found = self._exact(u)
        errors = [mean - guess for (mean, _), (guess, _) in zip(found, self(u), strict=True)]
        self._errors = [each.T @ each / len(u) for each in errors]
        self._nodes = torch.cat([self._nodes, self._position(u)])
        pairs = zip(self.at_nodes, found, strict=True)
        self.at_nodes = [(torch.cat([old[0], new[0]]), torch.cat([old[1], new[1]])) for old, new in pairs]
        self._solve()

    def __call__(self, u: Tensor) -> Moments:
        """At `(T, d)` points. A covariance is a weighted mean over the nearest nodes, and has no gradient."""
        position = self._position(u)
        distances = torch.cdist(position, self._nodes)
        means = distances**3 @ self._weights[: len(self._nodes)] + _trend(position) @ self._weights[len(self._nodes) :]
        # Each weight falls to zero as its node stops being among the nearest, so the covariance is continuous.
        nearest, index = distances.detach().topk(_NEAREST + 1, largest=False)
        weights = (nearest[:, -1:] / nearest[:, :-1].clamp_min(1e-12) - 1).square() + 1e-12
        weights, found = weights / weights.sum(1, keepdim=True), []
        by_quantity = means.split([len(each) for each in self._errors], 1)
        for mean, (_, covariances), errors in zip(by_quantity, self.at_nodes, self._errors, strict=True):
            mixed = torch.nn.functional.embedding_bag(
                index[:, :-1], covariances.flatten(1), mode="sum", per_sample_weights=weights
            )
            found.append((mean, mixed.view(-1, *errors.shape).add_(errors)))
        return found

    def _solve(self) -> None:
        trend, values = _trend(self._nodes), torch.cat([mean for mean, _ in self.at_nodes], 1)
        kernel, count = torch.cdist(self._nodes, self._nodes) ** 3, trend.shape[1]
        kernel.diagonal().add_(_RIDGE)
        matrix = torch.cat([torch.cat([kernel, trend], 1), torch.nn.functional.pad(trend.T, (0, count))])
        self._weights = torch.linalg.solve(matrix, torch.nn.functional.pad(values, (0, 0, 0, count)))


def _trend(position: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(position[:, :1]), position, position.square()], 1)
