"""Kennedy and O'Hagan's likelihood: a reading is the simulator at the true unknowns, plus a discrepancy, plus noise."""

import math
from collections.abc import Iterator
from itertools import accumulate, pairwise

import torch
from torch import Tensor

from mfgp_embed.calibration.interpolant import Moments
from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.calibration.quantity import Quantity, Sizes
from mfgp_embed.calibration.readings import Readings, stated_covariance
from mfgp_embed.calibration.unknowns import Unknowns
from mfgp_embed.gp.linear_algebra import gaussian_log_density, stable_cholesky
from mfgp_embed.surrogate.fit import Fit


class Likelihood:
    """A point has the unknowns' d coordinates, and then four for each measured quantity. All have normal priors.

    :ivar readings: of each measured quantity, and `parts` their slices of all M readings.
    :ivar blocks: the slices of a point that hold the unknowns, and then each quantity's coordinates.
    :ivar rows: `(M,)` each reading's test.
    :ivar stated: `(M, M)` the covariance of the errors that the user gave.
    :ivar doubt: `(M,)` further variances, which set aside a test that contradicts the others.
    """

    def __init__(self, fit: Fit, unknowns: Unknowns, tests: Measurements, has_discrepancy: bool) -> None:
        self.fit, self.unknowns, self.tests, self.has_discrepancy = fit, unknowns, tests, has_discrepancy
        names = [name for name, columns in fit.columns.items() if tests.measured[columns].any()]
        self.readings = [Readings(Quantity(fit, name), tests, has_discrepancy) for name in names]
        self.parts = [slice(*ends) for ends in pairwise(accumulate((len(r.rows) for r in self.readings), initial=0))]
        self.rows, self.values = (torch.cat([getattr(r, name) for r in self.readings]) for name in ("rows", "values"))
        self.stated, self.doubt = stated_covariance(self.readings, tests), torch.zeros_like(self.values)
        self._linked = any(self.stated[part, part.stop :].any() for part in self.parts)
        self.dimension = len(unknowns.names) + len(Sizes._fields) * len(names)
        self.blocks = [
            slice(*ends) for ends in pairwise([0, *range(len(unknowns.names), self.dimension + 1, len(Sizes._fields))])
        ]

    def unknown(self, points: Tensor) -> Tensor:
        """`(..., d)` the unknowns' coordinates."""
        return points[..., self.blocks[0]]

    def sizes(self, points: Tensor) -> list[Sizes]:
        """Each measured quantity's hyperparameters."""
        return [each.sizes(points[..., own]) for each, own in zip(self.readings, self.blocks[1:], strict=True)]

    @torch.no_grad()
    def surrogate(self, u: Tensor) -> Moments:
        """At the unknowns' `(T, d)` coordinates."""
        return [each.surrogate(self.unknowns.inserted(each.designs, u)) for each in self.readings]

    def log_density(self, points: Tensor, moments: Moments) -> Tensor:
        """`(T,)` at `(T, dimension)` points, where the surrogate has these moments. A failure gives minus infinity."""
        total = points.new_zeros(len(points))
        for residuals, covariance in self._blocks(points, moments):
            factor, failed = torch.linalg.cholesky_ex(covariance)
            whitened = torch.linalg.solve_triangular(factor, residuals.unsqueeze(-1), upper=False)[..., 0]
            total = total + gaussian_log_density(factor, whitened).where(failed == 0, -math.inf)
        return total.where(total.isfinite(), -math.inf)

    def solved(self, points: Tensor, moments: Moments) -> tuple[Tensor, Tensor]:
        """The `(T, M, M)` precision of all the readings, and its `(T, M)` product with their residuals."""
        residuals, covariances = zip(*self._blocks(points, moments), strict=True)
        precision = _diagonal_blocks([torch.cholesky_inverse(stable_cholesky(each)) for each in covariances])
        return precision, (precision @ torch.cat(residuals, -1).unsqueeze(-1))[..., 0]

    def _blocks(self, points: Tensor, moments: Moments) -> Iterator[tuple[Tensor, Tensor]]:
        """The residuals and covariance of each independent set of readings."""
        each = zip(self.readings, moments, self.sizes(points), strict=True)
        covariances = [own.own_covariance(mean, sizes).add_(surrogate) for own, (mean, surrogate), sizes in each]
        residuals, fixed = self.values - torch.cat([mean for mean, _ in moments], -1), self.stated + self.doubt.diag()
        if self._linked:
            yield residuals, _diagonal_blocks(covariances) + fixed
        else:
            yield from (
                (residuals[:, k], own.add_(fixed[k, k])) for k, own in zip(self.parts, covariances, strict=True)
            )


def _diagonal_blocks(blocks: list[Tensor]) -> Tensor:
    ends = list(accumulate((each.shape[-1] for each in blocks), initial=0))
    pads = [(first, ends[-1] - stop) for first, stop in pairwise(ends)]
    return torch.cat([torch.nn.functional.pad(each, pad) for each, pad in zip(blocks, pads, strict=True)], -2)
