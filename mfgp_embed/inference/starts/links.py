"""A first guess at the links. A chain is slow to trade one cheap level for another, or to change rho's sign."""

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.inference.starts.directions import kernel_ridge

_MOST_ROWS = 500
# The guess is drawn towards a rho of 1 and no other link, by normal priors with these standard deviations.
_RHO_SD, _SKIP_SD = 1.0, 0.3


def guess_links(runs: Runs, count: int) -> Tensor:
    """`(L, L)` the weight of each level on each one below, by regression on predictions of those at its runs.

    :param runs: on the process's scale, with their inputs times the relevance.
    """
    links = torch.diag(runs.x.new_ones(count - 1), -1)
    levels = [runs[runs.levels == level] for level in range(count)]
    levels = [own[evenly_spaced(len(own), _MOST_ROWS, runs.x.device)] for own in levels]
    for level, own in enumerate(levels):
        if not level or min(map(len, levels[: level + 1])) < level + 3:
            continue
        below = torch.stack([kernel_ridge(lower.x, lower.y - lower.y.mean(), own.x)[0] for lower in levels[:level]], 1)
        below, y, prior = below - below.mean(0), own.y - own.y.mean(), links[level, :level].clone()
        precision, variance = (_SKIP_SD + (_RHO_SD - _SKIP_SD) * prior) ** -2, y.square().mean()
        for _ in range(3):  # the residuals' variance and the weights depend on each other
            matrix = below.mT @ below + (precision * variance.clamp_min(1e-6)).diag()
            links[level, :level] = prior + torch.linalg.solve(matrix, below.mT @ (y - below @ prior))
            variance = (y - below @ links[level, :level]).square().sum() / (len(y) - level - 1)
    return links
