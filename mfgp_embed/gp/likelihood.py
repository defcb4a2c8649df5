"""The log marginal likelihood and its gradient, by autograd through the covariance function."""

import math
from typing import NamedTuple, Protocol

import torch
from torch import Tensor

from mfgp_embed.gp.covariance import covariance
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.runs import Runs


class Evaluation(NamedTuple):
    """A log density with its gradients: `(size,)` for the vector, and the Euclidean `(D, d)` for the projection."""

    value: Tensor
    vector_gradient: Tensor
    projection_gradient: Tensor

    @classmethod
    def failed(cls, vector: Tensor, projection: Tensor) -> "Evaluation":
        """Zero density, for a covariance that cannot be factorised."""
        return cls(vector.new_tensor(-math.inf), torch.zeros_like(vector), torch.zeros_like(projection))


class Likelihood(Protocol):
    """The marginal likelihood of some runs under a model."""

    model: Model
    runs: Runs

    def covariance(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The runs' `(n, n)` covariance, noise included. The next call may overwrite it."""

    def __call__(self, vector: Tensor, projection: Tensor, projection_only: bool = False) -> Evaluation:
        """The log likelihood. With `projection_only`, the vector's gradient may be left out."""


def gaussian_log_density(factor: Tensor, quadratic_form: Tensor) -> Tensor:
    """log N(y; 0, K), from K's Cholesky factor and y' K^-1 y."""
    return -0.5 * (quadratic_form + len(factor) * math.log(2 * math.pi)) - factor.diagonal().log().sum()


class AutogradLikelihood:
    """The likelihood of any model, a user's own base kernels included."""

    def __init__(self, model: Model, runs: Runs) -> None:
        self.model, self.runs = model, runs

    def covariance(self, vector: Tensor, projection: Tensor) -> Tensor:
        model, x, levels = self.model, self.runs.x, self.runs.levels
        values = model.kernel_values(vector, projection)
        signal = covariance(values, x, levels, x, levels, base_kernels=model.bound_base_kernels(vector))
        return signal + model.noise(vector)[levels].diag()

    @torch.enable_grad()
    def __call__(self, vector: Tensor, projection: Tensor, projection_only: bool = False) -> Evaluation:
        inputs = vector.detach().requires_grad_(), projection.detach().requires_grad_()
        factor, info = torch.linalg.cholesky_ex(self.covariance(*inputs))
        whitened = torch.linalg.solve_triangular(factor, self.runs.y[:, None], upper=False)
        value = gaussian_log_density(factor, whitened.square().sum())
        if info or not value.isfinite():
            return Evaluation.failed(vector, projection)
        return Evaluation(value.detach(), *torch.autograd.grad(value, inputs, materialize_grads=True))
