"""One output or curve of reality: the surrogate of the simulator, a discrepancy, and noise.

Values are standardised by the top level's runs. A scalar output is a curve of one column, whose one mode is 1.
"""

import math
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.data.patterns import coordinates
from mfgp_embed.model.transform import Map
from mfgp_embed.surrogate.averaged import AveragedProcess, Points
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit

_DRAWS = 16
_COSINES = 24
# The discrepancy's variance has these shares: an offset, a smooth function of the known inputs, and a factor on the
# output. The tests cannot tell the parts that mimic an unknown from that unknown, so one amplitude serves all three: a
# misfit that they do see then widens the intervals too.
_OFFSET, _SMOOTH, _FACTOR = 0.5, 0.5, 0.5


class Sizes(NamedTuple):
    """The `(...)` hyperparameters of one quantity.

    :param power: of the output's value, by which both the discrepancy and the noise grow, from 0 to 1.
    """

    discrepancy: Tensor
    lengthscale: Tensor
    noise: Tensor
    power: Tensor


class Quantity:
    """An output of P columns. The surrogate is `modes` times k coefficients, plus what the basis leaves out.

    :ivar columns: its columns of y.
    :ivar transform: from the user's units to the scale on which `centre` and `spread` standardise.
    :ivar groups: each set of coefficients that share a covariance, as their process and their slice of the modes.
    :ivar left_out: `(q, P)` shapes of the left-out part, and `left_out_rest` its `(P,)` further variance.
    :ivar shapes: `(r, P)` of the discrepancy along the columns, which have a mean square of 1 together.
    """

    def __init__(self, fit: Fit, name: str) -> None:
        self.name, self.columns, self._fit, top = name, fit.columns[name], fit, fit.top
        fitted, one = fit.by_name[name], fit.data.x.new_ones(1, 1)
        self._weights: list[Tensor | None] = [None]
        self._least_size = None
        if isinstance(fitted, FittedCurve):
            basis, outputs, self._weights = fitted.basis, fitted.groups, list(fitted.group_weights)
            variance = basis.modes[top].square().sum(0) + basis.left_out_variance[top]
            self.transform, self.centre, self.spread = fitted.transform, basis.centre[top], variance.mean().sqrt()
            self.modes, self.left_out = basis.modes[top] / self.spread, basis.left_out_modes[top] / self.spread
            rest = basis.left_out_variance[top] / self.spread**2 - self.left_out.square().sum(0)
            self.left_out_rest, self.shapes = rest.clamp_min(0), _shapes(fitted.columns, self.centre, self.modes)
        else:
            outputs, (centre, scale) = [fitted], fitted.scaling
            self.transform, self.centre, self.spread = Map(0 * one[0], one[0]), centre[top, None], scale[top]
            self.modes, self.shapes, self.left_out, self.left_out_rest = one, one, 0 * one, 0 * one[0]
            if (least := fitted.runs.y[fitted.runs.levels == fitted.runs.levels.max()].min()) > 0:
                self._least_size = least / self.centre / 2
        counts = [1 if each is None else each.shape[-1] for each in self._weights]
        parts = [slice(sum(counts[:k]), sum(counts[: k + 1])) for k in range(len(counts))]
        self.groups = [(AveragedProcess(each, _DRAWS), part) for each, part in zip(outputs, parts, strict=True)]
        self._activity = fit.output(name, or_curve=True).subspace.activity.mean(0)

    def standardised(self, y: Tensor) -> Tensor:
        """`(..., P)` values in the user's units, on this scale."""
        return (self.transform(y) - self.centre) / self.spread

    def at(self, x: Tensor, levels: int | Tensor | None = None) -> list[Points]:
        """Each group at `(..., m, D)` inputs, by default at the top level."""
        x, levels = self._fit.data.with_fillers(x), self._fit.top if levels is None else levels
        return [process.at(x, levels) for process, _ in self.groups]

    def coefficients(self, points: list[Points]) -> Tensor:
        """`(..., m, k)` their means."""
        each = zip(self.groups, points, self._weights, strict=True)
        return torch.cat([p.mean[..., None] if w is None else g.means_with(p, w) for (g, _), p, w in each], -1)

    def growth(self, mean: Tensor, sizes: Sizes) -> Tensor:
        """The factor on the discrepancy and the noise at `(..., m)` means. Only a positive scalar output has one."""
        if self._least_size is None:
            return torch.ones_like(mean)
        return (1 + mean * self.spread / self.centre).clamp_min(self._least_size) ** sizes.power.unsqueeze(-1)

    def features(self, x: Tensor, tests: Tensor) -> Tensor:
        """`(m, F)` known inputs, in which the tests have a spread of at most 1. An active input counts for more."""
        data, both = self._fit.data, torch.cat([tests, x])
        both = data.with_fillers(both)
        weights = (self._activity + 1 / len(self._activity)).sqrt()
        columns = list((data.input_scaling(both) * weights).unsqueeze(-1).unbind(-2))
        for column, labels in zip(data.labelled, data.categories.values(), strict=True):
            columns[column] = torch.nn.functional.one_hot(both[:, column].long(), len(labels) + 1) * weights[column]
        features = torch.cat(columns, 1)
        # Tests that are close together say nothing of how fast the discrepancy varies over the runs' whole range.
        spread = features[: len(tests)].var(0, correction=0).sum().sqrt().clamp_min(weights.min() / 2)
        return features[len(tests) :] / spread

    def discrepancy(
        self, sizes: Sizes, shapes: Tensor, squared_distances: Tensor, left: Tensor, right: Tensor
    ) -> Tensor:
        """`(T, m, n)` its covariance between values whose surrogate has the means `left`, `(T, m)`, and `right`.

        :param shapes: `(m, n)` the inner products of the values' shapes.
        """
        a, b = (sizes.discrepancy.unsqueeze(-1) * self.growth(each, sizes) for each in (left, right))
        smooth = (squared_distances * (-0.5 / sizes.lengthscale**2)[:, None, None]).exp()
        covariance = torch.addcmul(_OFFSET * shapes, _SMOOTH * shapes, smooth) * (a.unsqueeze(2) * b.unsqueeze(1))
        return covariance.addcmul_((_FACTOR * a * left).unsqueeze(2), (b * right).unsqueeze(1))

    def discrepancy_variance(self, sizes: Sizes, mean: Tensor) -> Tensor:
        """`(T, m, P)` at these means."""
        size = sizes.discrepancy[:, None, None] * self.growth(mean.flatten(1), sizes).view_as(mean)
        return size.square() * ((_OFFSET + _SMOOTH) * self.shapes.square().sum(0) + _FACTOR * mean.square())


def _shapes(columns: list[str], centre: Tensor, modes: Tensor) -> Tensor:
    """A curve may err as it varies between runs, in proportion to its mean, or smoothly along its coordinate."""
    along = centre.new_tensor(coordinates(columns) or list(range(len(columns))))
    orders = torch.arange(_COSINES).to(centre)[:, None]
    cosines = (math.pi * orders * along.argsort().argsort() / (len(along) - 1)).cos() / (1 + orders) ** 1.5
    parts = [(modes, 0.4), ((centre - centre.mean())[None], 0.1), (cosines, 0.5)]
    return torch.cat(
        [own * (share * len(along) / own.square().sum()).sqrt().nan_to_num(posinf=0) for own, share in parts]
    )
