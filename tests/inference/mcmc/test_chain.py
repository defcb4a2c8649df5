"""The whole alternation against its joint distribution with the data (Geweke, 2004)."""

from functools import cache

import pytest
import torch

from experiments.calibration import broken, draw_from_prior, placed, quantities, simulate, template, warm_up
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.hmc import hmc_step
from mfgp_embed.inference.mcmc.state import Phase
from mfgp_embed.inference.posterior import Posterior

REPLICATIONS, TUNED, SWEEPS, WARMUP, STEPS = 600, 20, 3, 20, 4


def simulated(count, link, generator):
    """A sampler of `count` simulated tables, and the truth behind each."""
    truth = draw_from_prior(template(link), count, generator)
    return Sampler(Posterior(simulate(template(link), *truth, generator)), STEPS), truth


@cache
def tuning(link):
    """States tuned on other data. Any fixed tuning must leave every posterior invariant."""
    generator = torch.Generator().manual_seed(0)
    return warm_up(simulated(TUNED, link, generator)[0], TUNED, WARMUP, generator)


def drift(fault, link=False):
    """The truth is a posterior draw, so sweeps from it must change no quantity on average.

    Returns the greatest mean change in standard errors, and the share of chains in which both blocks moved.
    """
    generator = torch.Generator().manual_seed(1)
    sampler, truth = simulated(REPLICATIONS, link, generator)
    layout = sampler.target.problem.model.layout

    def scores(vectors, projections):
        parts = [part.reshape(REPLICATIONS, -1).sum(1) for part in layout.unpack(vectors).values()]
        return torch.column_stack([quantities(sampler, vectors, projections), *parts])

    tuned = tuning(link).select(torch.arange(REPLICATIONS) % TUNED)
    state = start = placed(sampler, tuned, *truth)
    with broken(fault):
        for _ in range(SWEEPS):
            state = sampler.sweep(generator, state, Phase(WARMUP, WARMUP))[0]
    continuous = sampler.target.problem.gather(lambda parameter: not parameter.discrete).bool()
    moved = (state.position.hyperparameters != start.position.hyperparameters)[:, continuous].any(1) & (
        state.position.basis != start.position.basis
    ).flatten(1).any(1)
    # Signs, since a broken chain may fly off. Each block is reversible, so a rise is about as likely as a fall.
    changes = (scores(*sampler.target.draw(state)) - scores(*sampler.target.draw(start))).nan_to_num(nan=-1.0)
    signs = changes.sign() * (changes.abs() > 1e-9)
    return (signs.sum(0) / signs.square().sum(0).clamp_min(1).sqrt()).abs().max(), moved.double().mean()


@pytest.mark.parametrize("link", [False, True], ids=["default", "nonlinear link"])
def test_sweeps_leave_the_posterior_invariant(link):
    worst, moved = drift("none", link)
    assert moved > 0.5
    assert worst < 3.5  # a chance of about 1% over the two dozen quantities


def test_the_same_check_fails_without_the_acceptance_step():
    assert drift("no-acceptance")[0] > 3.5


def loss_in_warm_up():
    """How far the log density falls on average in chains that begin at posterior draws. Its standard error is 0.6."""
    generator = torch.Generator().manual_seed(2)
    sampler, truth = simulated(200, False, generator)
    state = sampler.initial_state(*truth)
    for index in range(WARMUP):
        state = sampler.sweep(generator, state, Phase(index, 50))[0]
    posterior = sampler.target.posterior
    return (posterior(*truth).value - posterior(*sampler.target.draw(state)).value).mean()


@pytest.mark.slow
def test_tuning_drives_the_chains_from_the_posterior_only_if_the_mass_follows_the_gradients(monkeypatch):
    def with_gradients(generator, start, density, root, steps):
        end, move = hmc_step(generator, start, density, root, steps)
        return end, move._replace(changes=density(start)[1].expand_as(move.changes) / 3)

    from_changes = loss_in_warm_up()
    monkeypatch.setattr("mfgp_embed.inference.mcmc.hyperparameter_block.hmc_step", with_gradients)
    assert from_changes < 3 < loss_in_warm_up()


def test_nothing_adapts_after_warm_up():
    generator = torch.Generator().manual_seed(2)
    sampler, tuned = simulated(TUNED, False, generator)[0], tuning(False)
    for index in (20, 30, 60):  # the last two would choose new coordinates in a longer warm-up
        after = sampler.sweep(generator, tuned, Phase(index, WARMUP))[0]
        torch.testing.assert_close(after[1:], tuned[1:], rtol=0, atol=0)


@pytest.mark.parametrize("phase", [Phase(5, WARMUP), Phase(WARMUP, WARMUP)], ids=["warm-up", "sampling"])
def test_a_chain_that_cannot_be_factorised_stays_and_leaves_the_others_as_they_were(phase):
    sampler, tuned = simulated(TUNED, False, torch.Generator().manual_seed(0))[0], tuning(False)
    point = tuned.position.hyperparameters.clone()
    point[0, sampler.target.problem.positions("amplitude")] = 1e3
    spoilt = tuned._replace(position=tuned.position._replace(hyperparameters=point))
    (sound, _), (failed, acceptances) = (
        sampler.sweep(torch.Generator().manual_seed(3), state, phase) for state in (tuned, spoilt)
    )
    torch.testing.assert_close(*(each.select(torch.arange(1, TUNED)) for each in (failed, sound)))
    assert not acceptances[0].any()
    assert failed.position.hyperparameters[0].equal(point[0])
    assert all(each.isfinite().all() for each in failed.tensors().values())
