"""One output or curve of reality, which is the surrogate plus a discrepancy, and the tests' readings of it."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor
from torch.nn.functional import one_hot

from mfgp_embed.calibration.measurements import Measurements
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.errors import DataError
from mfgp_embed.model.transform import Map
from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.expansion import Expansion

_DRAWS, _COSINES = 16, 24
# The discrepancy's variance has these shares: an offset, a smooth function of the known inputs, and a factor on the
# output. The tests cannot tell the parts that mimic an unknown from that unknown, so one amplitude serves all three: a
# misfit that they do see then widens the intervals too.
_OFFSET, _SMOOTH, _FACTOR = 0.5, 0.5, 0.5
# A curve has about this many readings in all, since the likelihood costs the cube of their number.
_CURVE_READINGS, _FEWEST_COMPONENTS, _MOST_COMPONENTS = 64, 3, 32
_LEAST_VARIANCE = 1e-10
_FARTHEST = 1e4  # A placeholder such as 1e30 would leave no digits for the other readings.


class Sizes(NamedTuple):
    """The `(T, 1)` hyperparameters of one quantity."""

    discrepancy: Tensor
    lengthscale: Tensor
    noise: Tensor
    power: Tensor  # of the output's value, by which both the discrepancy and the noise grow, from 0 to 1


class Quantity:
    """An output of P columns, less its centre and over its `spread` in the top level's runs.

    :ivar modes: `(k, P)`. The surrogate is these times its coefficients, plus what a curve's basis leaves out.
    :ivar left_out: `(q, P)` the leading shapes of that part, whose whole variance is `left_out_variance`.
    :ivar shapes: `(r, P)` of the discrepancy along the columns, which have a mean square of 1 together.
    """

    def __init__(self, output: Expansion) -> None:
        fit, curve, one = output.fit, output.curve, output.modes.new_ones(1, 1)
        self.output, self.columns = output, fit.columns[output.name]
        variance = curve.basis.left_out_variance[fit.top] if curve else 0 * one[0]
        self.spread = (output.modes.square().sum(0) + variance).mean().sqrt()
        self.modes, self.left_out_variance = output.modes / self.spread, variance / self.spread**2
        self.left_out = curve.basis.left_out_modes[fit.top] / self.spread if curve else 0 * one
        self.transform, self.shapes = (curve.transform, _shapes(output)) if curve else (Map(0 * one[0], one[0]), one)
        runs = output.groups[0].runs
        self._least = 0.0 if curve else float(runs.y[runs.levels == runs.levels.max()].min())

    @cached_property
    def groups(self) -> list[tuple[AveragedProcess, Tensor]]:
        """Each set of coefficients that share a covariance, as their process and their modes."""
        modes = self.modes.split([each.shape[-1] for each in self.output.weights])
        return [(AveragedProcess(group, _DRAWS), own) for group, own in zip(self.output.groups, modes, strict=True)]

    def at(self, x: Tensor, levels: Tensor | None = None) -> list[Points]:
        """Each group at `(..., m, D)` inputs, by default at the top level."""
        x = self.output.fit.data.with_fillers(x)
        return [process.at(x, self.output.level if levels is None else levels) for process, _ in self.groups]

    def coefficients(self, points: list[Points]) -> Tensor:
        """`(..., m, k)` their means."""
        if self.output.curve is None:
            return points[0].mean.unsqueeze(-1)
        each = zip(self.groups, points, self.output.weights, strict=True)
        return torch.cat([process.means_with(own, weights) for (process, _), own, weights in each], -1)

    def growth(self, mean: Tensor, sizes: Sizes) -> Tensor:
        """The factor on the discrepancy and the noise at `(T, m)` means. Only a positive scalar output has one."""
        if self._least <= 0:
            return torch.ones_like(mean)
        centre = self.output.centre
        return ((centre + self.spread * mean).clamp_min(self._least / 2) / centre) ** sizes.power

    def squared_distances(self, x: Tensor, tests: Tensor) -> Tensor:
        """`(m, n)` in the known inputs, in which the tests have a spread of at most 1. An active input counts more."""
        data, activity = self.output.fit.data, self.output.fit.output(self.output.name, True).subspace.activity.mean(0)
        both, weights = data.with_fillers(torch.cat([tests, x])), (activity + 1 / len(activity)).sqrt()
        columns = list((data.input_scaling(both) * weights).split(1, 1))
        for column, labels in zip(data.labelled, data.categories.values(), strict=True):
            columns[column] = one_hot(both[:, column].long(), len(labels) + 1) * weights[column]
        of_tests, of_x = torch.cat(columns, 1).split([len(tests), len(x)])
        # Tests that are close together say nothing of how fast the discrepancy varies over the runs' whole range.
        spread = of_tests.var(0, correction=0).sum().sqrt().clamp_min(weights.min() / 2)
        return (torch.cdist(of_x, of_tests) / spread).square()

    def discrepancy(self, sizes: Sizes, shapes: Tensor, squared: Tensor, left: Tensor, right: Tensor) -> Tensor:
        """`(T, m, n)` its covariance between values whose surrogate has the `(T, m)` and `(T, n)` means.

        :param shapes: `(m, n)` the inner products of the values' shapes, and `squared` their squared distances.
        """
        a, b = (sizes.discrepancy * self.growth(each, sizes) for each in (left, right))
        smooth = (squared * (-0.5 / sizes.lengthscale**2).unsqueeze(-1)).exp()
        covariance = torch.addcmul(_OFFSET * shapes, _SMOOTH * shapes, smooth) * (a.unsqueeze(2) * b.unsqueeze(1))
        return covariance.addcmul_((_FACTOR * a * left).unsqueeze(2), (b * right).unsqueeze(1))

    def discrepancy_variance(self, sizes: Sizes, mean: Tensor) -> Tensor:
        """`(T, m P)` at these means, point by point."""
        along = self.shapes.square().sum(0).repeat(mean.shape[1] // len(self.columns))
        return (sizes.discrepancy * self.growth(mean, sizes)) ** 2 * ((_OFFSET + _SMOOTH) * along + _FACTOR * mean**2)


class Readings:
    """M linear functions of the tests' values of a quantity. They are the slice `part` of all, from the `first`.

    Most are single values. A long curve is reduced to its components along the discrepancy's leading shapes.

    :ivar rows: `(M,)` the test of each, and `design_of` its place among the tests' distinct `designs`.
    :ivar weights: `(M, P)`, orthonormal within a test.
    :ivar slopes: `(M, P)` what an error in the user's units adds to each.
    :ivar se: `(N, P)` in the user's units, with those of the other tests standing in for an unknown one.
    """

    def __init__(self, quantity: Quantity, tests: Measurements, first: int) -> None:
        y, se = tests.y[:, quantity.columns], tests.se[:, quantity.columns]
        if quantity.output.logged and (y <= 0).any():
            raise DataError(f"The tests of {quantity.output.name!r} must be positive, since the model is of its log.")
        known, standardised = y.isfinite(), (quantity.transform(y) - quantity.output.centre) / quantity.spread
        count = min(max(_CURVE_READINGS // int(known.any(1).sum()), _FEWEST_COMPONENTS), _MOST_COMPONENTS)
        by_test = [_components(quantity.shapes, own, count) for own in known]
        self.quantity, self.measured, self.weights = quantity, known.any(0), torch.cat(by_test)
        self.rows = rows = tests.rows.new_tensor([row for row, own in enumerate(by_test) for _ in own])
        self.part = slice(first, first + len(rows))
        self.values = (self.weights * standardised[rows].nan_to_num().clamp(-_FARTHEST, _FARTHEST)).sum(1)
        self.slopes = self.weights * quantity.transform.log_jacobian(y).exp().where(known, 0)[rows] / quantity.spread
        self.se = se.where(se.isfinite(), se.square().nanmean().sqrt().nan_to_num())
        self.designs, self.design_of = tests.x[rows].unique(dim=0, return_inverse=True)
        self.squared_distances = quantity.squared_distances(tests.x[rows], self.designs)[:, self.design_of]
        self.shapes, left_out = self.weights @ quantity.shapes.T, self.weights @ quantity.left_out.T
        rest = self.weights * (quantity.left_out_variance - quantity.left_out.square().sum(0)).clamp_min(0)
        self._left_out = (left_out @ left_out.T + rest @ self.weights.T) * (self.design_of[:, None] == self.design_of)

    def by_group(self, points: list[Points], others: list[Points]) -> list[tuple[Tensor, Tensor, Tensor]]:
        """Each group's `(T, M, m)` covariance of the readings' designs, at `points`, with m others. Then its `(M, k)`
        loadings on the readings, and its modes."""
        each = zip(self.quantity.groups, points, others, strict=True)
        return [(own.covariance(a, b)[:, self.design_of], self.weights @ modes.T, modes) for (own, modes), a, b in each]

    def surrogate(self, x: Tensor) -> tuple[Tensor, Tensor]:
        """The `(T, M)` means and `(T, M, M)` covariances, at the designs with T settings of the unknowns, `x`."""
        points, covariance = self.quantity.at(x), self._left_out
        for between, loadings, _ in self.by_group(points, points):
            covariance = covariance + between[..., self.design_of] * (loadings @ loadings.T)
        coefficients = self.quantity.coefficients(points)[:, self.design_of]
        return (coefficients * (self.weights @ self.quantity.modes.T)).sum(-1), covariance

    def own_covariance(self, mean: Tensor, sizes: Sizes) -> Tensor:
        """`(T, M, M)` of the discrepancy and the learned noise, where the surrogate has these `(T, M)` means."""
        covariance = self.quantity.discrepancy(sizes, self.shapes @ self.shapes.T, self.squared_distances, mean, mean)
        noise = self.quantity.growth(mean, sizes) * sizes.noise
        covariance.diagonal(dim1=1, dim2=2).add_(noise.square() + _LEAST_VARIANCE)
        return covariance


def _shapes(curve: Expansion) -> Tensor:
    """A curve may err as it varies between runs, in proportion to its mean, or smoothly along its coordinate."""
    count, orders = len(curve.columns), torch.arange(_COSINES).to(curve.centre)[:, None]
    ranks = curve.centre.new_tensor(coordinates(curve.columns) or range(count)).argsort().argsort()
    cosines = (math.pi * orders * ranks / (count - 1)).cos() / (1 + orders) ** 1.5
    parts = [(curve.modes, 0.4), ((curve.centre - curve.centre.mean())[None], 0.1), (cosines, 0.5)]
    return torch.cat([own * (share * count / own.square().sum()).sqrt().nan_to_num(posinf=0) for own, share in parts])


def _components(shapes: Tensor, known: Tensor, count: int) -> Tensor:
    """`(at most count, P)` orthonormal rows among the known columns: those themselves, or the leading shapes."""
    columns = known.nonzero()[:, 0]
    if len(columns) <= count:
        return one_hot(columns, len(known)).to(shapes)
    axes = torch.linalg.svd(shapes[:, columns], full_matrices=False)[2][:count]
    return shapes.new_zeros(len(axes), len(known)).index_copy(1, columns, axes)
