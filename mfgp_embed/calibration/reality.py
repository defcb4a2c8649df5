"""Predictions of reality: at each of some posterior draws, the surrogate and the discrepancy, given the tests."""

import torch
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.gp.runs import evenly_spaced

DRAWS = 64
_POINTS_AT_A_TIME, _ENTRIES_AT_A_TIME = 512, 2**21


def thinned(points: Tensor, most: int) -> Tensor:
    """Some of the points, evenly spaced."""
    return points[evenly_spaced(len(points), most, points.device)]


class Reality:
    """The mixture over some of the `draws`.

    :param discrepancy: with `False`, it is the simulator at their unknowns.
    :param noise: it is that of new tests.
    """

    def __init__(self, likelihood: Likelihood, draws: Tensor, discrepancy: bool, noise: bool) -> None:
        self._likelihood, self._draws = likelihood, thinned(draws, DRAWS)
        self._discrepancy, self._noise = discrepancy, noise
        if discrepancy:
            self._residuals, self._precision, self._weights = likelihood.solved(self._draws)

    def interval(self, name: str, x: Tensor, coverage: float = 0.95) -> Tensor:
        """`(m, P, 4)` a quantity's mean, standard deviation and interval in the user's units, at `(m, D)` inputs."""
        likelihood, quantity, found = self._likelihood, self._likelihood.quantities[name], [x.new_empty(0, 4)]
        size = min(max(_ENTRIES_AT_A_TIME // (len(quantity.columns) * len(likelihood.rows)), 1), _POINTS_AT_A_TIME)
        for rows in x.split(size) if len(x) else ():
            pieces = torch.arange(len(self._draws)).split(max(size // max(len(rows), len(likelihood.tests.x)), 1))
            means, variances = torch.cat([torch.stack(self._moments(name, own, rows)) for own in pieces], 1)
            means = quantity.output.centre.repeat(len(rows)) + quantity.spread * means
            mixture = Mixture(means, quantity.spread * variances.clamp_min(0).sqrt(), quantity.transform)
            ends = mixture.quantiles([(1 - coverage) / 2, (1 + coverage) / 2])
            found.append(torch.column_stack([mixture.mean, mixture.sd, ends]))
        return torch.cat(found).view(len(x), len(quantity.columns), 4)

    def _moments(self, name: str, chosen: Tensor, x: Tensor) -> tuple[Tensor, Tensor]:
        """`(chosen, m P)` the standardised means and variances at some of the draws."""
        likelihood, draws = self._likelihood, self._draws[chosen]
        quantity, readings = likelihood.quantities[name], likelihood.readings.get(name)
        points, sizes = quantity.at(likelihood.unknowns.inserted(x, draws)), likelihood.sizes(draws, name)
        mean, variance = (quantity.coefficients(points) @ quantity.modes).flatten(1), quantity.left_out_variance
        for (process, modes), own in zip(quantity.groups, points, strict=True):
            variance = variance + process.variance(own).unsqueeze(-1) * modes.square().sum(0)
        variance = variance.flatten(1) + self._discrepancy * quantity.discrepancy_variance(sizes, mean)
        if readings and self._noise:
            variance += (quantity.growth(mean, sizes) * sizes.noise).square() + likelihood.stated_variance(name)
        if not readings or not self._discrepancy:
            return mean, variance
        part, shapes = readings.part, (quantity.shapes.T @ readings.shapes.T).repeat(len(x), 1)
        squared = quantity.squared_distances(x, readings.designs)[:, readings.design_of]
        squared = squared.repeat_interleave(len(quantity.columns), 0)
        cross = quantity.discrepancy(sizes, shapes, squared, mean, readings.values - self._residuals[chosen, part])
        at_tests = quantity.at(likelihood.unknowns.inserted(readings.designs, draws))
        for between, loadings, modes in readings.by_group(at_tests, points):
            cross += (between.mT.unsqueeze(2) * (loadings @ modes).T).flatten(1, 2)
        variance -= ((cross @ self._precision[chosen, part, part]) * cross).sum(-1)
        # A test that was set aside may show something real, as far as the nearest trusted one. That is taken to be no
        # larger than the spread of the runs.
        aside = (doubt := likelihood.doubt[part]) > 0
        reach = readings.squared_distances[aside][:, ~aside].amin(1)
        shares = (1 - squared[:, aside] / reach).clamp_min(0).where(reach > 1e-9, 0.0)
        variance += (shares @ doubt[aside] / len(quantity.columns)).minimum(shares.sum(1))
        return mean + (cross @ self._weights[chosen, part, None])[..., 0], variance
