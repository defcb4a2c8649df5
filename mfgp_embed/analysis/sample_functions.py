"""Functions drawn from the posterior, with the Gaussian process's own variance, for any base kernel.

Inputs and values here are standardised.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.gp.predictive import Predictive, chunk_rows
from mfgp_embed.inference.draws import evenly_spaced
from mfgp_embed.surrogate.output import FittedOutput

# Added to a posterior covariance, relative to the prior variance, from which rounding takes about 1e-16 an entry.
_JITTERS = (1e-13, 1e-11, 1e-9, 1e-7, 1e-5, 1e-3)


def thinned(output: FittedOutput, most: int) -> FittedOutput:
    """The output with at most this many of its draws, evenly spaced, for predictions at less cost."""
    total = len(output.kept)
    if total <= most:
        return output
    chosen = evenly_spaced(total, most, output.kept.device)
    return replace(output, kept=output.kept[chosen], weights=output.weights[chosen])


def mean_at(predictive: Predictive, x: Tensor, level: int) -> Tensor:
    """The `(...)` mean at any number of points `(..., D)`."""
    chunks = x.reshape(-1, x.shape[-1]).split(chunk_rows(len(predictive.runs)))
    return torch.cat([predictive.mean(chunk, level) for chunk in chunks]).reshape(x.shape[:-1])


class SampleFunctions:
    """`count` functions from the process at one draw. They are sampled exactly at `(m, D)` anchors.

    :ivar at_anchors: their `(m, count)` values there.
    """

    def __init__(
        self, predictive: Predictive, anchors: Tensor, level: int, count: int, generator: torch.Generator
    ) -> None:
        self._predictive, self._anchors, self._level, self._generator = predictive, anchors, level, generator
        cross = self._prior(anchors, None)
        self._whitened = predictive.whiten(cross)
        prior = self._prior(anchors, anchors)
        self._factor = _factor(prior - self._whitened @ self._whitened.mT, prior)
        self._normals = self._randn(len(anchors), count)
        self.at_anchors = (cross @ predictive.weights)[:, None] + self._factor @ self._normals

    def at_groups(self, x: Tensor) -> Tensor:
        """`(groups, size, count)` values at `(groups, size, D)` points.

        Each group has the exact joint distribution. Groups are independent given the anchors, which is what makes
        the cost linear in their number.
        """
        groups = max(4 * chunk_rows(len(self._predictive.runs)) // x.shape[1], 1)
        return torch.cat([self._at_groups(chunk) for chunk in x.split(groups)])

    def _at_groups(self, x: Tensor) -> Tensor:
        predictive, level, flat = self._predictive, self._level, x.flatten(0, 1)
        cross = self._prior(flat, None)
        whitened = predictive.whiten(cross)
        with_anchors = self._prior(flat, self._anchors) - whitened @ self._whitened.mT
        loadings = torch.linalg.solve_triangular(self._factor, with_anchors.mT, upper=False).mT
        anchored = (cross @ predictive.weights)[:, None] + loadings @ self._normals
        explained = torch.cat([whitened, loadings], 1).unflatten(0, x.shape[:2])
        prior = predictive.prior(x, level, x, level)
        rest = _factor(prior - explained @ explained.mT, prior) @ self._randn(*x.shape[:2], anchored.shape[1])
        return anchored.unflatten(0, x.shape[:2]) + rest

    def _prior(self, x: Tensor, others: Tensor | None) -> Tensor:
        """The covariance with other points, or with the runs."""
        predictive, level = self._predictive, self._level
        if others is None:
            return torch.cat([predictive.cross(rows, level) for rows in x.split(chunk_rows(len(predictive.runs)))])
        return torch.cat([predictive.prior(rows, level, others, level) for rows in x.split(chunk_rows(len(others)))])

    def _randn(self, *shape: int) -> Tensor:
        return torch.randn(shape, generator=self._generator, dtype=self._anchors.dtype, device=self._anchors.device)


def _factor(covariance: Tensor, prior: Tensor) -> Tensor:
    """Factorise in place of `stable_cholesky`, whose jitter is too small where the runs explain nearly everything."""
    diagonal, scale = covariance.diagonal(dim1=-2, dim2=-1), prior.diagonal(dim1=-2, dim2=-1)
    for jitter in _JITTERS:
        diagonal += jitter * scale
        factor, info = torch.linalg.cholesky_ex(covariance)
        if not info.any():
            return factor
    raise torch.linalg.LinAlgError("The posterior covariance is not positive definite, even with jitter.")
