"""Splitting a large table into blocks whose likelihoods multiply to an approximation of the whole one."""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.gp.runs import Runs

EXACT_ROWS = 1000
"""Up to this many rows the likelihood is exact."""

BLOCK_ROWS = 320
"""The size that blocks aim for: a gradient's cost per row grows as the square of it."""

# Of the room left in a block, a level takes at most this share, so that the levels below it are there too.
_LEVEL_SHARE = 2 / 3
# With their slopes, the runs of a block may take this many rows, or this many times their number.
_SLOPED_ROWS, _SLOPED_FACTOR = 250, 1.7


def designs_by_level(runs: Runs, generator: torch.Generator) -> list[tuple[Tensor, Tensor]]:
    """The rows whose inputs reach each level and no higher, from the top down, with their designs' numbers.

    A design is all the runs at the same inputs. The designs come in random order, and each one's rows together.
    That order does not depend on the runs of cheaper levels.
    """
    points, point_of_row = runs.x.unique(dim=0, return_inverse=True)
    top_level = runs.levels.new_zeros(len(points)).scatter_reduce(0, point_of_row, runs.levels, "amax")[point_of_row]
    groups = []
    for level in top_level.unique().flip(0):
        rows = (top_level == level).nonzero()[:, 0]
        designs, design = point_of_row[rows].unique(return_inverse=True)
        rank, order = torch.randperm(len(designs), generator=generator, device=rows.device)[design].sort(stable=True)
        groups.append((rows[order], rank))
    return groups


def with_fewer_slopes(runs: Runs) -> Runs:
    """The runs with as many of their slopes as a sampler can afford. Those along the leading directions are the
    likeliest to stay, and each run keeps different ones, so that all directions are seen."""
    room = max(_SLOPED_ROWS, int(_SLOPED_FACTOR * len(runs))) - len(runs)
    if runs.changes is None or runs.size - len(runs) <= room:
        return runs
    changes, generator = runs.changes, torch.Generator(runs.x.device).manual_seed(0)
    ranks = torch.arange(1, changes.shape[1] + 1, device=changes.device)
    waits = (torch.empty_like(changes).exponential_(generator=generator) * ranks).where(changes.isfinite(), math.inf)
    return replace(runs, changes=changes.where(waits <= waits.flatten().kthvalue(room).values, math.nan))


def split_into_blocks(runs: Runs) -> list[Runs]:
    """The runs as one block if they are few, or else as blocks that are treated as independent.

    The expensive runs fill the first blocks, so that a correction is seen by many of them at once, but always beside
    cheaper ones, since rho can be estimated only from blocks that contain two levels. Runs at the same inputs are
    queued together.
    """
    if len(runs) <= EXACT_ROWS:
        return [with_fewer_slopes(runs)]
    queues = [rows for rows, _ in designs_by_level(runs, torch.Generator(runs.x.device).manual_seed(0))]
    blocks = []
    for block in runs.levels.tensor_split(math.ceil(len(runs) / BLOCK_ROWS)):
        room, taken = len(block), []
        for k, queue in enumerate(queues):
            cheaper = sum(map(len, queues[k + 1 :]))
            count = min(len(queue), max(int(_LEVEL_SHARE * room), room - cheaper))
            taken.append(queue[:count])
            queues[k], room = queue[count:], room - count
        blocks.append(with_fewer_slopes(runs[torch.cat(taken).sort().values]))
    return blocks
