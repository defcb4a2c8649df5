"""Splitting a large table into blocks whose likelihoods multiply to an approximation of the whole one."""

import math

import torch

from mfgp_embed.gp.runs import Runs

EXACT_ROWS = 1000
"""Up to this many rows the likelihood is exact."""

BLOCK_ROWS = 320
"""The size that blocks aim for: a gradient's cost per row grows as the square of it."""

# Of the room left in a block, a level takes at most this share, so that the levels below it are there too.
_LEVEL_SHARE = 2 / 3


def split_into_blocks(runs: Runs) -> list[Runs]:
    """The runs as one block if they are few, or else as blocks that are treated as independent.

    The expensive runs fill the first blocks, so that a correction is seen by many of them at once, but always beside
    cheaper ones, without which nothing would tell rho. Runs at the same inputs are queued together.
    """
    if len(runs) <= EXACT_ROWS:
        return [runs]
    points, point_of_row = runs.x.unique(dim=0, return_inverse=True)
    top_level = runs.levels.new_zeros(len(points)).scatter_reduce(0, point_of_row, runs.levels, "amax")
    # A fixed shuffle, since `unique` sorts by the first input and each block should cover the whole range of it.
    generator = torch.Generator(runs.x.device).manual_seed(0)
    order = torch.randperm(len(points), generator=generator, device=runs.x.device)[point_of_row].argsort(stable=True)
    queues = [order[top_level[point_of_row[order]] == level] for level in top_level.unique().flip(0)]
    blocks = []
    for block in order.tensor_split(math.ceil(len(runs) / BLOCK_ROWS)):
        room, taken = len(block), []
        for k, queue in enumerate(queues):
            cheaper = sum(map(len, queues[k + 1 :]))
            count = min(len(queue), max(int(_LEVEL_SHARE * room), room - cheaper))
            taken.append(queue[:count])
            queues[k], room = queue[count:], room - count
        blocks.append(runs[torch.cat(taken).sort().values])
    return blocks
