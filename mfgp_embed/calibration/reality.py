"""Predictions of reality: at each of some posterior draws, the surrogate and the discrepancy, given the tests."""

import torch
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.quantity import Quantity, Sizes, discrepancy_covariance
from mfgp_embed.calibration.readings import Readings
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.runs import evenly_spaced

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
        draws = torch.arange(len(self._u)).split(max(step // max(len(x), len(likelihood.tests.x)), 1))
        found = [
            torch.cat([self._at(quantity, k, own, rows, discrepancy, noise) for rows in x.split(step)], 2)
            for own in draws
        ]
        means, variances = torch.cat(found, 1)
        sds = quantity.spread * variances.clamp_min(0).sqrt()
        return Mixture((quantity.centre + quantity.spread * means).flatten(1), sds.flatten(1), quantity.transform)

    def _at(
        self, quantity: Quantity, k: int | None, draws: Tensor, x: Tensor, discrepancy: bool, noise: bool
    ) -> Tensor:
        """`(2, draws, m, P)` the standardised means and variances."""
        points = quantity.at(self._likelihood.unknowns.inserted(x, self._u[draws]))
        mean = quantity.coefficients(points) @ quantity.modes
        variance = quantity.left_out.square().sum(0) + quantity.left_out_rest
        for (process, part), own in zip(quantity.groups, points, strict=True):
            variance = variance + process.variance(own).unsqueeze(-1) * quantity.modes[part].square().sum(0)
        # An output that no test measured is taken to be as far off as the worst of those that were.
        sizes = Sizes(*(each[draws] for each in (self._sizes[k] if k is not None else self._largest_sizes())))
        growth = quantity.growth(mean.flatten(1), sizes).view_as(mean)
        if noise and k is not None:
            variance = variance + (growth * sizes.noise[:, None, None]).square() + self._stated_variance(k)
        if discrepancy:
            shapes, none = quantity.shapes.square().sum(0), torch.zeros_like(mean)
            variance = variance + discrepancy_covariance(sizes, shapes, none, mean.square()) * growth.square()
        if discrepancy and k is not None:
            readings, part = self._likelihood.readings[k], self._likelihood.parts[k]
            at_tests = quantity.at(self._likelihood.unknowns.inserted(readings.designs, self._u[draws]))
            squared = torch.cdist(quantity.features(x, readings.designs), readings.features).square()
            cross = self._discrepancy_cross(readings, sizes, squared, mean, self._moments[k][0][draws])
            cross = cross.view(*mean.shape, -1) * growth.unsqueeze(-1)
            for (process, modes), own, other in zip(quantity.groups, points, at_tests, strict=True):
                between = process.covariance(own, other)[..., None, readings.design_of]
                cross = cross + between * (quantity.modes[modes].T @ readings.loadings[:, modes].T)
            cross = cross.flatten(1, 2)
            mean = mean + (cross @ self._weights[draws, part, None]).view_as(mean)
            variance = variance - ((cross @ self._precision[draws, part, part]) * cross).sum(-1).view_as(mean)
            variance = variance + _near_outliers(readings, self._likelihood.doubt[part], squared)
        return torch.stack([mean, variance])

    @staticmethod
    def _discrepancy_cross(readings: Readings, sizes: Sizes, squared: Tensor, mean: Tensor, at_tests: Tensor) -> Tensor:
        """`(draws, m P, M)`, with the growth at the readings."""
        quantity = readings.quantity
        shapes = (quantity.shapes.T @ readings.shapes.T).repeat(len(squared), 1)
        squared, products = squared.repeat_interleave(mean.shape[-1], 0), mean.flatten(1)[..., None] * at_tests[:, None]
        return discrepancy_covariance(sizes, shapes, squared, products) * quantity.growth(at_tests, sizes)[:, None]

    def _largest_sizes(self) -> Sizes:
        return Sizes(*(torch.stack(each).amax(0) for each in zip(*self._sizes, strict=True)))

    def _stated_variance(self, k: int) -> Tensor:
        part = self._likelihood.parts[k]
        return self._likelihood.stated.diagonal()[part].mean()


def _near_outliers(readings: Readings, doubt: Tensor, squared: Tensor) -> Tensor:
    """`(m, 1)` variances. A test that was set aside may show something real, as far as the nearest trusted one."""
    aside = doubt > 0
    reach = torch.cdist(readings.features[aside], readings.features[~aside]).amin(1).square()
    shares = (-3 * squared[:, aside] / reach).exp().where(reach > 1e-9, 0.0)
    return shares @ doubt[aside, None] / readings.weights.shape[1]
