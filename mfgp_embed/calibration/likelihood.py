"""Kennedy and O'Hagan's likelihood: a reading is the simulator at the true unknowns, plus a discrepancy, plus noise."""

import math
from collections.abc import Iterator

import torch
from torch import Tensor

from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.calibration.quantity import Quantity, Sizes
from mfgp_embed.calibration.readings import Readings
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.gp.linear_algebra import gaussian_log_density, stable_cholesky
from mfgp_embed.surrogate.expansion import expansions
from mfgp_embed.surrogate.fit import Fit

Moments = tuple[Tensor, Tensor]
"""The surrogate's `(T, M)` means of the readings, and its covariances at the mask `Likelihood.same_quantity`."""

# The median and the log standard deviation of each prior, for an output whose runs have a spread of 1.
DISCREPANCY, _LENGTHSCALE, _NOISE = (0.025, 1.3), (2.5, 0.6), (0.03, 1.5)
# The noise's prior where errors are stated, relative to those, and its log sd where a long curve shows its size.
_BESIDE_STATED, _FROM_CURVE = (0.2, 1.2), 0.4
_POINTS_AT_A_TIME = 512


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
        self._noise_priors = {name: self._noise_prior(name) for name in self.readings}

    def stated_variance(self, name: str) -> Tensor:
        """That of a typical reading of a quantity."""
        return self.stated.diagonal()[self.readings[name].part].median()

    def sizes(self, points: Tensor, name: str) -> Sizes:
        """A quantity's at T points. One that no test measured is taken to be as far off as the worst that was."""
        if name not in self.readings:
            return Sizes(*torch.stack([torch.stack(self.sizes(points, own)) for own in self.readings]).amax(0))
        *scores, power = points[:, self.blocks[name], None].unbind(1)
        priors = zip((DISCREPANCY, _LENGTHSCALE, self._noise_priors[name]), scores, strict=True)
        amplitude, lengthscale, noise = (median * (sd * score).exp() for (median, sd), score in priors)
        return Sizes(amplitude * self.has_discrepancy, lengthscale, noise, torch.special.ndtr(power))

    def surrogate(self, points: Tensor) -> Moments:
        """At the unknowns of T points."""
        means, covariances = [], []
        for some in points.split(max(_POINTS_AT_A_TIME // len(self.tests.x), 1)):
            each = [own.surrogate(self.unknowns.inserted(own.designs, some)) for own in self.readings.values()]
            means.append(torch.cat([mean for mean, _ in each], 1))
            covariances.append(torch.cat([covariance.flatten(1) for _, covariance in each], 1))
        return torch.cat(means), torch.cat(covariances)

    def log_density(self, points: Tensor, moments: Moments) -> Tensor:
        """`(T,)` at T points, where the surrogate has these moments. A failure gives minus infinity."""
        total, residuals = points.new_zeros(len(points)), (self.values - moments[0]).unsqueeze(-1)
        for part, covariance in self._covariances(points, moments):
            factor, failed = torch.linalg.cholesky_ex(covariance)
            whitened = torch.linalg.solve_triangular(factor, residuals[:, part], upper=False)[..., 0]
            total = total + gaussian_log_density(factor, whitened).where(failed == 0, -math.inf)
        return total.where(total.isfinite(), -math.inf)

    def solved(self, points: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
        """The `(T, M, M)` precision of all the readings, and its `(T, M)` product with their residuals."""
        precision = points.new_zeros(len(points), *self.stated.shape)
        for part, covariance in self._covariances(points, moments):
            precision[:, part, part] = torch.cholesky_inverse(stable_cholesky(covariance))
        return precision, (precision @ (self.values - moments[0]).unsqueeze(-1))[..., 0]

    def _covariances(self, points: Tensor, moments: Moments) -> Iterator[tuple[slice, Tensor]]:
        """Of each independent part of the readings. Only the errors that the user states can link quantities."""
        fixed, blocks = self.stated + self.doubt.diag(), []
        of_surrogate = moments[1].split([len(own.rows) ** 2 for own in self.readings.values()], 1)
        for (name, own), entries in zip(self.readings.items(), of_surrogate, strict=True):
            covariance = own.own_covariance(moments[0][:, own.part], self.sizes(points, name))
            blocks.append(covariance.add_(entries.view_as(covariance)).flatten(1))
            if not self._linked:
                yield own.part, covariance.add_(fixed[own.part, own.part])
        if self._linked:
            empty = points.new_zeros(len(points), *fixed.shape)
            yield slice(None), fixed + empty.masked_scatter(self.same_quantity, torch.cat(blocks, 1))

    def _stated(self) -> Tensor:
        each, given, same_test = self.readings.values(), self.tests.covariance, self.rows[:, None] == self.rows
        errors = torch.block_diag(*(own.slopes * own.se[own.rows] for own in each))
        if given is None:
            return errors @ errors.T * same_test
        slopes = torch.block_diag(*(own.slopes[:, own.measured] for own in each))
        if len(given) == slopes.shape[1]:
            return (errors @ errors.T + slopes @ given @ slopes.T) * same_test
        slopes = (torch.nn.functional.one_hot(self.rows).unsqueeze(-1) * slopes.unsqueeze(1)).flatten(1)
        return errors @ errors.T * same_test + slopes @ given @ slopes.T

    def _noise_prior(self, name: str) -> tuple[float, float]:
        if stated := float(self.stated_variance(name).sqrt()):
            return _BESIDE_STATED[0] * stated, _BESIDE_STATED[1]
        return (seen, _FROM_CURVE) if (seen := self.readings[name].unexplained) else _NOISE
