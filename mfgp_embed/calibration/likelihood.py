"""Kennedy and O'Hagan's likelihood: a reading is the simulator at the true unknowns, plus a discrepancy, plus noise."""

import math

import torch
from torch import Tensor
from torch.nn.functional import embedding_bag, one_hot, pad

from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.calibration.quantity import Quantity, Readings, Sizes
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.gp.linear_algebra import gaussian_log_density, stable_cholesky
from mfgp_embed.surrogate.expansion import expansions
from mfgp_embed.surrogate.fit import Fit

# The median and the log standard deviation of each prior, for an output whose runs have a spread of 1.
DISCREPANCY, _LENGTHSCALE, _NOISE = (0.025, 1.3), (2.5, 0.6), (0.03, 1.5)
_BESIDE_STATED = 0.2, 1.2  # the noise's prior where errors are stated, relative to those
_POINTS_AT_A_TIME, _CACHED_ENTRIES = 512, 2**18
_RIDGE, _NEAREST = 1e-9, 3


class Likelihood:
    """A point has the unknowns' coordinates, and then those of each measured quantity's `Sizes`, at its slice in
    `blocks`. All are standard normal under the prior.

    :ivar rows: `(M,)` each reading's test, and `values` its value.
    :ivar stated: `(M, M)` the covariance of the errors that the user gave.
    :ivar doubt: `(M,)` further variances, which set aside a test that contradicts the others.
    """

    def __init__(self, fit: Fit, unknowns: Unknowns, tests: Measurements, has_discrepancy: bool) -> None:
        self.fit, self.unknowns, self.tests, self.has_discrepancy = fit, unknowns, tests, has_discrepancy
        self.quantities = {output.name: Quantity(output) for output in expansions(fit, fit.top)}
        self.readings, self.blocks, self.dimension = dict[str, Readings](), dict[str, slice](), len(unknowns.names)
        for name, quantity in self.quantities.items():
            if tests.y[:, quantity.columns].isfinite().any():
                self.readings[name] = Readings(quantity, tests, sum(len(own.rows) for own in self.readings.values()))
                self.blocks[name] = slice(self.dimension, self.dimension + len(Sizes._fields))
                self.dimension += len(Sizes._fields)
        each = self.readings.values()
        self.rows, self.values = torch.cat([own.rows for own in each]), torch.cat([own.values for own in each])
        self.same_quantity = torch.block_diag(*(own.rows.new_ones(2 * [len(own.rows)]) for own in each)).bool()
        self.stated, self.doubt = self._stated(), torch.zeros_like(self.values)
        self._linked = bool(self.stated[~self.same_quantity].any())

    def stated_variance(self, name: str) -> float:
        """That of a typical reading of a quantity."""
        return float(self.stated.diagonal()[self.readings[name].part].median())

    def sizes(self, points: Tensor, name: str) -> Sizes:
        """A quantity's at T points. One that no test measured is taken to be as far off as the worst that was."""
        if name not in self.readings:
            return Sizes(*torch.stack([torch.stack(self.sizes(points, own)) for own in self.readings]).amax(0))
        *scores, power = points[:, self.blocks[name], None].unbind(1)
        stated = _BESIDE_STATED[0] * math.sqrt(self.stated_variance(name)), _BESIDE_STATED[1]
        priors = zip((DISCREPANCY, _LENGTHSCALE, stated if stated[0] else _NOISE), scores, strict=True)
        amplitude, lengthscale, noise = (median * (sd * score).exp() for (median, sd), score in priors)
        return Sizes(amplitude * self.has_discrepancy, lengthscale, noise, torch.special.ndtr(power))

    def surrogate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """At the unknowns of T points, its `(T, M)` means, and its covariances at the mask `same_quantity`."""
        means, covariances = [], []
        for some in points.split(max(_POINTS_AT_A_TIME // len(self.tests.x), 1)):
            each = [own.surrogate(self.unknowns.inserted(own.designs, some)) for own in self.readings.values()]
            means.append(torch.cat([mean for mean, _ in each], 1))
            covariances.append(torch.cat([covariance.flatten(1) for _, covariance in each], 1))
        return torch.cat(means), torch.cat(covariances)

    def log_density(self, points: Tensor) -> Tensor:
        """`(T,)` at T points, of which as many are taken at a time as stay in the cache. A failure gives -inf."""
        totals = []
        for some in points.split(max(_CACHED_ENTRIES // int(self.same_quantity.sum()), 1)):
            (residuals, parts), total = self._independent_parts(some), some.new_zeros(len(some))
            for part, covariance in parts:
                factor, failed = torch.linalg.cholesky_ex(covariance)
                whitened = torch.linalg.solve_triangular(factor, residuals[:, part, None], upper=False)[..., 0]
                total = total + gaussian_log_density(factor, whitened).where(failed == 0, -math.inf)
            totals.append(total.where(total.isfinite(), -math.inf))
        return torch.cat(totals)

    def solved(self, points: Tensor) -> tuple[Tensor, Tensor, Tensor]:
        """The readings' `(T, M)` residuals about the surrogate, their `(T, M, M)` precision, and the product."""
        residuals, parts = self._independent_parts(points)
        precision = points.new_zeros(len(points), *self.stated.shape)
        for part, covariance in parts:
            precision[:, part, part] = torch.cholesky_inverse(stable_cholesky(covariance))
        return residuals, precision, (precision @ residuals.unsqueeze(-1))[..., 0]

    def _independent_parts(self, points: Tensor) -> tuple[Tensor, list[tuple[slice, Tensor]]]:
        """The residuals, and each part's slice and covariance. Only the errors that the user states link quantities."""
        (means, entries), fixed, parts = self.surrogate(points), self.stated + self.doubt.diag(), []
        of_surrogate = entries.split([len(own.rows) ** 2 for own in self.readings.values()], 1)
        for (name, own), added in zip(self.readings.items(), of_surrogate, strict=True):
            covariance = own.own_covariance(means[:, own.part], self.sizes(points, name))
            parts.append((own.part, covariance.add_(added.view_as(covariance)).add_(fixed[own.part, own.part])))
        if self._linked:
            blocks = torch.cat([covariance.flatten(1) for _, covariance in parts], 1)
            parts = [(slice(None), fixed.expand(len(points), -1, -1).masked_scatter(self.same_quantity, blocks))]
        return self.values - means, parts

    def _stated(self) -> Tensor:
        each, given, same_test = self.readings.values(), self.tests.covariance, self.rows[:, None] == self.rows
        errors = torch.block_diag(*(own.slopes * own.se[own.rows] for own in each))
        if given is None:
            return errors @ errors.T * same_test
        slopes = torch.block_diag(*(own.slopes[:, own.measured] for own in each))
        if len(given) == slopes.shape[1]:
            return (errors @ errors.T + slopes @ given @ slopes.T) * same_test
        slopes = (one_hot(self.rows).unsqueeze(-1) * slopes.unsqueeze(1)).flatten(1)
        return errors @ errors.T * same_test + slopes @ given @ slopes.T


class InterpolatedLikelihood(Likelihood):
    """A sampler asks for the surrogate some hundred thousand times. Here it is computed at a few hundred nodes, which
    are added where the sampler goes. A cubic spline gives the means, and its error counts as uncertainty.

    :ivar means: the exact ones at all nodes so far, as are the `covariances`.
    """

    def __init__(self, fit: Fit, unknowns: Unknowns, tests: Measurements, has_discrepancy: bool, first: Tensor) -> None:
        super().__init__(fit, unknowns, tests, has_discrepancy)
        self._nodes, (self.means, self.covariances) = unknowns.position(first), super().surrogate(first)
        self._error, self._weights = torch.zeros_like(self.covariances[0]), _spline(self._nodes, self.means)

    def add_nodes(self, points: Tensor) -> None:
        """The spline's error is measured there first."""
        means, covariances = super().surrogate(points)
        errors = means - self.surrogate(points)[0]
        self._nodes = torch.cat([self._nodes, self.unknowns.position(points)])
        self.means, self.covariances = torch.cat([self.means, means]), torch.cat([self.covariances, covariances])
        self._error = (errors.T @ errors / len(points))[self.same_quantity]
        self._weights = _spline(self._nodes, self.means)

    def surrogate(self, points: Tensor) -> tuple[Tensor, Tensor]:
        """A covariance is a weighted mean over the nearest nodes, and has no gradient."""
        distances = torch.cdist(position := self.unknowns.position(points), self._nodes)
        # Each weight falls to zero as its node stops being among the nearest, so the covariance is continuous.
        nearest, index = distances.detach().topk(_NEAREST + 1, largest=False)
        weights = (nearest[:, -1:] / nearest[:, :-1].clamp_min(1e-12) - 1).square() + 1e-12
        weights = weights / weights.sum(1, keepdim=True)
        covariances = embedding_bag(index[:, :-1], self.covariances, mode="sum", per_sample_weights=weights)
        return torch.cat([distances**3, _trend(position)], 1) @ self._weights, covariances.add_(self._error)


def _spline(nodes: Tensor, values: Tensor) -> Tensor:
    """The weights of the cubed distances from the nodes, and then of the trend."""
    trend, kernel = _trend(nodes), (torch.cdist(nodes, nodes) ** 3).fill_diagonal_(_RIDGE)
    matrix = torch.cat([torch.cat([kernel, trend], 1), pad(trend.T, (0, trend.shape[1]))])
    return torch.linalg.solve(matrix, pad(values, (0, 0, 0, trend.shape[1])))


def _trend(position: Tensor) -> Tensor:
    return torch.cat([torch.ones_like(position[:, :1]), position, position.square()], 1)
