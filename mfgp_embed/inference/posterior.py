"""What is to be inferred, and its log posterior density."""

from collections.abc import Callable
from dataclasses import dataclass, replace
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.fast_likelihood import make_likelihood
from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.model import Model
from mfgp_embed.gp.predictive import Predictive
from mfgp_embed.gp.runs import Runs
from mfgp_embed.stiefel import MatrixLangevin, with_gradient


@dataclass(frozen=True)
class Problem:
    """One projection to infer, and the outputs that share it. It is small, and is what workers are sent.

    Its vector is the shared relevance followed by each output's own hyperparameters.

    :param langevin: the leading columns of the matrix-Langevin prior's F; `None` for the uniform prior.
    """

    models: tuple[Model, ...]
    runs: tuple[Runs, ...]
    langevin: Tensor | None = None

    @property
    def model(self) -> Model:
        """The first output's model. The others differ from it only in a fixed rho."""
        return self.models[0]

    @property
    def shared(self) -> int:
        """The number of entries, at the start of the vector, that all outputs share."""
        return self.model.input_dim if self.model.relevance else 0

    @property
    def size(self) -> int:
        """The length of the vector."""
        return self.shared + len(self.models) * (self.model.size - self.shared)

    def with_models(self, **changes: Any) -> "Problem":
        """The same runs, with these fields of every model changed."""
        return replace(self, models=tuple(replace(model, **changes) for model in self.models))

    def with_dim(self, dim: int) -> "Problem":
        """The same problem with another number of directions."""
        return self.with_models(dim=dim)

    def bare(self) -> "Problem":
        """The same problem under the paper's model."""
        return replace(self, models=tuple(model.bare() for model in self.models))

    def split(self, vector: Tensor) -> list[Tensor]:
        """Each output's own vector, from `(..., size)`."""
        if len(self.models) == 1:
            return [vector]
        shared, own = vector[..., : self.shared], vector[..., self.shared :]
        return [torch.cat([shared, part], -1) for part in own.chunk(len(self.models), -1)]

    def join(self, vectors: list[Tensor]) -> Tensor:
        """The inverse of `split`."""
        return torch.cat([vectors[0], *(vector[..., self.shared :] for vector in vectors[1:])], -1)

    def normal_prior(self) -> tuple[Tensor, Tensor]:
        """The vector's prior means and standard deviations."""
        mean, sd = self.model.normal_prior()
        return self.join([mean] * len(self.models)), self.join([sd] * len(self.models))

    def carry_over(self, vector: Tensor, source: "Problem", values: Tensor) -> None:
        """Copy into `vector` what it has in common with the `values` of another problem, with no more directions."""
        for name in self.model.shapes.keys() & source.model.shapes.keys():
            here, there = self.positions(name), source.positions(name)
            if name != "base" or here.shape == there.shape:  # a base kernel's entries have no known order
                vector[here[..., : there.shape[-1]]] = values[there]

    def positions(self, name: str) -> Tensor:
        """Where a hyperparameter lies in the vector: `(outputs, *shape)` indices."""
        indices = torch.arange(self.size, device=self.model.device)
        return torch.stack([self.model.unpack(own)[name] for own in self.split(indices)])


class Posterior:
    """A problem's log densities. It owns large buffers, so each task builds its own.

    :param thin: leaves some runs out of each block.
    :ivar likelihoods: for each output, that of each of its blocks.
    :ivar failures: how many covariance matrices could not be factorised.
    """

    def __init__(self, problem: Problem, thin: Callable[[Runs], Runs] = lambda block: block) -> None:
        self.problem = problem
        self.failures = 0
        self.likelihoods = [
            [make_likelihood(model, thin(block)) for block in split_into_blocks(runs)]
            for model, runs in zip(problem.models, problem.runs, strict=True)
        ]
        self._mean, sd = problem.normal_prior()
        self.prior_precision = sd**-2
        self._langevin = None
        if problem.langevin is not None:
            held = problem.langevin[:, : problem.model.dim]
            self._langevin = MatrixLangevin(torch.nn.functional.pad(held, (0, problem.model.dim - held.shape[1])))

    def log_likelihood(self, vector: Tensor, projection: Tensor, projection_only: bool = False) -> Evaluation:
        """The sum over outputs and blocks."""
        by_output = []
        for blocks, own in zip(self.likelihoods, self.problem.split(vector), strict=True):
            terms = [block(own, projection, projection_only) for block in blocks]
            by_output.append(Evaluation(*(sum(parts[1:], parts[0]) for parts in zip(*terms, strict=True))))
        total = by_output[0]
        for term in by_output[1:]:
            shared = self.problem.shared
            total.vector_gradient[:shared] += term.vector_gradient[:shared]
            total = Evaluation(
                total.value + term.value,
                torch.cat([total.vector_gradient, term.vector_gradient[shared:]]),
                total.projection_gradient + term.projection_gradient,
            )
        if total.value == -torch.inf:
            self.failures += 1
        return total

    def given_vector(self, vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The projection's conditional log density and its gradient."""
        return self._with_projection_prior(self.log_likelihood(vector, projection, True), projection)[::2]

    def log_prior(self, vector: Tensor) -> tuple[Tensor, Tensor]:
        """The vector's log prior density, up to a constant, and its gradient."""
        offset = self._mean - vector
        gradient = offset * self.prior_precision
        value = -gradient.dot(offset) / 2
        if (base := self.problem.model.base) is not None and value.isfinite():
            for where in self.problem.positions("base"):
                own_value, own_gradient = with_gradient(base.log_prior)(vector[where])
                value, gradient = value + own_value, gradient.index_add(0, where, own_gradient)
        return value, gradient

    def __call__(self, vector: Tensor, projection: Tensor, projection_only: bool = False) -> Evaluation:
        """The joint log density, up to a constant, against the uniform measure on projections."""
        value, gradient, projection_gradient = self._with_projection_prior(
            self.log_likelihood(vector, projection, projection_only), projection
        )
        if value.isfinite():
            prior, prior_gradient = self.log_prior(vector)
            value, gradient = value + prior, gradient + prior_gradient
        return Evaluation(value, gradient, projection_gradient)

    def predictives(self, vector: Tensor, projection: Tensor) -> list[list[Predictive]]:
        """For each output, the process given each of its blocks."""
        return [
            [
                Predictive(each.model, each.runs, own, projection, matrix=each.covariance(own, projection))
                for each in blocks
            ]
            for blocks, own in zip(self.likelihoods, self.problem.split(vector), strict=True)
        ]

    def _with_projection_prior(self, evaluation: Evaluation, projection: Tensor) -> Evaluation:
        if self._langevin is None:
            return evaluation
        value, gradient = self._langevin(projection)
        return Evaluation(evaluation.value + value, evaluation[1], evaluation.projection_gradient + gradient)
