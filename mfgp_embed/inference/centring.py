"""Coordinates in which the relevance can move without turning the directions that the data has fixed.

The data sees the projection only through diag(tau) W. With W held still, tau is therefore pinned, and the chain
crawls. So the hyperparameter block holds V, the orthonormalised diag(tau) W, and lets W follow tau:

    diag(1 / tau) V = W S   (a QR decomposition),        lengthscale_j = held lengthscale_j / S_jj.

This is a change of variables, not of the model. When W is uniform, V given tau has the density
prod_i tau_i^-d prod_j S_jj^-(D + d + 1 - 2j), for j from 1 to d; the lengthscales' shift has a Jacobian of 1.
"""

import torch
from torch import Tensor

from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.stiefel.geometry import qr_gradient, signed_qr


class HeldProjection:
    """The hyperparameters' conditional density given W.

    :ivar start: the current point, in this conditional's coordinates.
    """

    def __init__(self, posterior: Posterior, vector: Tensor, projection: Tensor) -> None:
        self._posterior, self._projection, self.start = posterior, projection, vector

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The log density and its gradient."""
        return self._posterior(point, self._projection)[:2]

    def release(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """The vector and the projection at a point."""
        return point, self._projection


class HeldDirections:
    """The hyperparameters' conditional density given V. It has the interface of `HeldProjection`."""

    def __init__(self, posterior: Posterior, vector: Tensor, projection: Tensor) -> None:
        self._posterior, problem = posterior, posterior.problem
        self._inputs, dim = projection.shape
        self._powers = vector.new_tensor([self._inputs + dim - 1 - 2 * column for column in range(dim)])
        self._is_lengthscale = vector.new_zeros(len(vector), dim)
        if "log_lengthscale" in problem.model.shapes:
            where = problem.positions("log_lengthscale").reshape(-1, dim)
            self._is_lengthscale.scatter_(0, where, 1.0)
        self._directions, r = signed_qr(normalize_relevance(vector[: self._inputs])[:, None] * projection)
        self.start = vector - self._is_lengthscale @ r.diagonal().log()  # S is the inverse of r

    def __call__(self, point: Tensor) -> tuple[Tensor, Tensor]:
        relevance = normalize_relevance(point[: self._inputs])
        stretched = self._directions / relevance[:, None]
        projection, s = signed_qr(stretched)
        log_stretch, dim = s.diagonal().log(), projection.shape[1]
        value, gradient, projection_gradient = self._posterior(point - self._is_lengthscale @ log_stretch, projection)
        stretch_gradient = -(gradient @ self._is_lengthscale + self._powers)
        by_input = (qr_gradient(projection, s, projection_gradient, stretch_gradient) * stretched).sum(1) + dim
        gradient[: self._inputs] -= by_input - relevance.square() * by_input.mean()
        return value - dim * relevance.log().sum() - self._powers.dot(log_stretch), gradient

    def release(self, point: Tensor) -> tuple[Tensor, Tensor]:
        projection, s = signed_qr(self._directions / normalize_relevance(point[: self._inputs])[:, None])
        return point - self._is_lengthscale @ s.diagonal().log(), projection


def hyperparameter_conditional(
    posterior: Posterior, vector: Tensor, projection: Tensor
) -> HeldProjection | HeldDirections:
    """The conditional that mixes best for this model."""
    held = HeldDirections if posterior.problem.model.relevance else HeldProjection
    return held(posterior, vector, projection)
