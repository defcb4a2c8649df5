"""Coordinates in which the relevance and the projection do not hold each other back.

The likelihood depends mostly on diag(tau) W. Row i of W therefore has a precision of about h tau_i^2 + D, where h is
the likelihood's curvature and D the uniform prior's. No one step size suits all rows, and where the likelihood
dominates, tau cannot move while W stands still. So the chain moves V, the orthonormalised diag(a) W with
a_i^2 = h tau_i^2 + D:

    diag(1 / a) V = W S   (a QR decomposition),        lengthscale_j = the chain's lengthscale_j / S_jj.

The chain's tau also has a geometric mean of 1, where the model's has a root mean square of 1, and the entries that
multiply it are shifted to match. Otherwise moving a dominant input's relevance would rescale all the others.

This is a change of variables, not of the model. When W is uniform, V given tau has the density
prod_i a_i^-d prod_j S_jj^-(D + d + 1 - 2j), for j from 1 to d; the shifts have a Jacobian of 1.
"""

from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.inference.posterior import Posterior, ProjectionConditional
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel.geometry import qr_gradient, signed_qr


class Scales(NamedTuple):
    """What a point of the chain implies, whatever V is."""

    relevance: Tensor  # (..., D, 1): the chain's tau
    rows: Tensor  # (..., D, 1): a over sqrt(D)
    vector: Tensor  # the model's, but for the lengthscales' share of S


class Centring:
    """The map between the model's vector and projection and the chain's point and basis V, for a `(...)` curvature h.

    Without relevance it is the identity.
    """

    def __init__(self, problem: Problem) -> None:
        model, self._follows = problem.model, problem.gather(lambda parameter: parameter.relevance_power)
        self._inputs, self.active = model.input_dim, Role.RELEVANCE in model.layout
        if self.active:
            self._relevance = problem.positions(Role.RELEVANCE)[0]
        self._powers = self._follows.new_tensor([model.input_dim + model.dim - 1 - 2 * j for j in range(model.dim)])
        # Only the RBF's lengthscales can take up S, and only if nothing else reads the projected inputs.
        others = model.link.sloped or any(term.uses_projection for term in model.terms[1:])
        self._shifts = self.active and Role.LENGTHSCALE in model.layout and not others
        self._is_lengthscale = self._follows.new_zeros(problem.size, model.dim)
        if self._shifts:
            self._is_lengthscale.scatter_(0, problem.positions(Role.LENGTHSCALE).reshape(-1, model.dim), 1.0)

    def scales(self, point: Tensor, curvature: Tensor) -> Scales:
        """Those at a point."""
        if not self.active:
            ones = point.new_ones(*point.shape[:-1], self._inputs, 1)
            return Scales(ones, ones, point)
        logs = point.index_select(-1, self._relevance).unsqueeze(-1)
        relevance = (logs - logs.mean(-2, keepdim=True)).exp()
        squares = relevance.square()
        rows = (1 + curvature[..., None, None] / self._inputs * squares).sqrt()
        return Scales(relevance, rows, torch.addcmul(point, self._follows, squares.mean(-2).log(), value=-0.5))

    def to_sampler_coordinates(self, vector: Tensor, projection: Tensor, curvature: Tensor) -> tuple[Tensor, Tensor]:
        """The point and the basis."""
        if not self.active:
            return vector, projection
        scales = self.scales(vector, curvature)
        basis, r = signed_qr(scales.rows * projection)  # S is the inverse of r
        return self._shifted(2 * vector - scales.vector, _diagonal(r).log()), basis

    def from_sampler_coordinates(self, scales: Scales, basis: Tensor) -> tuple[Tensor, Tensor]:
        """The vector and the projection."""
        if not self.active:
            return scales.vector, basis
        projection, s = signed_qr(basis / scales.rows)
        return self._shifted(scales.vector, _diagonal(s).log()), projection

    def stretched(self, scales: Scales, basis: Tensor) -> tuple[Tensor, Tensor]:
        """W, and the `(..., 1, d)` factors on its columns that give the model's likelihood at `scales.vector`."""
        if not self.active:
            return basis, torch.ones_like(basis[..., :1, :])
        projection, s = signed_qr(basis / scales.rows)
        return projection, self._columns(s)

    def log_density(self, posterior: Posterior, scales: Scales, basis: Tensor) -> Evaluation:
        """The posterior in these coordinates, with its gradients in the point and the basis."""
        if not self.active:
            return posterior(scales.vector, basis)
        shrunk = basis / scales.rows
        projection, s = signed_qr(shrunk)
        value, gradient, pull = posterior.log_likelihood(scales.vector, projection * self._columns(s))
        prior, prior_gradient, by_shrunk = self._through_qr(posterior, scales, projection, s, pull)
        gradient, dim, squares = gradient + prior_gradient, basis.shape[-1], scales.relevance[..., 0].square()
        by_input = ((by_shrunk * shrunk).sum(-1) + dim) * (1 - scales.rows[..., 0] ** -2)
        by_input += (gradient @ self._follows).unsqueeze(-1) * squares / squares.sum(-1, keepdim=True)
        gradient.index_add_(-1, self._relevance, by_input.mean(-1, keepdim=True) - by_input)
        return Evaluation(value + prior - dim * scales.rows.log().sum((-2, -1)), gradient, by_shrunk / scales.rows)

    def basis_density(
        self, posterior: Posterior, given: ProjectionConditional, scales: Scales, basis: Tensor
    ) -> tuple[Tensor, Tensor]:
        """The same up to a function of the point, with its gradient in the basis. `given` is at `scales.vector`."""
        if not self.active:
            return given(basis)
        projection, s = signed_qr(basis / scales.rows)
        value, pull = given.log_likelihood(projection * self._columns(s))
        prior, _, by_shrunk = self._through_qr(posterior, scales, projection, s, pull)
        return value + prior, by_shrunk / scales.rows

    def _through_qr(
        self, posterior: Posterior, scales: Scales, projection: Tensor, s: Tensor, pull: Tensor
    ) -> tuple[Tensor, Tensor, Tensor]:
        """The prior with S's Jacobian, its gradient in the vector, and the whole density's in diag(1 / a) V."""
        log_s = _diagonal(s).log()
        prior, prior_gradient = posterior.log_prior(self._shifted(scales.vector, log_s))
        pull, by_log_s = pull * self._columns(s), -(prior_gradient @ self._is_lengthscale + self._powers)
        if self._shifts:
            by_log_s += (pull * projection).sum(-2)
        return prior - log_s @ self._powers, prior_gradient, qr_gradient(projection, s, pull, by_log_s)

    def _columns(self, s: Tensor) -> Tensor:
        """Scaling W's columns does the same as scaling the lengthscales, and leaves the cached terms valid."""
        return _diagonal(s).unsqueeze(-2) if self._shifts else torch.ones_like(s[..., :1, :])

    def _shifted(self, vector: Tensor, log_s: Tensor) -> Tensor:
        return vector - log_s @ self._is_lengthscale.mT


def _diagonal(matrix: Tensor) -> Tensor:
    return matrix.diagonal(dim1=-2, dim2=-1)
