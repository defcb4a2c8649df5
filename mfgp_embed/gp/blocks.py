"""Splitting a large table into blocks whose likelihoods multiply to an approximation of the whole one."""

import math

import torch

from mfgp_embed.gp.runs import Runs

EXACT_ROWS = 1000
"""Up to this many rows the likelihood is exact."""

BLOCK_ROWS = 320
"""The size that blocks aim for: a gradient's cost per row grows as the square of it."""


def split_into_blocks(runs: Runs) -> list[Runs]:
    """The runs as one block if they are few, or else as blocks that are treated as independent.

    Runs at the same inputs share a block, so that a nested design keeps the pairs that tell rho. The expensive runs
    are packed into the first blocks, so that a correction is seen by as many of them at once as possible.
    """
    if len(runs) <= EXACT_ROWS:
        return [runs]
    points, point_of_row = runs.x.unique(dim=0, return_inverse=True)
    top_level = runs.levels.new_zeros(len(points)).scatter_reduce(0, point_of_row, runs.levels, "amax")
    # A fixed shuffle, since `unique` sorts by the first input and each block should cover the whole range of it.
    generator = torch.Generator(runs.x.device).manual_seed(0)
    shuffle = torch.randperm(len(points), generator=generator, device=runs.x.device)
    rank = shuffle - len(points) * top_level
    order = rank[point_of_row].argsort(stable=True)
    return [runs[rows.sort().values] for rows in order.tensor_split(math.ceil(len(runs) / BLOCK_ROWS))]
