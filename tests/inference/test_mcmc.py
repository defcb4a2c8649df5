"""When the chains stop, and what warm-up does with one that is lost. The sweeps themselves are played by a script."""

import itertools

import torch

from experiments.calibration import draw_from_prior, simulate
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference import mcmc
from mfgp_embed.inference.starts import Starts


def play(log_likelihood=lambda chain, call: 0.0, offset=0.0, warmup=None, draws=None):
    """Run the procedure on independent draws, of which chain 1's predictions are off by `offset`."""
    generator = torch.Generator().manual_seed(0)
    vector, projection = draw_from_prior(generator)
    starts = Starts(torch.stack([vector, vector + 1]), projection.expand(2, -1, -1), torch.zeros(2))
    procedure = mcmc.sample(simulate(vector, projection, generator), starts, 2, warmup, draws, Seed((0,)))

    def result(chain, call, _, state, sweeps, __):
        count = sweeps.stop - max(sweeps.first, sweeps.describe_from)
        return state._asdict() | {
            "vectors": state.point.expand(count, -1),
            "projections": state.frame.expand(count, -1, -1),
            "log_likelihood": log_likelihood(chain, call) + torch.randn(count, 1, generator=generator),
            "probes": chain * offset + torch.randn(count, 1, 5, generator=generator),
            "acceptance": torch.ones(count, 2),
            "failures": torch.tensor(0),
        }

    batch = next(procedure)
    for call in itertools.count():
        try:
            batch = procedure.send([result(chain, call, *task.args) for chain, task in enumerate(batch.tasks)])
        except StopIteration as end:
            return end.value


def test_sampling_stops_when_the_chains_agree_and_gives_up_on_hopeless_ones():
    agreeing, hopeless = (play(offset=offset).draws.vectors.shape[1] for offset in (0.0, 5.0))
    assert mcmc.FEWEST_DRAWS == agreeing < hopeless < mcmc.MOST_DRAWS / 2


def test_chains_that_are_always_nearly_there_stop_at_the_cap(monkeypatch):
    monkeypatch.setattr(mcmc, "shortfall", lambda draws: 1.2)
    assert play().draws.vectors.shape[1] == mcmc.MOST_DRAWS


def test_given_lengths_are_kept_to_exactly():
    inferred = play(lambda chain, call: 100.0 * call, offset=5.0, warmup=83, draws=37)
    assert (inferred.notes["warmup"], inferred.draws.vectors.shape[1]) == (83, 37)


def test_warm_up_lengthens_while_the_likelihood_climbs_up_to_a_cap():
    settled, late, endless = (
        play(lambda chain, call, last=last: 100.0 * min(call, last)).notes["warmup"] for last in (1, 4, 99)
    )
    assert mcmc.WARMUP == settled < late < endless <= mcmc.MOST_WARMUP


def test_a_chain_in_a_far_worse_mode_joins_the_best_in_warm_up():
    apart, rescued = play(), play(lambda chain, call: -200.0 * chain * (call < 2))
    assert (apart.notes["chains_moved_in_warmup"], rescued.notes["chains_moved_in_warmup"]) == (0, 1)
    assert not apart.draws.vectors[0].equal(apart.draws.vectors[1])
    assert rescued.draws.vectors[0].equal(rescued.draws.vectors[1])
