"""What the likelihood sees of one quantity's measurements, and the covariance that the model gives it.

A reading is a linear function of one test's columns. Most are single measured values. A long curve is reduced to its
components along the few shapes in which the surrogate or the discrepancy can move it.
"""

from collections.abc import Sequence

import torch
from torch import Tensor

from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.calibration.quantity import Quantity, Sizes
from mfgp_embed.errors import DataError
from mfgp_embed.surrogate.averaged import Points

# A curve has about this many readings in all, since the likelihood costs the cube of their number.
_CURVE_READINGS, _FEWEST_COMPONENTS, _MOST_COMPONENTS = 64, 3, 32
# The median and the log standard deviation of each prior, for an output whose runs have a spread of 1.
DISCREPANCY, _LENGTHSCALE, _NOISE = (0.025, 1.3), (2.5, 0.6), (0.03, 1.5)
# Stated errors leave a smaller noise to be learned. Where many columns lie outside the readings, they show its size.
_BESIDE_STATED, _FROM_REST, _ENOUGH_REST = 0.2, 0.4, 20
_LEAST_VARIANCE = 1e-10
_FARTHEST = 1e4  # A placeholder such as 1e30 would leave no digits for the other readings.
_POINTS_AT_A_TIME = 512


class Readings:
    """M readings of a quantity.

    :ivar rows: `(M,)` the test of each.
    :ivar weights: `(M, P)`, orthonormal within a test.
    :ivar values: `(M,)`.
    :ivar slopes: `(M, P)` what an error in the user's units adds to each.
    :ivar designs: the tests' distinct inputs, and `design_of` each reading's.
    :ivar se: `(N, P)` in the user's units, with those of the other tests standing in for an unknown one.
    """

    def __init__(self, quantity: Quantity, tests: Measurements, has_discrepancy: bool) -> None:
        self.quantity, self._has_discrepancy, y = quantity, has_discrepancy, tests.y[:, quantity.columns]
        if not quantity.transform.is_affine and (y <= 0).any():
            raise DataError(f"The model takes the logarithm of {quantity.name!r}, so its tests must be positive.")
        known, standardised = y.isfinite(), quantity.standardised(y).nan_to_num().clamp(-_FARTHEST, _FARTHEST)
        count = min(max(_CURVE_READINGS // int(known.any(1).sum()), _FEWEST_COMPONENTS), _MOST_COMPONENTS)
        by_test = [_components(quantity.shapes, own, count) for own in known]
        self.weights = torch.cat(by_test)
        self.rows = tests.rows.new_tensor([row for row, own in enumerate(by_test) for _ in own])
        self.values = (self.weights * standardised[self.rows]).sum(1)
        self.slopes = (
            self.weights * quantity.transform.log_jacobian(y).exp().where(known, 0)[self.rows] / quantity.spread
        )
        se = tests.se[:, quantity.columns]
        self.se = se.where(se.isfinite(), se.square().nanmean().sqrt().nan_to_num())
        self.designs, self.design_of = tests.x[self.rows].unique(dim=0, return_inverse=True)
        self.loadings, self.shapes = self.weights @ quantity.modes.T, self.weights @ quantity.shapes.T
        self.features = quantity.features(self.designs, self.designs)[self.design_of]
        self._squared_distances = torch.cdist(self.features, self.features).square()
        shapes, rest = self.weights @ quantity.left_out.T, self.weights * quantity.left_out_rest
        self._left_out = (shapes @ shapes.T + rest @ self.weights.T) * (self.design_of[:, None] == self.design_of)
        self._noise_prior = _NOISE
        if se.isfinite().any() or tests.covariance is not None:
            self._noise_prior = _BESIDE_STATED * float(stated_covariance([self], tests).diagonal().median().sqrt()), 1.2
        elif known.sum() - len(self.rows) >= _ENOUGH_REST:
            self._noise_prior = _unexplained(quantity.shapes, standardised, known) or _NOISE[0], _FROM_REST

    def sizes(self, coordinates: Tensor) -> Sizes:
        """The hyperparameters at `(..., 4)` coordinates, which are standard normal under the prior."""
        priors = DISCREPANCY, _LENGTHSCALE, self._noise_prior
        amplitude, lengthscale, noise = (m * (sd * coordinates[..., k]).exp() for k, (m, sd) in enumerate(priors))
        return Sizes(amplitude * self._has_discrepancy, lengthscale, noise, torch.special.ndtr(coordinates[..., 3]))

    def surrogate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(T, M)` means and `(T, M, M)` covariances, at `(T, n, D)` designs with T settings of the unknowns."""
        pieces = (self.moments(self.quantity.at(own)) for own in x.split(max(_POINTS_AT_A_TIME // x.shape[1], 1)))
        means, covariances = zip(*pieces, strict=True)
        return torch.cat(means), torch.cat(covariances)

    def moments(self, points: list[Points]) -> tuple[Tensor, Tensor]:
        """The same, from the designs as the quantity has prepared them."""
        covariance, rows = self._left_out, self.design_of
        for (process, part), own in zip(self.quantity.groups, points, strict=True):
            between = process.covariance(own, own)[..., rows[:, None], rows]
            covariance = covariance + between * (self.loadings[:, part] @ self.loadings[:, part].T)
        return (self.quantity.coefficients(points)[..., rows, :] * self.loadings).sum(-1), covariance

    def own_covariance(self, mean: Tensor, sizes: Sizes) -> Tensor:
        """`(T, M, M)` of the discrepancy and the learned noise, where the surrogate has these `(T, M)` means."""
        covariance = self.quantity.discrepancy(sizes, self.shapes @ self.shapes.T, self._squared_distances, mean, mean)
        noise = self.quantity.growth(mean, sizes) * sizes.noise.unsqueeze(-1)
        covariance.diagonal(dim1=1, dim2=2).add_(noise.square() + _LEAST_VARIANCE)
        return covariance


def stated_covariance(readings: Sequence[Readings], tests: Measurements) -> Tensor:
    """Among all these readings, from the standard errors and the covariance that the user gave."""
    rows, scaled = torch.cat([each.rows for each in readings]), [each.slopes * each.se[each.rows] for each in readings]
    same_test = rows[:, None] == rows
    stated = torch.block_diag(*(own @ own.T for own in scaled)) * same_test
    if tests.covariance is None:
        return stated
    slopes = torch.cat([_in_all_columns(each, tests) for each in readings])[:, tests.measured]
    if tests.covariance.ndim == 2:
        return stated + (slopes @ tests.covariance @ slopes.T) * same_test
    slopes = (torch.nn.functional.one_hot(rows, len(tests.x)).unsqueeze(-1) * slopes.unsqueeze(1)).flatten(1)
    return stated + slopes @ tests.covariance.flatten(2).flatten(0, 1) @ slopes.T


def _in_all_columns(readings: Readings, tests: Measurements) -> Tensor:
    columns = readings.rows.new_tensor(readings.quantity.columns)
    return tests.y.new_zeros(len(readings.rows), tests.y.shape[1]).index_copy(1, columns, readings.slopes)


def _components(shapes: Tensor, known: Tensor, count: int) -> Tensor:
    """`(at most count, P)` orthonormal rows among the known columns: those themselves, or the leading shapes."""
    columns = known.nonzero()[:, 0]
    if len(columns) <= count:
        return torch.nn.functional.one_hot(columns, len(known)).to(shapes)
    axes = torch.linalg.svd(shapes[:, columns], full_matrices=False)[2][:count]
    return shapes.new_zeros(len(axes), len(known)).index_copy(1, columns, axes)


def _unexplained(shapes: Tensor, values: Tensor, known: Tensor) -> float:
    """The standard deviation that is left outside the leading shapes, with half of a test's columns to judge by."""
    total, freedom = 0.0, 0
    for own, has in zip(values, known, strict=True):
        axes = _components(shapes, has, min(max(int(has.sum()) // 2, 1), len(shapes)))
        total, freedom = total + float((own - axes @ own @ axes).square().sum()), freedom + int(has.sum()) - len(axes)
    return (total / max(freedom, 1)) ** 0.5
