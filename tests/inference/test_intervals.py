"""Intervals from a few draws hold a further draw 95% of the time."""

import numpy as np
import pytest

from mfgp_embed.inference.intervals import ENDS, central_interval, chain_interval

TRIALS = 20_000  # so a share near 0.95 has a standard error of 0.0015


def held(ends, truth):
    return np.mean((ends[0] <= truth) & (truth <= ends[1]))


@pytest.mark.parametrize("count", [8, 16, 200])
def test_independent_draws(count):
    truth, *draws = np.random.default_rng(0).normal(size=(count + 1, TRIALS))
    assert held(central_interval(np.array(draws)), truth) == pytest.approx(0.95, abs=0.025)


def test_chains_that_mix_slowly_need_more_than_their_quantiles():
    random = np.random.default_rng(0)
    chains = [random.normal(size=(4, TRIALS))]
    for _ in range(11):
        chains.append(0.9 * chains[-1] + 0.19**0.5 * random.normal(size=(4, TRIALS)))
    chains, truth = np.stack(chains, 1), random.normal(size=TRIALS)
    assert held(np.quantile(np.concatenate(chains), ENDS, axis=0), truth) < 0.85
    assert held(chain_interval(chains), truth) > 0.9


@pytest.mark.parametrize("shape", [(1, 1, 2), (3, 5, 2)])
def test_a_fixed_quantity_has_no_width(shape):
    assert chain_interval(np.full(shape, 1.5)).tolist() == [[1.5, 1.5]] * 2
