"""Functions drawn from the posterior, with the Gaussian process's own variance, for any base kernel.

Inputs are raw. Values are in the user's units, standardised.
"""

import torch
from torch import Tensor

from mfgp_embed.gp.exact_runs import Roughness
from mfgp_embed.gp.linear_algebra import stable_cholesky
from mfgp_embed.gp.predictive import Predictive, chunk_rows

_ANCHOR_ROWS = 128


def standardised(process: Predictive, values: Tensor, level: int) -> Tensor:
    """From `(..., m, count)` values on the process's scale."""
    transform = process.transform.at(level).indexed(lambda field: field.unsqueeze(-1))
    return values if transform.is_affine else transform.standardize(transform.inverse(values))


def means_at(process: Predictive, x: Tensor, level: int, weights: Tensor) -> Tensor:
    """`(..., count)` the mean functions that have `(n, count)` weights K^-1 y, at any number of points `(..., D)`.

    For a batch of draws, the weights and the result have a leading axis.
    """
    chunks = x.reshape(-1, x.shape[-1]).split(chunk_rows(weights.shape[-2]))
    means = torch.cat([process.with_runs(process.embed(chunk, level)) @ weights for chunk in chunks], -2)
    return standardised(process, means, level).unflatten(-2, x.shape[:-1])


class SampleFunctions:
    """Functions from the process at one draw. They are sampled exactly at `(m, D)` anchors.

    :param weights: `(n, k)` K^-1 y of k outputs that share the covariance. Each gets `count` functions.
    :ivar at_anchors: their `(m, count, k)` values there.
    """

    def __init__(
        self, process: Predictive, anchors: Tensor, level: int, weights: Tensor, count: int, generator: torch.Generator
    ) -> None:
        self._shape, weights = (count, weights.shape[1]), weights.repeat(1, count)
        self._process, self._level, self._weights, self._generator = process, level, weights, generator
        self._anchors, prior = process.embed(anchors, level), anchors.new_zeros(len(anchors), len(anchors))
        # Being nearly the same design is not transitive, which among dense anchors would leave no valid covariance.
        terms = [
            each._replace(features=2 * (each.features / 2).round()) if isinstance(each.term, Roughness) else each
            for each in self._anchors
        ]
        for end in range(_ANCHOR_ROWS, len(anchors) + _ANCHOR_ROWS, _ANCHOR_ROWS):  # the lower triangle is enough
            rows, columns = slice(end - _ANCHOR_ROWS, end), slice(end)
            left, right = ([each.rows(own) for each in terms] for own in (rows, columns))
            prior[rows, columns] = process.between(left, right)
        cross = process.with_runs(self._anchors)
        self._whitened = process.whiten(cross)
        self._factor = stable_cholesky(prior - self._whitened @ self._whitened.mT, prior.diagonal())
        self._normals = weights.new_empty(len(anchors), weights.shape[1]).normal_(generator=generator)
        values = cross @ weights + self._factor @ self._normals
        self.at_anchors = standardised(process, values, level).unflatten(1, self._shape)

    def at_groups(self, x: Tensor) -> Tensor:
        """`(groups, size, count, k)` values at `(groups, size, D)` points.

        Each group has the exact joint distribution. Groups are independent given the anchors, which is what makes
        the cost linear in their number.
        """
        groups = max(4 * chunk_rows(len(self._weights)) // x.shape[1], 1)
        return torch.cat([self._at_groups(chunk) for chunk in x.split(groups)]).unflatten(-1, self._shape)

    def _at_groups(self, x: Tensor) -> Tensor:
        process, points = self._process, self._process.embed(x.flatten(0, 1), self._level)
        cross = process.with_runs(points)
        whitened = process.whiten(cross)
        with_anchors = process.between(points, self._anchors) - whitened @ self._whitened.mT
        loadings = torch.linalg.solve_triangular(self._factor, with_anchors.mT, upper=False).mT
        anchored = (cross @ self._weights + loadings @ self._normals).unflatten(0, x.shape[:2])
        explained = torch.cat([whitened, loadings], 1).unflatten(0, x.shape[:2])
        groups = process.embed(x, self._level)
        prior = process.between(groups, groups)
        factor = stable_cholesky(prior - explained @ explained.mT, prior.diagonal(dim1=-2, dim2=-1))
        values = anchored + factor @ torch.empty_like(anchored).normal_(generator=self._generator)
        return standardised(process, values, self._level)
