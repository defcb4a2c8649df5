"""A first guess at the relevance. Among hundreds of inputs, a chain is slow to find the few that matter."""

import math

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs

_FEWEST_RUNS = 20
# Chance alone would pass a penalty of 2 about once. A chain drops a false input far sooner than it finds a true one.
_PENALTY = 1.3


def guess_log_relevance(all_runs: list[Runs]) -> Tensor:
    """`(D,)` from runs on the process's scale. The more runs there are for each input, the nearer it is to uniform."""
    levels = [runs[runs.levels == level] for runs in all_runs for level in runs.levels.unique()]
    # Levels that rise together show weak inputs better when they are pooled.
    levels += [runs for runs in all_runs if runs.levels[0] != runs.levels[-1]]
    inputs, most = all_runs[0].x.shape[1], max(map(len, levels))
    explained = torch.zeros_like(all_runs[0].x[0])
    for own in levels:
        if len(own) >= _FEWEST_RUNS:
            explained += len(own) * _forward_selection(own.x, own.y)
    if not explained.any():
        return explained
    weight = inputs / (inputs + most / 2)
    logs = (1 - weight + weight * inputs * explained / explained.sum()).log() / 2
    return logs - logs.mean()


def _forward_selection(x: Tensor, y: Tensor) -> Tensor:
    """The share of the variance that each input explains, as lines and parabolas are added for as long as each gains
    nearly as much as the best of so many would by chance."""
    basis = torch.cat([x, (x - x.mean(0)).square()], 1)
    basis, residual, shares = basis - basis.mean(0), y - y.mean(), torch.zeros_like(x[0])
    total, least = residual.square().sum(), 1e-6 * basis.square().sum(0) + 1e-300
    for taken in range(len(y) // 4):
        norms = basis.square().sum(0)
        gain, best = ((residual @ basis).square() / norms.maximum(least)).max(0)
        if (
            not gain * (len(y) - taken)
            > _PENALTY * math.log(len(norms)) * (residual.square().sum() - gain) + 1e-9 * total
        ):
            break
        shares[best % x.shape[1]] += gain / total
        unit = basis[:, best] / norms[best].sqrt()
        residual, basis = residual - unit * unit.dot(residual), basis - torch.outer(unit, unit @ basis)
    return shares
