"""Predictions of reality: at each of some posterior draws, the surrogate and the discrepancy, given the tests."""

import torch
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.quantity import Quantity, Sizes
from mfgp_embed.calibration.readings import Readings
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.averaged import Points

_DRAWS = 64
_POINTS_AT_A_TIME, _ENTRIES_AT_A_TIME = 512, 2**21


class Reality:
    """The mixture over some of the `(..., dimension)` draws."""

    def __init__(self, likelihood: Likelihood, draws: Tensor) -> None:
        draws = draws.flatten(0, -2)
        self._likelihood, points = likelihood, draws[evenly_spaced(len(draws), _DRAWS, draws.device)]
        self._u, self._sizes = likelihood.unknown(points), likelihood.sizes(points)
        self._moments = likelihood.surrogate(self._u)
        self._precision, self._weights = likelihood.solved(points, self._moments)
        self._measured = {each.quantity.name: k for k, each in enumerate(likelihood.readings)}

    def mixture(self, name: str, x: Tensor, discrepancy: bool, noise: bool) -> Mixture:
        """The distribution of a quantity's m P values at `(m, D)` inputs, point by point."""
        likelihood, k = self._likelihood, self._measured.get(name)
        quantity = Quantity(likelihood.fit, name) if k is None else likelihood.readings[k].quantity
        step = min(max(_ENTRIES_AT_A_TIME // (len(quantity.columns) * len(likelihood.rows)), 1), _POINTS_AT_A_TIME)
        found = []
        for draws in torch.arange(len(self._u)).split(max(step // max(len(x), len(likelihood.tests.x)), 1)):
            found.append(torch.cat([self._at(quantity, draws, rows, discrepancy, noise) for rows in x.split(step)], 2))
        means, variances = torch.cat(found, 1)
        sds = quantity.spread * variances.clamp_min(0).sqrt()
        return Mixture((quantity.centre + quantity.spread * means).flatten(1), sds.flatten(1), quantity.transform)

    def _at(self, quantity: Quantity, draws: Tensor, x: Tensor, discrepancy: bool, noise: bool) -> Tensor:
        """`(2, draws, m, P)` the standardised means and variances."""
        likelihood, k = self._likelihood, self._measured.get(quantity.name)
        points = quantity.at(likelihood.unknowns.inserted(x, self._u[draws]))
        mean = quantity.coefficients(points) @ quantity.modes
        variance = quantity.left_out.square().sum(0) + quantity.left_out_rest
        for (process, part), own in zip(quantity.groups, points, strict=True):
            variance = variance + process.variance(own).unsqueeze(-1) * quantity.modes[part].square().sum(0)
        # An output that no test measured is taken to be as far off as the worst of those that were.
        each = zip(*(self._sizes if k is None else [self._sizes[k]]), strict=True)
        sizes = Sizes(*(torch.stack(own).amax(0)[draws] for own in each))
        if discrepancy:
            variance = variance + quantity.discrepancy_variance(sizes, mean)
        if k is None:
            return torch.stack([mean, variance])
        readings, part = likelihood.readings[k], likelihood.parts[k]
        if noise:
            learned = quantity.growth(mean.flatten(1), sizes) * sizes.noise.unsqueeze(-1)
            variance = variance + learned.square().view_as(mean) + likelihood.stated.diagonal()[part].median()
        if discrepancy:
            squared = torch.cdist(quantity.features(x, readings.designs), readings.features).square()
            shapes = (quantity.shapes.T @ readings.shapes.T).repeat(len(x), 1)
            by_value = squared.repeat_interleave(mean.shape[-1], 0)
            cross = quantity.discrepancy(sizes, shapes, by_value, mean.flatten(1), self._moments[k][0][draws])
            cross += self._surrogate_cross(readings, points, draws)
            mean = mean + (cross @ self._weights[draws, part, None]).view_as(mean)
            variance = variance - ((cross @ self._precision[draws, part, part]) * cross).sum(-1).view_as(mean)
            variance = variance + _near_outliers(readings, likelihood.doubt[part], squared)
        return torch.stack([mean, variance])

    def _surrogate_cross(self, readings: Readings, points: list[Points], draws: Tensor) -> Tensor:
        """`(draws, m P, M)` the covariance of the surrogate's error at the points with that in the readings."""
        quantity, found = readings.quantity, []
        at_tests = quantity.at(self._likelihood.unknowns.inserted(readings.designs, self._u[draws]))
        for (process, part), own, other in zip(quantity.groups, points, at_tests, strict=True):
            between = process.covariance(own, other)[..., None, readings.design_of]
            found.append(between * (quantity.modes[part].T @ readings.loadings[:, part].T))
        return torch.stack(found).sum(0).flatten(1, 2)


def _near_outliers(readings: Readings, doubt: Tensor, squared: Tensor) -> Tensor:
    """`(m, 1)` variances. A test that was set aside may show something real, as far as the nearest trusted one.

    That is taken to be no larger than the spread of the runs.
    """
    aside = doubt > 0
    reach = torch.cdist(readings.features[aside], readings.features[~aside]).amin(1).square()
    shares = (1 - squared[:, aside] / reach).clamp_min(0).where(reach > 1e-9, 0.0)
    return (shares @ doubt[aside, None] / readings.weights.shape[1]).minimum(shares.sum(1, keepdim=True))
