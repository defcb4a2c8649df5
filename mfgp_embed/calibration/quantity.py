"""One output or curve of reality: the surrogate of the simulator, plus a discrepancy."""

import math
from functools import cached_property
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.data.patterns import coordinates
from mfgp_embed.model.transform import Map
from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.expansion import Expansion

_DRAWS, _COSINES = 16, 24
# The discrepancy's variance has these shares: an offset, a smooth function of the known inputs, and a factor on the
# output. The tests cannot tell the parts that mimic an unknown from that unknown, so one amplitude serves all three: a
# misfit that they do see then widens the intervals too.
_OFFSET, _SMOOTH, _FACTOR = 0.5, 0.5, 0.5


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

    def standardised(self, y: Tensor) -> Tensor:
        """`(..., P)` values in the user's units, on this scale."""
        return (self.transform(y) - self.output.centre) / self.spread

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
            columns[column] = torch.nn.functional.one_hot(both[:, column].long(), len(labels) + 1) * weights[column]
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


def _shapes(curve: Expansion) -> Tensor:
    """A curve may err as it varies between runs, in proportion to its mean, or smoothly along its coordinate."""
    count, orders = len(curve.columns), torch.arange(_COSINES).to(curve.centre)[:, None]
    ranks = curve.centre.new_tensor(coordinates(curve.columns) or range(count)).argsort().argsort()
    cosines = (math.pi * orders * ranks / (count - 1)).cos() / (1 + orders) ** 1.5
    parts = [(curve.modes, 0.4), ((curve.centre - curve.centre.mean())[None], 0.1), (cosines, 0.5)]
    return torch.cat([own * (share * count / own.square().sum()).sqrt().nan_to_num(posinf=0) for own, share in parts])
