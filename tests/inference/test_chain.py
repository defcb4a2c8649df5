"""The whole alternation against its joint distribution with the data (Geweke, 2004)."""

from contextlib import nullcontext

import numpy as np
import pytest
import torch
from mfgp_embed.inference.centring import Centring

from experiments.calibration import MODEL, broken, draw_from_prior, simulate
from mfgp_embed.inference import chain
from mfgp_embed.inference.posterior import Posterior

REPLICATIONS, SWEEPS = 120, 3


@pytest.fixture(scope="module")
def tuning():
    """A state tuned on other data. Any fixed tuning must leave every posterior invariant."""
    generator = torch.Generator().manual_seed(0)
    start = draw_from_prior(generator)
    posterior = Posterior(problem := simulate(*start, generator))
    state = chain.initial_state(problem, *start)
    for index in range(20):
        state = chain.sweep(generator, state, posterior, index, 20)[0]
    return state


def drift(tuning, fault=nullcontext):
    """The truth is a posterior draw, so sweeps from it must change no quantity on average.

    Returns the greatest mean change in standard errors, and the share of chains in which both blocks moved.
    """
    generator, (mean, sd), changes, moved = torch.Generator().manual_seed(1), MODEL.normal_prior(), [], []

    def quantities(posterior, vector, projection):
        scores, likelihood = (vector - mean) / sd, posterior.log_likelihood(vector, projection).value
        parts = [part.sum() for part in MODEL.unpack(scores).values()]
        return torch.stack([likelihood, scores.square().sum(), projection[0].square().sum(), *parts])

    for _ in range(REPLICATIONS):
        truth = draw_from_prior(generator)
        posterior = Posterior(problem := simulate(*truth, generator))
        point, frame = Centring(problem, tuning.strength).enter(*truth)
        state = tuning._replace(point=point, frame=frame)
        with fault():
            for _ in range(SWEEPS):
                state = chain.sweep(generator, state, posterior, 20, 20)[0]
        changes.append(quantities(posterior, *state.position(problem)) - quantities(posterior, *truth))
        moved.append(not state.point.equal(point) and not state.frame.equal(frame))
    # Signs, since a broken chain may fly off. Each block is reversible, so a rise is about as likely as a fall.
    signs = torch.stack(changes).nan_to_num(nan=-1.0).sign().numpy()
    return np.abs(signs.sum(0) / np.sqrt(np.square(signs).sum(0).clip(1))).max(), np.mean(moved)


def test_sweeps_leave_the_posterior_invariant(tuning):
    worst, moved = drift(tuning)
    assert moved > 0.5
    assert worst < 3.5  # a chance of 0.6% over the dozen quantities


def test_the_same_check_fails_without_the_acceptance_step(tuning):
    assert drift(tuning, lambda: broken("no-acceptance"))[0] > 3.5


def test_nothing_adapts_after_warm_up(tuning):
    generator = torch.Generator().manual_seed(2)
    posterior = Posterior(simulate(*draw_from_prior(generator), generator))
    for index in (20, 30, 60):  # the last two would choose new coordinates in a longer warm-up
        after = chain.sweep(generator, tuning, posterior, index, 20)[0]
        assert all(old.equal(new) for old, new in zip(tuning[2:], after[2:], strict=True))
