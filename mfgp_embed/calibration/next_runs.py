"""The simulator runs that would most narrow a calibration.

At a draw of the posterior, the tests tell the unknowns J' C^-1 J, where J has the readings' slopes and C is their
covariance. A run takes some of the surrogate's uncertainty out of C. The runs are chosen in turn, for the gain in the
log determinant of the unknowns' precision over some draws, per unit of cost. Candidates are the tests at further draws.
"""

import numpy as np
import torch
from torch import Tensor

from mfgp_embed.calibration.likelihood import Likelihood
from mfgp_embed.calibration.reality import thinned

_DRAWS, _POINTS, _CANDIDATES = 16, 256, 128
_STEP = 0.01  # of the differences, in the prior's standard normal space
_LEAST_NOISE = 1e-8


def choose_runs(
    likelihood: Likelihood, draws: Tensor, count: int, costs: dict[int, float], rng: np.random.Generator
) -> tuple[Tensor, list[int], float]:
    """The runs' `(count, D)` inputs and their levels, and the share of the unknowns' spread that they should leave.

    :param costs: of a run at each level that may be chosen.
    """
    unknowns, designs, size = likelihood.unknowns, likelihood.tests.x.unique(dim=0), max(_CANDIDATES, 2 * count)
    points = thinned(draws, min(max(_POINTS // len(designs), 2), _DRAWS))
    pool = designs[torch.arange(size) % len(designs)]
    pool[:, unknowns.columns] = unknowns.values(draws[rng.integers(len(draws), size=size)])
    pool, levels = pool.repeat(len(costs), 1), likelihood.rows.new_tensor(list(costs)).repeat_interleave(size)
    steps = _STEP * torch.eye(len(unknowns.names), points.shape[1]).to(points)
    means = torch.stack([likelihood.surrogate(each)[0] for each in (points, *(points + steps[:, None]))], -1)
    slopes, covariance = (means[..., 1:] - means[..., :1]) / _STEP, torch.linalg.inv(likelihood.solved(points)[1])
    groups = []  # of coefficients, each with the `(K + T M, K)` covariance of K candidates and the readings with those
    for readings in likelihood.readings.values():
        quantity, runs = readings.quantity, readings.quantity.at(pool, levels)
        between = readings.by_group(quantity.at(unknowns.inserted(readings.designs, points)), runs)
        for (process, _), own, (cross, loadings, _) in zip(quantity.groups, runs, between, strict=True):
            joint = torch.cat([process.covariance(own, own) + (own.noise + _LEAST_NOISE).diag(), cross.flatten(0, 1)])
            informs = torch.isin(levels, process.output.runs.levels)  # a cheap model may lack the output
            groups.append((readings.part, loadings @ loadings.T, joint * informs))

    def after(k: int) -> Tensor:
        left = covariance.clone()
        for part, products, joint in groups:
            cross = joint[len(pool) :, k].view(len(points), -1, 1)
            left[:, part, part] -= cross * cross.mT * products / joint[k, k].clamp_min(_LEAST_NOISE)
        return left

    def information(covariance: Tensor) -> Tensor:
        return (slopes.mT @ torch.linalg.solve(covariance, slopes) + torch.eye(len(steps)).to(steps)).logdet().mean()

    prices = pool.new_tensor(list(costs.values())).repeat_interleave(size)
    picks, first = list[int](), information(covariance)
    for _ in range(count):
        gains = torch.stack([information(after(k)) for k in range(len(pool))]) - information(covariance)
        picks.append(best := int((gains.nan_to_num() / prices).index_fill(0, levels.new_tensor(picks), -1).argmax()))
        covariance = after(best)
        for _, _, joint in groups:
            joint -= joint[:, best].outer(joint[best]) / joint[best, best].clamp_min(_LEAST_NOISE)
    return pool[picks], levels[picks].tolist(), float(((first - information(covariance)) / (2 * len(steps))).exp())
