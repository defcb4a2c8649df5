"""The log marginal likelihood and its gradient. Vectors and projections may have a leading axis of chains.

With alpha = K^-1 y and G = alpha alpha' - K^-1, a change dK changes the log likelihood by sum(G * dK) / 2. The profiles
carry G back to the features by hand, and autograd takes it from there, at a cost that is linear in the number of runs.
Level i's terms touch only the rows of level i and above.
"""

from collections.abc import Callable, Sequence
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import Solved, gaussian_log_density, solve
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Features, Model, at_level
from mfgp_embed.model.parameters import Values
from mfgp_embed.model.profiles import Stationary
from mfgp_embed.model.terms.term import Inputs, Term

# Maps G to tensors of autograd's graph, each with the log likelihood's gradient in it.
_Seeds = Callable[[Tensor], list[tuple[Tensor, Tensor]]]


class Evaluation(NamedTuple):
    """A `(...)` log density with its gradients: `(..., size)` in the vector, and the Euclidean `(..., D, d)` in W."""

    value: Tensor
    vector_gradient: Tensor
    projection_gradient: Tensor


class Likelihood:
    """The density of some runs' standardised values. Where K cannot be factorised, it is -inf with no gradient."""

    def __init__(self, model: Model, runs: Runs) -> None:
        self.model, self.runs = model, runs
        self._firsts, self._numbers = runs.firsts(model.num_levels), runs.numbers
        self._moving = [term for term in model.terms if term.uses_projection or model.link.sloped]
        self._still = [term for term in model.terms if not (term.uses_projection or model.link.sloped)]
        self._fixed_tables: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The log likelihood and both gradients."""
        leaves = vector.detach().requires_grad_(), projection.detach().requires_grad_()
        with torch.enable_grad():
            values = self.model.layout.values(leaves[0])
            (y, log_jacobian), noise = self._targets(values), self._noise(values)
            terms = self.model.embed(values, leaves[1], self.runs.x, self.runs.levels, self.runs.below)
        with torch.no_grad():
            matrix = noise.diag_embed()
            pending = [self._add(matrix, values, each) for each in terms]
            solved = solve(matrix, y.detach())
            g, value = _g(solved), solved.log_density + log_jacobian
            seeds = [seed for backward in pending for seed in backward(g)]
            seeds += [(noise, g.diagonal(dim1=-2, dim2=-1) / 2), (y, -solved.weights)]
            return Evaluation(*_backward(value, [*seeds, (log_jacobian, torch.ones_like(value))], leaves))

    def given(self, vector: Tensor) -> "Conditional":
        """The likelihood as a function of the projection alone."""
        return Conditional(self, vector)

    def _targets(self, values: Values) -> tuple[Tensor, Tensor]:
        """The runs' values on the process's scale, and the log Jacobian of that."""
        y, log_slopes = self.model.output(values).at(self.runs.levels).with_log_slope(self.runs.y)
        return y, log_slopes.sum(-1)

    def _noise(self, values: Values) -> Tensor:
        return self.model.noise.of_runs(values, self.runs.levels, self._numbers)

    def _add(self, matrix: Tensor, values: Values, of_term: Features) -> _Seeds:
        """Add a term to the covariance, at each of its levels."""
        term, features, weights = of_term
        profile, firsts = term.profile, [self._firsts[level] for level in term.levels(self.model.num_levels)]
        if profile is None:
            with torch.enable_grad():
                block = self.model.covariance(values, [of_term], [of_term])
            matrix.add_(block)
            return lambda g: [(block, g / 2)]
        batch, steps = matrix.shape[:-2], []
        for k, first in enumerate(firsts):
            own = at_level(features, k)[..., first:, :]
            arguments = matrix[..., first:, first:], own, weights[..., k, first:].expand(*batch, -1)
            if term.has_fixed_features and isinstance(profile, Stationary):
                if (key := (id(term), k)) not in self._fixed_tables:
                    self._fixed_tables[key] = profile.tables(own)
                steps.append(profile.add(*arguments, self._fixed_tables[key]))
            else:
                steps.append(profile.add(*arguments))

        def seeds(g: Tensor) -> list[tuple[Tensor, Tensor]]:
            if not (features.requires_grad or weights.requires_grad):
                return []
            by_feature, by_weight = (g.new_zeros(*batch, *each) for each in (features.shape[-3:], weights.shape[-2:]))
            for k, (first, backward) in enumerate(zip(firsts, steps, strict=True)):
                feature_gradient, by_weight[..., k, first:] = backward(g[..., first:, first:])
                at_level(by_feature, k)[..., first:, :].add_(feature_gradient)
            return [(features, by_feature), (weights, by_weight)]

        return seeds


class Conditional:
    """The likelihood at fixed hyperparameters. All that stands still while W moves is computed once."""

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood, vector: Tensor) -> None:
        model, runs = likelihood.model, likelihood.runs
        self._likelihood, self._values = likelihood, model.layout.values(vector.detach())
        self._y, self._log_jacobian = likelihood._targets(self._values)
        self._inputs, self._rows = model.read(self._values, runs.x, runs.below)
        self._matrix = likelihood._noise(self._values).diag_embed()
        self._weights = None if model.link.sloped else model.link.weights(self._values, runs.levels, None)
        if likelihood._still:
            self._add(self._matrix, self._features(self._inputs, likelihood._still))

    def __call__(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood and its gradient in the projection."""
        leaf = projection.detach().requires_grad_()
        with torch.enable_grad():
            terms = self._moving(leaf)
        with torch.no_grad():
            matrix = self._matrix.clone()
            pending = self._add(matrix, terms)
            solved = solve(matrix, self._y)
            g = _g(solved)
            seeds = [seed for backward in pending for seed in backward(g)]
            value, gradient = _backward(solved.log_density + self._log_jacobian, seeds, [leaf])
            return value, gradient

    @torch.no_grad()
    def covariance(self, projection: Tensor) -> Tensor:
        """The runs' `(..., n, n)` covariance, noise included."""
        matrix = self._matrix.clone()
        self._add(matrix, self._moving(projection))
        return matrix

    def value(self, projection: Tensor) -> Tensor:
        """The log likelihood alone."""
        factor, info = torch.linalg.cholesky_ex(self.covariance(projection))
        whitened = torch.linalg.solve_triangular(factor, self._y.unsqueeze(-1), upper=False)[..., 0]
        value = gaussian_log_density(factor, whitened) + self._log_jacobian
        return value.where((info == 0) & value.isfinite(), -torch.inf)

    def solve(self, projection: Tensor) -> Solved:
        """The runs' values solved against their covariance."""
        return solve(self.covariance(projection), self._y)

    def _moving(self, projection: Tensor) -> list[Features]:
        inputs = self._inputs._replace(projected=self._rows @ projection.unsqueeze(-3))
        return self._features(inputs, self._likelihood._moving)

    def _features(self, inputs: Inputs, terms: Sequence[Term]) -> list[Features]:
        model, weights = self._likelihood.model, self._weights
        if weights is None:
            weights = model.link.weights(self._values, self._likelihood.runs.levels, inputs.projected)
        return model.features(self._values, inputs, weights, terms)

    def _add(self, matrix: Tensor, terms: list[Features]) -> list[_Seeds]:
        return [self._likelihood._add(matrix, self._values, each) for each in terms]


def _g(solved: Solved) -> Tensor:
    """G, in the inverse's place."""
    return solved.inverse.neg_().addcmul_(solved.weights.unsqueeze(-1), solved.weights.unsqueeze(-2))


def _backward(value: Tensor, seeds: list[tuple[Tensor, Tensor]], leaves: Sequence[Tensor]) -> list[Tensor]:
    """The value and its gradient in each leaf. A chain where any of them is not finite gets -inf and zeros."""
    outputs, cotangents = zip(
        *((at, seed.sum_to_size(at.shape)) for at, seed in seeds if at.requires_grad), strict=True
    )
    gradients = torch.autograd.grad(outputs, leaves, cotangents, materialize_grads=True)
    flat = [gradient.reshape(*value.shape, -1) for gradient in gradients]
    sound = sum((each.sum(-1) for each in flat), value).isfinite()
    cleaned = (each.where(sound.unsqueeze(-1), 0.0).view_as(leaf) for each, leaf in zip(flat, leaves, strict=True))
    return [value.where(sound, -torch.inf), *cleaned]
