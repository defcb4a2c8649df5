"""A user's exact GP as a problem for the sampler. Autograd gives its gradients."""

import math
from collections.abc import Callable
from dataclasses import dataclass
from functools import partial
from typing import Any, NamedTuple

import gpytorch
import torch
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation, density_and_g, finite_gradients
from mfgp_embed.gp.module_coordinates import FreeParameter, ModuleCoordinates
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.noise import Noise
from mfgp_embed.model.parameters import Parameter, Sizes
from mfgp_embed.model.terms.embedding import Embedding

# A parameter without a prior gets a normal one about its initial coordinate, with this standard deviation.
_WEAK_SD = 3.0


def default_prior(free: FreeParameter, kernel_path: str, log_input_scale: float) -> tuple[Tensor, Tensor]:
    """The mean and sd of the normal prior on a parameter's coordinates. The sd is infinite if it has its own prior.

    The lengthscales and the relevance of our kernel get the estimator's priors, since weaker ones let W overfit.
    """
    mean: Tensor | float = free.start
    sd = math.inf if free.has_prior else _WEAK_SD
    if free.path.endswith("raw_projection"):  # of a further kernel: the QR factor of a normal matrix is uniform
        mean, sd = 0.0, 1.0
    elif free.path == f"{kernel_path}.raw_relevance" and free.is_positive and not free.has_prior:
        mean, sd = 0.0, 1.2
    elif free.path.startswith(f"{kernel_path}.") and free.path.endswith("lengthscale") and free.is_positive:
        [usual], [usual_sd] = Embedding().lengthscale_prior(1)
        mean, sd = (mean, sd) if free.has_prior else (usual + log_input_scale, usual_sd)
    return (torch.zeros_like(free.start) + mean).flatten(), torch.full_like(free.start, sd).flatten()


@dataclass(frozen=True, eq=False)
class DeclaredParameters(Embedding):
    """Stands for all the terms of a user's model, and only declares their parameters."""

    declared: tuple[Parameter, ...] = ()

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return list(self.declared)


class NoNoise(Noise):
    """The user's likelihood has the noise."""

    def parameters(self, sizes: Sizes) -> list[Parameter]:
        return []


@dataclass(frozen=True)
class OwnLikelihood:
    """The marginal likelihood of an `ExactGP` times its own priors, with the methods of `Likelihood`.

    :param path: that of W among the parameters.
    """

    coordinates: ModuleCoordinates
    path: str

    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The log density and both gradients, for one chain or a batch."""
        if vector.ndim > 1:
            return Evaluation(*map(torch.stack, zip(*map(self, vector, projection), strict=True)))
        leaves = vector.detach().requires_grad_(), projection.detach().requires_grad_()
        with torch.enable_grad(), gpytorch.settings.lazily_evaluate_kernels(False):
            residuals, matrix = self.coordinates.call(leaves[0], self._moments, others={self.path: leaves[1]})
            prior = self.coordinates.log_prior(leaves[0], {self.path: leaves[1]})
        value, weights, g = density_and_g(matrix.detach().contiguous().clone(), residuals.detach(), None)
        seeds = [(matrix, g / 2), (residuals, -weights), (prior, torch.ones_like(prior))]
        return Evaluation(*finite_gradients(value + prior.detach(), seeds, leaves))

    def _moments(self) -> tuple[Tensor, Tensor]:
        """Dense ones, so that none of GPyTorch's stochastic solvers comes in."""
        model: Any = self.coordinates.module
        runs = model.likelihood(model(*model.train_inputs), *model.train_inputs)
        return model.train_targets - runs.mean, runs.covariance_matrix

    def given(self, vector: Tensor) -> "_AtHyperparameters":
        """The density as a function of the projection alone."""
        return _AtHyperparameters(partial(self, vector))


class _AtHyperparameters(NamedTuple):
    evaluate: Callable[[Tensor], Evaluation]

    def __call__(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        return self.evaluate(projection)[::2]

    def value(self, projection: Tensor) -> Tensor:
        return self.evaluate(projection).value


@dataclass(frozen=True, eq=False, kw_only=True)
class OwnProblem(Problem):
    """Its model only lays out the vector."""

    likelihood: OwnLikelihood

    def likelihoods(self, thin: Callable[[Runs], Runs]) -> list[list[Any]]:
        return [[self.likelihood]]
