"""The Gaussian process given its runs, at one draw or a batch of draws of the hyperparameters and the projection."""

import copy
from collections.abc import Callable
from functools import cached_property

import torch
from torch import Tensor

from mfgp_embed.gp.exact_runs import ExactRuns, Roughness
from mfgp_embed.gp.linear_algebra import gaussian_log_density, stable_cholesky
from mfgp_embed.gp.mixture import LEAST_SD, moments
from mfgp_embed.gp.observations import Observations
from mfgp_embed.gp.runs import Runs
from mfgp_embed.model.model import Features, Model
from mfgp_embed.model.terms.term import Term
from mfgp_embed.model.transform import select_levels

# Entries of a covariance matrix that are computed at a time, so that the temporaries stay in the processor's cache.
_CHUNK_ENTRIES = 2**16
_FEWEST_CHUNK_ROWS = 32
_BATCH_ENTRIES = 2**18


def chunk_rows(columns: int) -> int:
    """How many rows of a covariance matrix to compute at a time."""
    return max(_FEWEST_CHUNK_ROWS, _CHUNK_ENTRIES // max(columns, 1))


def draws_at_a_time(runs: Runs) -> int:
    """How many draws to take as one batch. On a CPU, a large batch only spills out of the cache."""
    entries = _BATCH_ENTRIES if runs.x.device.type == "cpu" else 100 * _BATCH_ENTRIES
    return max(entries // max(runs.size * max(runs.size, 4 * runs.x.shape[1]), 1), 1)


class Predictive:
    """The posterior process. Inputs are raw, `(..., m, D)`, and `levels` is an index or `(..., m)` of them.

    The leading axes of the inputs are broadcast against those of the draws, and all is differentiable in the inputs.
    `median`, `expected` and `log_likelihood` answer in the user's units, and the rest on the process's own scale.

    :param weights: K^-1 y, if it is at hand; the mean then needs no factorisation.
    :ivar transform: the output's, from the user's units to that scale.
    :ivar noise: `(..., L)` the learned variances of the runs about the smooth terms.
    :ivar observed: the n rows of the covariance, which outnumber the runs if those have gradients.
    """

    def __init__(
        self, model: Model, runs: Runs, vector: Tensor, projection: Tensor, weights: Tensor | None = None
    ) -> None:
        self.model, self.runs, self.projection = model, runs, projection
        self.values = model.layout.values(vector)
        self.transform, self.noise = model.output(self.values), model.noise.by_level(self.values)
        self.observed = Observations(model, runs)
        self._exact = None if runs.exact is None else ExactRuns(model, runs, self.values)
        self._keeps: Callable[[Term], bool] = lambda term: True
        self._whole: Predictive | None = None  # if this is a part of another's function
        if weights is not None:
            self.weights = weights

    @cached_property
    def _of_runs(self) -> list[Features]:
        observed = self.observed
        terms = self.model.embed(self.values, self.projection, observed.x, observed.levels, observed.below)
        terms = [each.folded() for each in observed.aligned(terms)]
        return terms + ([] if self._exact is None else [self._exact.of_runs.rows(observed.owners)])

    @cached_property
    def factor(self) -> Tensor:
        """The Cholesky factor of the runs' covariance."""
        if self._whole is not None:
            return self._whole.factor
        matrix = self.observed.noise_matrix(self.observed.noise(self.values))
        step, terms = 2 * chunk_rows(matrix.shape[-1]), self._of_runs[: len(self.model.terms)]  # the noise has the rest
        for start in range(0, matrix.shape[-1], step):
            rows = slice(start, start + step)
            some = [each.rows(rows) for each in terms]
            matrix[..., rows, :] += self.model.covariance(self.values, some, terms, firsts=self.observed.firsts)
        return stable_cholesky(matrix)

    @cached_property
    def _whitened_values(self) -> Tensor:
        y = self.transform.at(self.observed.levels)(self.observed.y)
        return torch.linalg.solve_triangular(self.factor, y.unsqueeze(-1), upper=False)

    @cached_property
    def weights(self) -> Tensor:
        """`(..., n)` K^-1 y."""
        return torch.linalg.solve_triangular(self.factor.mT, self._whitened_values, upper=True)[..., 0]

    def log_likelihood(self) -> Tensor:
        """`(...)` the log density of the runs, in the user's units."""
        log_jacobian = self.transform.at(self.observed.levels).log_jacobian(self.observed.y).sum(-1)
        return gaussian_log_density(self.factor, self._whitened_values[..., 0]) + log_jacobian

    def embed(self, x: Tensor, levels: int | Tensor, below: Tensor | None = None) -> list[Features]:
        """The terms at some points. :param below: in place of what the runs' guide says of the levels below."""
        if below is None and self.runs.guide is not None:
            below = self.runs.guide(x)
        if not isinstance(levels, Tensor):
            levels = torch.full(x.shape[-2:-1], levels, device=x.device)
        terms = self.model.embed(self.values, self.projection, x, levels, below)
        if self._exact is not None and self._keeps(Roughness()):
            terms.append(self._exact.at(x, levels))
        return [each for each in terms if self._keeps(each.term)]

    def between(self, a: list[Features], b: list[Features], diag: bool = False) -> Tensor:
        """The covariance of embedded points, before any run is seen."""
        return self.model.covariance(self.values, a, b, diag)

    def with_runs(self, points: list[Features]) -> Tensor:
        """`(..., m, n)` prior covariance of embedded points with the runs."""
        return self.model.covariance(self.values, points, self._of_runs, firsts=self.observed.firsts)

    def whiten(self, cross: Tensor) -> Tensor:
        """`cross` times L^-T: the inner products of its rows are the covariance that the runs explain."""
        # Rows that share a factor are solved together, since broadcasting would copy the factor for each.
        rows = cross.flatten(0, -2) if self.factor.ndim == 2 else cross
        return torch.linalg.solve_triangular(self.factor, rows.mT, upper=False).mT.reshape(cross.shape)

    def mean_from(self, cross: Tensor) -> Tensor:
        """`(..., m)` means of the points that have this covariance with the runs."""
        return (cross @ self.weights.unsqueeze(-1))[..., 0]

    def mean(self, x: Tensor, levels: int | Tensor, below: Tensor | None = None) -> Tensor:
        """`(..., m)`."""
        return self.mean_from(self.with_runs(self.embed(x, levels, below)))

    def cross_and_variance(self, x: Tensor, levels: int | Tensor) -> tuple[Tensor, Tensor]:
        """The points' `(..., m, n)` prior covariance with the runs, and their `(..., m)` posterior variances."""
        points = self.embed(x, levels)
        cross = self.with_runs(points)
        return cross, (self.between(points, points, diag=True) - self.whiten(cross).square().sum(-1)).clamp_min(0)

    def marginal(self, x: Tensor, levels: int | Tensor, noise: bool = False) -> tuple[Tensor, Tensor]:
        """The `(..., m)` means and variances of the function, or with `noise` of new runs."""
        cross, variance = self.cross_and_variance(x, levels)
        mean = self.mean_from(cross)
        return mean, variance + self.run_noise(mean, levels) if noise else variance

    def run_noise(self, mean: Tensor, levels: int | Tensor, se: Tensor | None = None) -> Tensor:
        """The noise variances of new runs that have these `(..., m)` means, to be broadcast against those.

        :param se: their raw standard errors. Where these are NaN or not given, those of the level's runs stand in.
        """

        def of_levels(by_level: Tensor) -> Tensor:
            return by_level[..., levels, None] if isinstance(levels, int) else select_levels(by_level, levels)

        learned = of_levels(self.noise if self._exact is None else self.noise * (1 - self._exact.levels))
        if se is None and self.runs.se is None:
            return learned
        typical, transform = of_levels(self._typical_se), self.transform.at(levels)
        se = typical if se is None else se.where(se.isfinite(), typical)
        return learned + transform.spread(transform.inverse(mean), se).square()

    @cached_property
    def _typical_se(self) -> Tensor:
        return self.runs.typical_se(self.model.num_levels)

    def joint(self, x: Tensor, levels: int | Tensor, noise: Tensor | float = 0.0) -> tuple[Tensor, Tensor]:
        """The `(..., m)` mean, and the Cholesky factor of the `(..., m, m)` covariance with `noise` on its diagonal."""
        points = self.embed(x, levels)
        cross, prior = self.with_runs(points), self.between(points, points)
        whitened = self.whiten(cross)
        covariance = prior - whitened @ whitened.mT
        covariance.diagonal(dim1=-2, dim2=-1).add_(noise)
        return self.mean_from(cross), stable_cholesky(covariance, prior.diagonal(dim1=-2, dim2=-1))

    def median(self, x: Tensor, level: int) -> Tensor:
        """`(..., m)` in the user's units. It needs no factorisation."""
        return self.transform.at(level).inverse(self.mean(x, level))

    def expected(self, x: Tensor, level: int) -> Tensor:
        """`(..., m)` means in the user's units."""
        if self.transform.is_affine:
            return self.median(x, level)
        mean, variance = self.marginal(x, level)
        return moments(self.transform.at(level), mean, variance.clamp_min(LEAST_SD**2).sqrt())[0]

    def only(self, keeps: Callable[[Term], bool]) -> "Predictive":
        """The same posterior, for the part of the function that is made of these terms."""
        other = copy.copy(self)
        other._whole, other.weights = self._whole or self, self.weights
        other._keeps, other._of_runs = keeps, [each for each in self._of_runs if keeps(each.term)]
        return other

    def smooth(self) -> "Predictive":
        """The same posterior for the function without its white terms, which have no slope and belong to no input."""
        return self if all(each.term.is_smooth for each in self._of_runs) else self.only(lambda term: term.is_smooth)
