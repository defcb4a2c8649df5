"""Coordinates in which the relevance and the projection do not hold each other back.

The data sees only diag(tau) W. Row i of W is therefore held with a precision of about h tau_i^2 + D, where h is the
data's share and D the uniform prior's. No one step size suits all rows, and where the data wins, tau cannot move
while W stands still. So the chain moves V, the orthonormalised diag(a) W with a_i^2 = h tau_i^2 + D:

    diag(1 / a) V = W S   (a QR decomposition),        lengthscale_j = the chain's lengthscale_j / S_jj.

The chain's tau also has a geometric mean of 1, where the model's has a root mean square of 1, and the entries that
multiply it are shifted to match. Otherwise moving a dominant input's relevance would rescale all the others.

This is a change of variables, not of the model. When W is uniform, V given tau has the density
prod_i a_i^-d prod_j S_jj^-(D + d + 1 - 2j), for j from 1 to d; the shifts have a Jacobian of 1.
"""

import torch
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.stiefel.geometry import qr_gradient, signed_qr


class Centring:
    """The map between the model's vector and projection and the chain's point and frame V.

    Without relevance it is the identity.

    :param strength: h.
    """

    def __init__(self, problem: Problem, strength: Tensor) -> None:
        model = problem.model
        self._inputs, self._active, self._strength = model.input_dim, model.relevance, strength / model.input_dim
        self._powers = strength.new_tensor([model.input_dim + model.dim - 1 - 2 * j for j in range(model.dim)])
        # Only the default kernel's lengthscales can take up S, and only if nothing else reads the projected inputs.
        self._shifts = "log_lengthscale" in model.shapes and not model.linear_rho
        self._is_lengthscale = strength.new_zeros(problem.size, model.dim)
        if self._shifts:
            self._is_lengthscale.scatter_(0, problem.positions("log_lengthscale").reshape(-1, model.dim), 1.0)
        # How each entry of the vector must change to undo a scaling of tau.
        self._follows = self._is_lengthscale.sum(1)
        if model.residual:
            self._follows[problem.positions("log_residual_lengthscale")] += 1
            self._follows[problem.positions("log_linear_amplitude")] -= 1

    def scales(self, point: Tensor) -> tuple[Tensor, Tensor]:
        """`(D, 1)` the chain's tau, and a over sqrt(D)."""
        if not self._active:
            return point.new_ones(self._inputs, 1), point.new_ones(self._inputs, 1)
        logs = point[: self._inputs, None]
        relevance = (logs - logs.mean()).exp()
        return relevance, (1 + self._strength * relevance.square()).sqrt()

    def enter(self, vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The point and the frame."""
        if not self._active:
            return vector, projection
        relevance, scale = self.scales(vector)
        frame, r = signed_qr(scale * projection)  # S is the inverse of r
        return vector + self._follows * _log_size(relevance) - self._is_lengthscale @ r.diagonal().log(), frame

    def leave(self, point: Tensor, frame: Tensor) -> tuple[Tensor, Tensor]:
        """The vector and the projection."""
        if not self._active:
            return point, frame
        relevance, scale = self.scales(point)
        projection, s = signed_qr(frame / scale)
        return point - self._follows * _log_size(relevance) - self._is_lengthscale @ s.diagonal().log(), projection

    def stretch(self, point: Tensor, frame: Tensor) -> Tensor:
        """`(d,)` the factors that the chain's lengthscales have taken up: S's diagonal, or ones."""
        if self._active and self._shifts:
            return signed_qr(frame / self.scales(point)[1])[1].diagonal()
        return torch.ones_like(frame[0])

    def data_pull(self, posterior: Posterior, point: Tensor, frame: Tensor, nudge: Tensor | float = 0.0) -> Tensor:
        """`(D, d)` the likelihood's gradient in diag(tau) W, after adding `nudge` to that. Its mean square is h."""
        (relevance, scale), stretch = self.scales(point), self.stretch(point, frame)
        projection = (signed_qr(frame / scale)[0] if self._active else frame) + nudge / relevance
        vector = point - self._follows * _log_size(relevance)
        return posterior.log_likelihood(vector, projection * stretch, True).projection_gradient * stretch / relevance

    def log_density(self, posterior: Posterior, point: Tensor, frame: Tensor, frame_only: bool = False) -> Evaluation:
        """The posterior in these coordinates. With `frame_only`, the point's gradient is not to be used."""
        if not self._active:
            return posterior(point, frame, frame_only)
        relevance, scale = self.scales(point)
        vector, shrunk = point - self._follows * _log_size(relevance), frame / scale
        projection, s = signed_qr(shrunk)
        log_s, dim = s.diagonal().log(), frame.shape[1]
        # Scaling W's columns does the same as scaling the lengthscales, and leaves the likelihood's cache standing.
        columns = s.diagonal() if self._shifts else torch.ones_like(log_s)
        value, gradient, pull = posterior.log_likelihood(vector, projection * columns, frame_only)
        if not value.isfinite():
            return Evaluation.failed(point, frame)
        prior, prior_gradient = posterior.log_prior(vector - self._is_lengthscale @ log_s)
        pull, by_log_s = pull * columns, -(prior_gradient @ self._is_lengthscale + self._powers)
        if self._shifts:
            by_log_s += (pull * projection).sum(0)
        by_shrunk = qr_gradient(projection, s, pull, by_log_s)
        gradient = gradient + prior_gradient
        if not frame_only:
            squares = relevance[:, 0].square()
            by_input = ((by_shrunk * shrunk).sum(1) + dim) * (1 - scale[:, 0] ** -2)
            by_input += gradient.dot(self._follows) * squares / squares.sum()
            gradient[: self._inputs] -= by_input - by_input.mean()
        log_jacobian = -dim * scale.log().sum() - self._powers.dot(log_s)
        return Evaluation(value + prior + log_jacobian, gradient, by_shrunk / scale)


def _log_size(relevance: Tensor) -> Tensor:
    """The logarithm of the root mean square."""
    return relevance.square().mean().log() / 2
