"""When the chains stop, and what warm-up does with one that is lost. The sweeps themselves are played by a script."""

import itertools

import pytest
import torch

from mfgp_embed.execution.tasks import Seed
from mfgp_embed.inference.diagnostics import diagnose
from mfgp_embed.inference.mcmc import sampling
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.sampling import STRETCH, Plan, sample
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.search import climb_dimensions
from tests.execution.cases import run_here
from tests.model.cases import DEFAULT, make_case

CASE = make_case(**DEFAULT).batch(2)
STARTS = Starts(CASE.vector, CASE.projection, torch.zeros(2))
EFFORT = EFFORTS["thorough"]._replace(
    warmup=5 * STRETCH, most_warmup=16 * STRETCH, draws=8 * STRETCH, most_draws=60 * STRETCH, projection_steps=2
)


def play(log_likelihood=lambda chain, call: 0.0, offset=0.0, warmup=None, draws=None, effort=EFFORT, case=CASE):
    """Run the procedure on independent draws, of which chain 1's predictions are off by `offset`."""
    generator = torch.Generator().manual_seed(0)
    starts = Starts(case.vector, case.projection, torch.zeros(2))
    procedure = sample(case.problem, starts, Plan(2, warmup, draws, effort, 1), Seed((0,)))

    def result(chain, call, _, state, sweeps, *rest):
        def normal(*shape):
            return torch.randn(1, len(sweeps), *shape, generator=generator, dtype=torch.float64)

        return state.tensors() | {
            "recent": log_likelihood(chain, call) + normal(),
            "vectors": state.position.hyperparameters.expand(1, len(sweeps), -1),
            "projections": state.position.basis + normal(1, 1),
            "log_likelihood": normal(1),
            "probes": chain * offset + normal(1, 5),
            "probe_sds": normal(1, 5).abs(),
            "rho": normal(1, 2),
            "noise_sd": normal(1, 3).exp(),
            "hyperparameters acceptance": torch.ones(1, len(sweeps)),
            "projection acceptance": torch.ones(1, len(sweeps)),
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
    assert EFFORT.draws == agreeing < hopeless < EFFORT.most_draws / 2


def test_the_standard_effort_goes_on_only_while_the_predictions_disagree():
    effort = EFFORTS["standard"]
    agreeing, apart = (play(offset=offset, effort=effort).draws.vectors.shape[1] for offset in (0.0, 1.5))
    assert effort.draws == agreeing < apart <= effort.most_draws


def test_chains_that_are_always_nearly_there_stop_at_the_cap(monkeypatch):
    monkeypatch.setattr(sampling, "shortfall", lambda *arguments: 1.2)
    assert play().draws.vectors.shape[1] == EFFORT.most_draws


def test_given_lengths_are_kept_to_exactly():
    inferred = play(lambda chain, call: 100.0 * call, offset=5.0, warmup=83, draws=37)
    assert (inferred.notes["warmup"], inferred.draws.vectors.shape[1]) == (83, 37)


def test_warm_up_lengthens_while_the_likelihood_climbs_up_to_a_cap():
    settled, late, endless = (
        play(lambda chain, call, last=last: 100.0 * min(call, last)).notes["warmup"] for last in (1, 4, 99)
    )
    assert EFFORT.warmup == settled < late < endless <= EFFORT.most_warmup


@pytest.mark.parametrize("gap", [200.0, torch.inf])
def test_a_chain_in_a_far_worse_mode_joins_the_best_in_warm_up(gap):
    apart, rescued = play(), play(lambda chain, call: -gap if chain and call == 0 else 0.0)
    assert (apart.notes["chains_moved_in_warmup"], rescued.notes["chains_moved_in_warmup"]) == (0, 1)
    assert not apart.draws.vectors[0].equal(apart.draws.vectors[1])
    assert rescued.draws.vectors[0].equal(rescued.draws.vectors[1])


@pytest.mark.parametrize(("inputs", "moved"), [(4, 1), (85, 0)])
def test_among_many_inputs_a_lead_that_overfitting_could_give_moves_no_chain(inputs, moved):
    case = make_case(**DEFAULT | {"input_dim": inputs}).batch(2)
    inferred = play(lambda chain, call: -120.0 if chain and call == 0 else 0.0, case=case)
    assert inferred.notes["chains_moved_in_warmup"] == moved


@pytest.mark.parametrize("batch", [1, 2, 3])
def test_real_chains_give_draws_by_chain_whether_or_not_they_are_one_batch(batch):
    inferred = run_here(sample(CASE.problem, STARTS, Plan(3, 4, 2, EFFORT, batch), Seed((0,))))
    assert all(each.shape[:2] == (3, 2) and each.isfinite().all() for each in inferred.draws)
    assert not inferred.draws.vectors[0].equal(inferred.draws.vectors[2])  # although they share a start


def test_a_model_with_more_inputs_than_hyperparameters_is_searched_and_sampled():
    problem = make_case(counts=(8,), input_dim=9, relevance=False, residual=False).problem
    assert problem.size < 9
    starts = run_here(climb_dimensions(problem, Seed((0,)), True))
    inferred = run_here(sample(problem, starts, Plan(1, 2, 2, EFFORT, 1), Seed((0,))))
    assert inferred.draws.projections.shape == (1, 2, 9, 2)


def test_a_real_chain_that_never_moves_is_not_converged():
    case = make_case(counts=(60,), input_dim=2, dim=1)
    case.model.layout.unpack(case.vector)["noise"].fill_(-8.0)  # so far off that every trajectory diverges
    starts = Starts(case.vector[None], case.projection[None], torch.zeros(1))
    inferred = run_here(sample(case.problem, starts, Plan(1, 0, 8, EFFORT, 1), Seed((0,))))
    assert inferred.notes["acceptance"]["hyperparameters"] == 0
    found = diagnose(case.model, inferred.draws, 1)
    assert (found["predictions_settled"], found["parameters_converged"]) == (False, False)
