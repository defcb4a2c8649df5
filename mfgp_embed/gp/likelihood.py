"""The log marginal likelihood and its gradient. Vectors and projections may have a leading axis of chains.

With alpha = K^-1 y and G = alpha alpha' - K^-1, a change dK changes the log likelihood by sum(G * dK) / 2. The profiles
carry G back to the features by hand, and autograd takes it from there, at a cost that is linear in the number of runs.
Level i's terms touch only the rows of level i and above. Each companion of y adds its own density and its own G.
"""

from collections.abc import Callable, Sequence
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.gp.linear_algebra import Solved, gaussian_log_density, solve
from mfgp_embed.gp.observations import Observations
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Features, Model, at_level
from mfgp_embed.model.parameters import Values
from mfgp_embed.model.profiles import Profile, Seed, Stationary
from mfgp_embed.model.terms.term import Inputs, Term

# Maps G to the seeds of autograd.
_Seeds = Callable[[Tensor], list[Seed]]


class Evaluation(NamedTuple):
    """A `(...)` log density with its gradients: `(..., size)` in the vector, and the Euclidean `(..., D, d)` in W."""

    value: Tensor
    vector_gradient: Tensor
    projection_gradient: Tensor


class Likelihood:
    """The density of some runs' standardised values. Where K cannot be factorised, it is -inf with no gradient.

    :ivar rows: the arguments of `Model.read` for the runs.
    :ivar terms_of_projection: the terms that change with W.
    :ivar cached_terms: the others, which `given` computes once.
    """

    def __init__(self, model: Model, runs: Runs) -> None:
        self.model, self.runs, self.observed = model, runs, Observations(model, runs)
        self.rows = self.observed.x, self.observed.levels, self.observed.below, self.observed.prepared_x
        self.terms_of_projection = [term for term in model.terms if term.uses_projection or model.link.sloped]
        self.cached_terms = [term for term in model.terms if not (term.uses_projection or model.link.sloped)]
        self._fixed_tables: dict[tuple[int, int], tuple[Tensor, Tensor]] = {}

    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The log likelihood and both gradients."""
        leaves = vector.detach().requires_grad_(), projection.detach().requires_grad_()
        observed = self.observed
        with torch.enable_grad():
            values = self.model.layout.values(leaves[0])
            (y, log_jacobian), noise = observed.targets(values), observed.noise(values)
            terms = observed.aligned(self.model.embed(values, leaves[1], *self.rows))
        with torch.no_grad():
            matrix = observed.noise_matrix(noise)
            pending = [self._add(matrix, values, each) for each in terms]
            value, weights, g = density_and_g(matrix, y.detach(), self.runs.companions)
            value = value + log_jacobian
            seeds = [seed for backward in pending for seed in backward(g)]
            seeds += [*observed.noise_seeds(noise, g), (y, -weights)]
            return Evaluation(*finite_gradients(value, [*seeds, (log_jacobian, torch.ones_like(value))], leaves))

    def given(self, vector: Tensor) -> "Conditional":
        """The likelihood as a function of the projection alone."""
        return Conditional(self, vector)

    def _add(self, matrix: Tensor, values: Values, of_term: Features) -> _Seeds:
        """Add a term to the covariance, at each of its levels."""
        term, features, weights, scales = of_term
        levels, batch, steps = term.levels(self.model.num_levels), matrix.shape[:-2], []
        with torch.enable_grad():
            profiles = [term.correlation(values, self.model.sizes, level) for level in levels]
            if not all(isinstance(profile, Profile) for profile in profiles):
                block = self.model.covariance(values, [of_term], [of_term])
                matrix.add_(block.detach())
                return lambda g: [(block, g / 2)]
        for k, (level, profile) in enumerate(zip(levels, profiles, strict=True)):
            first = self.observed.firsts[level]
            block, own = matrix[..., first:, first:], of_term.scaled(k, first)
            own_weights = weights[..., k, first:].expand(*batch, -1)
            if term.has_fixed_features and isinstance(profile, Stationary):
                if (key := (id(term), k)) not in self._fixed_tables:
                    self._fixed_tables[key] = profile.tables(own)
                # With its tables at hand the profile needs no features, and then spends nothing on their gradient.
                steps.append((first, profile.add(block, own[..., :0], own_weights, self._fixed_tables[key])))
            elif isinstance(profile, Profile):
                steps.append((first, profile.add(block, own, own_weights)))

        def seeds(g: Tensor) -> list[Seed]:
            by_weight = g.new_zeros(*batch, *weights.shape[-2:])
            by_feature = g.new_zeros(*batch, *features.shape[-3:]) if features.requires_grad else None
            by_scale = None if scales is None else g.new_zeros(*batch, *scales.shape[-3:])
            found = [(weights, by_weight), (features, by_feature), (scales, by_scale)]
            for k, (first, backward) in enumerate(steps):
                gradient, by_weight[..., k, first:], own = backward(g[..., first:, first:])
                found += own
                if scales is not None and by_scale is not None:
                    at_level(by_scale, k).add_((gradient * at_level(features, k)[..., first:, :]).sum(-2, keepdim=True))
                    gradient = gradient.mul_(at_level(scales, k))
                if by_feature is not None:
                    at_level(by_feature, k)[..., first:, :].add_(gradient)
            return [(at, seed) for at, seed in found if at is not None and seed is not None]

        return seeds


class Conditional:
    """The likelihood at fixed hyperparameters. All that does not depend on W is computed once."""

    @torch.no_grad()
    def __init__(self, likelihood: Likelihood, vector: Tensor) -> None:
        model, observed = likelihood.model, likelihood.observed
        self._likelihood, self._values = likelihood, model.layout.values(vector.detach())
        self._y, self._log_jacobian = observed.targets(self._values)
        self._inputs, self._rows = model.read(self._values, *likelihood.rows)
        self._matrix = observed.noise_matrix(observed.noise(self._values))
        self._weights = None if model.link.sloped else model.link.weights(self._values, observed.levels, None)
        if likelihood.cached_terms:
            self._add(self._matrix, self._features(self._inputs, likelihood.cached_terms))

    def __call__(self, projection: Tensor) -> tuple[Tensor, Tensor]:
        """The log likelihood and its gradient in the projection."""
        leaf = projection.detach().requires_grad_()
        with torch.enable_grad():
            terms = self._at(leaf)
        with torch.no_grad():
            matrix = self._matrix.clone()
            pending = self._add(matrix, terms)
            value, _, g = density_and_g(matrix, self._y, self._likelihood.runs.companions)
            seeds = [seed for backward in pending for seed in backward(g)]
            value, gradient = finite_gradients(value + self._log_jacobian, seeds, [leaf])
            return value, gradient

    @torch.no_grad()
    def covariance(self, projection: Tensor) -> Tensor:
        """The runs' `(..., n, n)` covariance, noise included."""
        matrix = self._matrix.clone()
        self._add(matrix, self._at(projection))
        return matrix

    def value(self, projection: Tensor) -> Tensor:
        """The log likelihood alone."""
        factor, info = torch.linalg.cholesky_ex(self.covariance(projection))
        whitened = torch.linalg.solve_triangular(factor, self._y.unsqueeze(-1), upper=False)[..., 0]
        value = gaussian_log_density(factor, whitened) + self._log_jacobian
        if (companions := self._likelihood.runs.companions) is not None:
            whitened = torch.linalg.solve_triangular(factor, companions, upper=False)
            value = value + gaussian_log_density(factor.unsqueeze(-3), whitened.mT).sum(-1)
        return value.where((info == 0) & value.isfinite(), -torch.inf)

    def solve(self, projection: Tensor) -> Solved:
        """The values solved against their covariance, and summed over each run's rows, which share its noise."""
        value, weights, inverse = solve(self.covariance(projection), self._y)
        by_run = self._likelihood.observed.by_run
        return Solved(value, by_run(weights, -1), by_run(by_run(inverse, -1), -2))

    def _at(self, projection: Tensor) -> list[Features]:
        inputs = self._inputs._replace(projected=self._rows @ projection.unsqueeze(-3))
        return self._features(inputs, self._likelihood.terms_of_projection)

    def _features(self, inputs: Inputs, terms: Sequence[Term]) -> list[Features]:
        model, observed, weights = self._likelihood.model, self._likelihood.observed, self._weights
        if weights is None:
            weights = model.link.weights(self._values, observed.levels, inputs.projected)
        return observed.aligned(model.features(self._values, inputs, weights, terms))

    def _add(self, matrix: Tensor, terms: list[Features]) -> list[_Seeds]:
        return [self._likelihood._add(matrix, self._values, each) for each in terms]


def density_and_g(matrix: Tensor, y: Tensor, companions: Tensor | None) -> tuple[Tensor, Tensor, Tensor]:
    """The log density, K^-1 y, and G, which takes the matrix's place."""
    value, weights, inverse = solve(matrix, y)
    if companions is None:
        return value, weights, inverse.neg_().addcmul_(weights.unsqueeze(-1), weights.unsqueeze(-2))
    others, count = inverse @ companions, companions.shape[-1]
    determinant = value + (weights * y).sum(-1) / 2  # with the constant, it is the same for every companion
    value = value + count * determinant - (others * companions).sum((-2, -1)) / 2
    both = torch.cat([weights.unsqueeze(-1), others], -1)
    return value, weights, inverse.mul_(-1 - count).add_(both @ both.mT)


class _Seeded(torch.autograd.Function):
    """A scalar that has given gradients in some tensors. It spares the slow checks that `grad_outputs` get."""

    @staticmethod
    def forward(ctx: Any, seeds: Sequence[Tensor], *tensors: Tensor) -> Tensor:
        ctx.seeds = [seed.sum_to_size(at.shape) for seed, at in zip(seeds, tensors, strict=True)]
        return tensors[0].new_zeros(())

    @staticmethod
    def backward(ctx: Any, _: Tensor) -> tuple[Tensor | None, ...]:
        return None, *ctx.seeds


def finite_gradients(value: Tensor, seeds: list[Seed], leaves: Sequence[Tensor]) -> list[Tensor]:
    """The value and its gradient in each leaf. A chain where any of them is not finite gets -inf and zeros."""
    outputs, cotangents = zip(*(each for each in seeds if each[0].requires_grad), strict=True)
    with torch.enable_grad():
        gradients = torch.autograd.grad(_Seeded.apply(cotangents, *outputs), leaves, materialize_grads=True)
    flat = [gradient.reshape(*value.shape, -1) for gradient in gradients]
    sound = sum((each.sum(-1) for each in flat), value).isfinite()
    cleaned = (each.where(sound.unsqueeze(-1), 0.0).view_as(leaf) for each, leaf in zip(flat, leaves, strict=True))
    return [value.where(sound, -torch.inf), *cleaned]
