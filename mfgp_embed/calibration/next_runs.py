"""The simulator runs that would most narrow a calibration.

At a draw of the posterior, the tests tell the unknowns J' C^-1 J, where J has the readings' slopes and C is their
covariance. A run takes some of the surrogate's uncertainty out of C. The runs are chosen in turn, for the gain in the
log determinant of the unknowns' precision over some draws, per unit of cost. Candidates are the tests at further draws.
"""

import torch
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.readings import Readings
from mfgp_embed.gp.runs import evenly_spaced

_DRAWS, _POINTS, _CANDIDATES = 16, 256, 128
_STEP = 0.01  # of the differences, in the prior's standard normal space
_LEAST_NOISE = 1e-8


class _Group:
    """Some coefficients that share a covariance: at the tests under each draw, and at the candidates."""

    def __init__(self, readings: Readings, index: int, tests: Tensor, pool: Tensor, levels: Tensor) -> None:
        process, part = readings.quantity.groups[index]
        candidates, loadings = process.at(pool, levels), readings.loadings[:, part]
        informs = torch.isin(levels, process.output.runs.levels)  # a cheap model may lack the output
        at_tests = process.at(tests, len(process.noise) - 1)
        self._cross = process.covariance(at_tests, candidates)[:, readings.design_of] * informs
        self._among = process.covariance(candidates, candidates) * (informs[:, None] & informs)
        self._among += (candidates.noise + _LEAST_NOISE).diag()
        self._products = loadings @ loadings.T

    def removed(self, k: int) -> Tensor:
        """`(draws, M, M)` what a run at this candidate would take from the readings' covariance."""
        cross = self._cross[..., k, None]
        return cross * cross.mT * self._products / self._among[k, k].clamp_min(_LEAST_NOISE)

    def add(self, k: int) -> None:
        """Take the run as made."""
        weights = self._among[k] / self._among[k, k].clamp_min(_LEAST_NOISE)
        self._cross = self._cross - self._cross[..., k, None] * weights
        self._among = self._among - self._among[:, k, None] * weights


@torch.no_grad()
def choose_runs(
    likelihood: Likelihood, draws: Tensor, count: int, costs: dict[int, float], generator: torch.Generator
) -> tuple[Tensor, list[int], float]:
    """The runs' `(count, D)` inputs and their levels, and the share of the unknowns' spread that they should leave.

    :param costs: of a run at each level that may be chosen.
    """
    draws, unknowns, designs = draws.flatten(0, 1), likelihood.unknowns, likelihood.tests.x.unique(dim=0)
    points = draws[evenly_spaced(len(draws), min(max(_POINTS // len(designs), 2), _DRAWS), draws.device)]
    u, size, filled = likelihood.unknown(points), max(_CANDIDATES, 2 * count), likelihood.fit.data.with_fillers
    pool = designs[torch.arange(size) % len(designs)]
    others = draws[torch.randint(len(draws), [size], generator=generator, device=draws.device)]
    pool[:, unknowns.columns] = unknowns.values(likelihood.unknown(others))
    pool, levels = filled(pool).repeat(len(costs), 1), likelihood.rows.new_tensor(list(costs)).repeat_interleave(size)
    groups = [
        (part, _Group(readings, index, filled(unknowns.inserted(readings.designs, u)), pool, levels))
        for readings, part in zip(likelihood.readings, likelihood.parts, strict=True)
        for index in range(len(readings.quantity.groups))
    ]
    covariance, slopes = _linearised(likelihood, points)

    def after(k: int) -> Tensor:
        left = covariance.clone()
        for part, group in groups:
            left[:, part, part] -= group.removed(k)
        return left

    prices, picks = pool.new_tensor(list(costs.values())).repeat_interleave(size), list[int]()
    first = last = _information(covariance, slopes)
    for _ in range(count):
        scores = torch.stack([_information(after(k), slopes) for k in range(len(pool))])
        gains = ((scores - last).nan_to_num() / prices).index_fill(0, levels.new_tensor(picks), -torch.inf)
        picks.append(best := int(gains.argmax()))
        covariance, last = after(best), scores[best]
        for _, group in groups:
            group.add(best)
    return pool[picks], levels[picks].tolist(), float(((first - last) / (2 * u.shape[1])).exp())


def _linearised(likelihood: Likelihood, points: Tensor) -> tuple[Tensor, Tensor]:
    """C, `(draws, M, M)`, and J, `(draws, M, d)`."""
    u = likelihood.unknown(points)
    shifted = (u.unsqueeze(1) + _STEP * torch.eye(u.shape[1]).to(u)).flatten(0, 1)
    moments = likelihood.surrogate(u)
    means, moved = (torch.cat([mean for mean, _ in each], -1) for each in (moments, likelihood.surrogate(shifted)))
    slopes = (moved.unflatten(0, u.shape) - means.unsqueeze(1)).mT / _STEP
    return torch.linalg.inv(likelihood.solved(points, moments)[0]), slopes


def _information(covariance: Tensor, slopes: Tensor) -> Tensor:
    precision = slopes.mT @ torch.linalg.solve(covariance, slopes) + torch.eye(slopes.shape[-1]).to(slopes)
    return precision.slogdet()[1].mean()
