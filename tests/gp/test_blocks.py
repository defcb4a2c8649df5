"""Splitting a large table."""

import pytest
import torch

from mfgp_embed.gp.blocks import BLOCK_ROWS, split_into_blocks
from mfgp_embed.gp.runs import Runs


def nested(cheap, expensive):
    x = torch.randn(cheap, 3, generator=torch.Generator().manual_seed(0))
    levels = torch.tensor([0] * cheap + [1] * expensive)
    return Runs(torch.cat([x, x[:expensive]]), torch.arange(cheap + expensive), levels)


def test_nothing_changes_above_800_rows():
    runs = nested(800, 100)
    [block] = split_into_blocks(runs)
    assert block is runs


def test_blocks_hold_every_run_once_and_keep_the_expensive_ones_with_their_pairs():
    blocks = split_into_blocks(nested(2000, 50))
    assert torch.cat([block.y for block in blocks]).sort().values.equal(torch.arange(2050))
    assert all(len(block) <= BLOCK_ROWS and block.levels.diff().ge(0).all() for block in blocks)
    assert {*range(50), *range(2000, 2050)} <= set(blocks[0].y.tolist())


@pytest.mark.parametrize("counts", [(960, 320), (2000, 300), (1500, 700, 30), (100, 1200)])
def test_the_first_block_has_every_level_of_a_design_that_is_not_nested(counts):
    levels = torch.arange(len(counts)).repeat_interleave(torch.tensor(counts))
    x = torch.randn(len(levels), 3, generator=torch.Generator().manual_seed(0))
    blocks = split_into_blocks(Runs(x, torch.arange(len(levels)), levels))
    assert min(blocks[0].counts(len(counts))) >= 30
    assert torch.cat([block.y for block in blocks]).sort().values.equal(torch.arange(len(levels)))
