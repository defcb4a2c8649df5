"""The Gibbs move of the outliers' switches, against an enumeration of all their settings."""

import itertools
from dataclasses import replace

import pytest
import torch
from scipy import special, stats

from mfgp_embed.gp import blocks
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.outlier_block import OutlierBlock
from mfgp_embed.inference.mcmc.state import Phase
from mfgp_embed.inference.posterior import Posterior
from tests.model.cases import make_case

CHAINS, RUNS = 4000, 4
SETTINGS = torch.tensor(list(itertools.product([0.0, 1.0], repeat=RUNS)), dtype=torch.float64)


def enumerated(case):
    """The vectors of all settings of the switches, and their posterior probabilities."""
    vectors, (a, b), count = case.vector.repeat(len(SETTINGS), 1), case.model.noise.rate_prior, SETTINGS.sum(1).numpy()
    case.model.layout.unpack(vectors)["outlier"].copy_(SETTINGS)
    parts = blocks.split_into_blocks(case.runs)
    values = [sum(replace(case, vector=own, runs=part).textbook_log_likelihood() for part in parts) for own in vectors]
    return vectors, (torch.stack(values) + torch.tensor(special.betaln(a + count, b + RUNS - count))).softmax(0)


@pytest.mark.parametrize("split", [False, True], ids=["one block", "two blocks"])
@pytest.mark.parametrize("moves", [1, 8], ids=["stays at the posterior", "reaches it from no outliers"])
def test_the_switches_follow_their_exact_posterior(split, moves, monkeypatch):
    if split:
        monkeypatch.setattr(blocks, "EXACT_ROWS", 2)
        monkeypatch.setattr(blocks, "BLOCK_ROWS", 2)
    case = make_case(counts=(3, 1), input_dim=2, dim=1, outliers=True, residual=False)
    case.runs.y[:] = case.runs.y.new_tensor([4.0, -3.0, 0.5, -2.0])
    (vectors, exact), generator = enumerated(case), torch.Generator().manual_seed(0)
    assert (CHAINS * exact).min() > 5  # as the chi-squared test needs
    first = torch.multinomial(exact, CHAINS, True, generator=generator) * (moves == 1)
    sampler = Sampler(Posterior(case.problem), 1)
    block, start = (
        OutlierBlock(sampler.target),
        sampler.initial_state(vectors[first], case.projection.repeat(CHAINS, 1, 1)),
    )
    state, where = start, case.problem.positions("outlier")[0]
    for _ in range(moves):
        state = block.step(generator, state, Phase(0, 0))[0]
    found = (state.position.hyperparameters[:, None, where] == SETTINGS).all(-1).sum(0)
    assert stats.chisquare(found, CHAINS * exact).pvalue > 1e-3
    assert (state.position.hyperparameters != start.position.hyperparameters).any(1).double().mean() > 0.3
    assert state.position.hyperparameters.index_fill(1, where, 0).equal(
        start.position.hyperparameters.index_fill(1, where, 0)
    )
