"""A problem's log posterior density. Vectors and projections may have a leading axis of chains."""

from collections.abc import Callable, Sequence

import torch
from torch import Tensor

from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.corrections import slight_corrections
from mfgp_embed.model.part import Part
from mfgp_embed.stiefel import MatrixLangevin, with_gradient


class Posterior:
    """The densities are those of the standardised values.

    :param thin: leaves some runs out of each block.
    :ivar likelihoods: for each output, that of each of its blocks.
    :ivar failures: how many times a covariance matrix could not be factorised.
    """

    def __init__(self, problem: Problem, thin: Callable[[Runs], Runs] = lambda block: block) -> None:
        self.problem, self.likelihoods = problem, problem.likelihoods(thin)
        self._mean, sd = problem.normal_prior()
        self.prior_precision, self.failures = sd**-2, sd.new_zeros(())
        self._corrections = problem.corrections * self.prior_precision
        self._correction_precision = self._corrections.sum(-1)
        self._own_priors = [
            (k, part)
            for k, model in enumerate(problem.models)
            for part in model.parts
            if type(part).log_prior is not Part.log_prior
        ]
        self._langevin = None
        if problem.langevin is not None:
            held = problem.langevin[:, : problem.model.dim]
            self._langevin = MatrixLangevin(torch.nn.functional.pad(held, (0, problem.model.dim - held.shape[1])))

    def log_likelihood(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The sum over outputs and blocks."""
        problem, terms = self.problem, []
        for blocks, own, indices in zip(self.likelihoods, problem.split(vector), problem.indices, strict=True):
            for block in blocks:
                value, gradient, by_projection = block(own, projection)
                if len(problem.models) > 1:
                    gradient = torch.zeros_like(vector).index_copy_(-1, indices, gradient)
                terms.append((value, gradient, by_projection))
        return Evaluation(*self.total(terms))

    def total(self, terms: Sequence[tuple[Tensor, ...]]) -> list[Tensor]:
        """Add up some log likelihoods with their gradients, and count the failures."""
        sums = [sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True)]
        self.failures = self.failures + sums[0].isinf().sum()
        return sums

    def given(self, vector: Tensor) -> "ProjectionConditional":
        """The densities of the projection at fixed hyperparameters."""
        return ProjectionConditional(self, vector)

    def log_prior(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The log prior density of the vector's continuous entries, up to a constant, and its gradient."""
        offset = self._mean - vector
        gradient = offset * self.prior_precision
        gains, slopes = slight_corrections(-offset @ self._corrections.mT, self._correction_precision)
        value, gradient = gains.sum(-1) - (gradient * offset).sum(-1) / 2, gradient + slopes @ self._corrections
        if self._own_priors:
            own_value, own_gradient = with_gradient(self.own_log_prior)(vector)
            value, gradient = value + own_value, gradient + own_gradient
        return value, gradient

    def own_log_prior(self, vector: Tensor) -> Tensor:
        """The priors that parts have beyond their normal ones, differentiably."""
        models, own, total = self.problem.models, self.problem.split(vector), torch.zeros_like(vector[..., 0])
        for k, part in self._own_priors:
            total = total + part.log_prior(models[k].layout.values(own[k]), models[k].sizes)
        return total

    def with_projection_prior(self, value: Tensor, gradient: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """Add the projection's log prior density, against the uniform measure, to a value and its gradient."""
        if self._langevin is None:
            return value, gradient
        prior, prior_gradient = self._langevin(projection)
        return value + prior, gradient + prior_gradient

    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The joint log density, up to a constant."""
        value, gradient, by_projection = self.log_likelihood(vector, projection)
        value, by_projection = self.with_projection_prior(value, by_projection, projection)
        prior, prior_gradient = self.log_prior(vector)
        return Evaluation(value + prior, gradient + prior_gradient, by_projection)


class ProjectionConditional:
    """:ivar conditionals: for each output, the likelihood of each of its blocks at the fixed hyperparameters."""

    def __init__(self, posterior: Posterior, vector: Tensor) -> None:
        self._posterior = posterior
        pairs = zip(posterior.likelihoods, posterior.problem.split(vector), strict=True)
        self.conditionals = [[block.given(own) for block in blocks] for blocks, own in pairs]

    def log_likelihood(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The value and its gradient in the projection."""
        value, gradient = self._posterior.total([block(projection) for blocks in self.conditionals for block in blocks])
        return value, gradient

    def value(self, projection: Tensor) -> Tensor:
        """The log likelihood alone, at a third of the cost."""
        return torch.stack([block.value(projection) for blocks in self.conditionals for block in blocks]).sum(0)

    def __call__(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The projection's conditional log density and its gradient."""
        return self._posterior.with_projection_prior(*self.log_likelihood(projection), projection)
