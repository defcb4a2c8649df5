"""What the likelihood sees of one quantity's measurements, and the covariance that the model gives it.

A reading is a linear function of one test's columns. Most are single measured values. A long curve is reduced to its
components along the few shapes in which the surrogate or the discrepancy can move it.
"""

import torch
from torch import Tensor

from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.calibration.quantity import Quantity, Sizes
from mfgp_embed.errors import DataError
from mfgp_embed.surrogate.averaged import Points

# A curve has about this many readings in all, since the likelihood costs the cube of their number.
_CURVE_READINGS, _FEWEST_COMPONENTS, _MOST_COMPONENTS = 64, 3, 32
_ENOUGH_REST = 20  # values outside the readings, to show the size of the noise
_LEAST_VARIANCE = 1e-10
_FARTHEST = 1e4  # A placeholder such as 1e30 would leave no digits for the other readings.


class Readings:
    """M readings of a quantity, which are the slice `part` of all the readings, from the `first`.

    :ivar rows: `(M,)` the test of each, and `design_of` its place among the tests' distinct `designs`.
    :ivar weights: `(M, P)`, orthonormal within a test.
    :ivar slopes: `(M, P)` what an error in the user's units adds to each.
    :ivar se: `(N, P)` in the user's units, with those of the other tests standing in for an unknown one.
    :ivar unexplained: the standard deviation that a long curve shows outside its leading shapes, or else 0.
    """

    def __init__(self, quantity: Quantity, tests: Measurements, first: int) -> None:
        y, se = tests.y[:, quantity.columns], tests.se[:, quantity.columns]
        if quantity.output.logged and (y <= 0).any():
            raise DataError(f"The tests of {quantity.output.name!r} must be positive, since the model is of its log.")
        known, standardised = y.isfinite(), quantity.standardised(y).nan_to_num().clamp(-_FARTHEST, _FARTHEST)
        count = min(max(_CURVE_READINGS // int(known.any(1).sum()), _FEWEST_COMPONENTS), _MOST_COMPONENTS)
        by_test = [_components(quantity.shapes, own, count) for own in known]
        self.quantity, self.measured, self.weights = quantity, known.any(0), torch.cat(by_test)
        self.rows = rows = tests.rows.new_tensor([row for row, own in enumerate(by_test) for _ in own])
        self.part, self.values = slice(first, first + len(rows)), (self.weights * standardised[rows]).sum(1)
        self.slopes = self.weights * quantity.transform.log_jacobian(y).exp().where(known, 0)[rows] / quantity.spread
        self.se = se.where(se.isfinite(), se.square().nanmean().sqrt().nan_to_num())
        is_long = known.sum() - len(rows) >= _ENOUGH_REST
        self.unexplained = _unexplained(quantity.shapes, standardised, known) if is_long else 0.0
        self.designs, self.design_of = tests.x[rows].unique(dim=0, return_inverse=True)
        self.squared_distances = quantity.squared_distances(tests.x[rows], self.designs)[:, self.design_of]
        self.shapes, left_out = self.weights @ quantity.shapes.T, self.weights @ quantity.left_out.T
        rest = self.weights * (quantity.left_out_variance - quantity.left_out.square().sum(0)).clamp_min(0)
        self._left_out = (left_out @ left_out.T + rest @ self.weights.T) * (self.design_of[:, None] == self.design_of)

    def surrogate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(T, M)` means and `(T, M, M)` covariances, at the designs with T settings of the unknowns, `x`."""
        points, covariance = self.quantity.at(x), self._left_out
        for (process, modes), own in zip(self.quantity.groups, points, strict=True):
            between, loadings = process.covariance(own, own)[:, self.design_of], self.weights @ modes.T
            covariance = covariance + between[..., self.design_of] * (loadings @ loadings.T)
        coefficients = self.quantity.coefficients(points)[:, self.design_of]
        return (coefficients * (self.weights @ self.quantity.modes.T)).sum(-1), covariance

    def with_surrogate(self, points: list[Points], x: Tensor) -> Tensor:
        """`(T, m P, M)` the covariance of the surrogate's error at some points with that at the same designs."""
        each = zip(self.quantity.groups, points, self.quantity.at(x), strict=True)
        parts = [
            process.covariance(own, other)[..., None, self.design_of] * (modes.T @ (modes @ self.weights.T))
            for (process, modes), own, other in each
        ]
        return torch.stack(parts).sum(0).flatten(1, 2)

    def own_covariance(self, mean: Tensor, sizes: Sizes) -> Tensor:
        """`(T, M, M)` of the discrepancy and the learned noise, where the surrogate has these `(T, M)` means."""
        covariance = self.quantity.discrepancy(sizes, self.shapes @ self.shapes.T, self.squared_distances, mean, mean)
        noise = self.quantity.growth(mean, sizes) * sizes.noise
        covariance.diagonal(dim1=1, dim2=2).add_(noise.square() + _LEAST_VARIANCE)
        return covariance


def _components(shapes: Tensor, known: Tensor, count: int) -> Tensor:
    """`(at most count, P)` orthonormal rows among the known columns: those themselves, or the leading shapes."""
    columns = known.nonzero()[:, 0]
    if len(columns) <= count:
        return torch.nn.functional.one_hot(columns, len(known)).to(shapes)
    axes = torch.linalg.svd(shapes[:, columns], full_matrices=False)[2][:count]
    return shapes.new_zeros(len(axes), len(known)).index_copy(1, columns, axes)


def _unexplained(shapes: Tensor, values: Tensor, known: Tensor) -> float:
    """Half of a test's columns are left to judge by."""
    total, freedom = 0.0, 0
    for own, has in zip(values, known, strict=True):
        axes = _components(shapes, has, max(int(has.sum()) // 2, 1))
        total, freedom = total + float((own - axes @ own @ axes).square().sum()), freedom + int(has.sum()) - len(axes)
    return (total / max(freedom, 1)) ** 0.5
