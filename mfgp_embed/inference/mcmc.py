"""Several chains, run in short stretches so that they can be checkpointed, compared and stopped when they agree."""

import math
from typing import Any, NamedTuple

import torch

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.chain import ChainState, initial_state, sweep
from mfgp_embed.inference.diagnostics import shortfall
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.holdout import Holdout
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts

STRETCH = 25
"""Sweeps in one task."""

WARMUP, MOST_WARMUP = 125, 400
"""The range of warm-up sweeps when their number is left to the sampler."""

FEWEST_DRAWS, MOST_DRAWS = 100, 1500
"""The range of draws per chain when their number is left to the sampler."""

# A start is used if its held-out log density is within this of the best one's.
_START_MARGIN = 5.0
# In warm-up, a chain whose log likelihood lies this many of the best chain's standard deviations below it is moved.
_LOST = 5.0
_RETUNE_FROM = 50
# Chains in different modes do not mend with length, so after this many draws, a need of this many caps ends the run.
_PATIENCE, _HOPELESS = 300, 1.5


class Sweeps(NamedTuple):
    """A stretch of a chain. Sweeps from `describe_from` on are described in the result."""

    first: int
    stop: int
    warmup: int
    describe_from: int


def advance(problem: Problem, state: ChainState, sweeps: Sweeps, seed: Seed, holdout: Holdout | None = None) -> Result:
    """Run a stretch. The result holds the last state, the mean acceptance rates and the described draws.

    :param holdout: runs to hide from the chain.
    """
    posterior = Posterior(problem) if holdout is None else Posterior(problem, holdout.thin)
    points, records = [], []
    for index in range(sweeps.first, sweeps.stop):
        state, record = sweep(seed.child(index).generator(problem.model.device), state, posterior, index, sweeps.warmup)
        records.append(record)
        if index >= sweeps.describe_from:
            points.append(state.position(problem))
    return {
        **state._asdict(),
        **describe(posterior, points),
        "acceptance": state.point.new_tensor(records),
        "failures": state.point.new_tensor(posterior.failures),
    }


def last_state(result: Result) -> ChainState:
    """Where a stretch left its chain."""
    return ChainState(*(result[name] for name in ChainState._fields))


def scatter(problem: Problem) -> float:
    """How far two log likelihoods of a chain that has arrived tend to differ: the root of the number of unknowns."""
    return math.sqrt(problem.size + problem.model.input_dim * problem.model.dim)


def sample(
    problem: Problem, starts: Starts, chains: int, warmup: int | None, draws: int | None, seed: Seed
) -> Procedure[Inferred]:
    """Sample the posterior. `None` leaves the length of warm-up, or the number of draws, to the sampler."""
    usable = starts.near_best(_START_MARGIN)
    states = [initial_state(problem, *usable[k % len(usable)]) for k in range(chains)]
    states, notes = yield from _warm_up(problem, states, warmup, seed.child("warm-up"))
    warmup = WARMUP if warmup is None else warmup
    stretches: list[list[Result]] = [[] for _ in range(chains)]
    done, goal = 0, draws or FEWEST_DRAWS
    while done < goal:
        stop = min(done + STRETCH, goal)
        sweeps = Sweeps(warmup + done, warmup + stop, warmup, warmup)
        results = yield Batch(_tasks(problem, states, sweeps, seed.child("sampling")), "sampling", done, goal)
        states, done = [last_state(result) for result in results], stop
        for chain, result in zip(stretches, results, strict=True):
            chain.append(result)
        if draws is None and done == goal and (factor := shortfall(Draws.gather(stretches))) > 1:
            if done >= _PATIENCE and factor * done > _HOPELESS * MOST_DRAWS:
                break
            # Part of the way only, since the estimate of what is missing is itself noisy.
            goal = min(STRETCH * math.ceil(done * min(factor, 2) ** 0.5 / STRETCH), MOST_DRAWS)

    flat = [result for chain in stretches for result in chain]
    hyperparameters, projection = torch.cat([result["acceptance"] for result in flat]).mean(0).tolist()
    notes |= {
        "acceptance": {"hyperparameters": hyperparameters, "projection": projection},
        "failed_factorisations": int(sum(result["failures"] for result in flat)),
    }
    return Inferred(problem, Draws.gather(stretches), notes)


def _tasks(problem: Problem, states: list[ChainState], sweeps: Sweeps, seed: Seed) -> list[Task]:
    return [Task(advance, (problem, state, sweeps, seed.child(k))) for k, state in enumerate(states)]


def _warm_up(
    problem: Problem, states: list[ChainState], warmup: int | None, seed: Seed
) -> Procedure[tuple[list[ChainState], dict[str, Any]]]:
    """Tune the chains. Left to itself, it goes back over the tuning while the likelihood is still climbing."""
    length = WARMUP if warmup is None else warmup
    first, total, moved, last = 0, 0, 0, -math.inf
    while first < length:
        stop = min(first + STRETCH, length)
        tasks = _tasks(problem, states, Sweeps(first, stop, length, stop - 10), seed.child(total))
        results = yield Batch(tasks, "warm-up", first, length)
        states, total = [last_state(result) for result in results], total + stop - first
        level = float(torch.stack([result["log_likelihood"].sum(-1) for result in results]).mean())
        if STRETCH <= first < length - STRETCH:
            states, count = _rescue(states, results)
            moved += count
        climbing = warmup is None and level > last + scatter(problem) and total + length - _RETUNE_FROM <= MOST_WARMUP
        first, last = min(stop, _RETUNE_FROM) if climbing else stop, max(level, last)
    return states, {"warmup": total, "chains_moved_in_warmup": moved}


def _rescue(states: list[ChainState], results: list[Result]) -> tuple[list[ChainState], int]:
    """Move each chain that is stuck in a far worse mode to where the best one is."""
    values = torch.stack([result["log_likelihood"].sum(-1) for result in results])
    means = values.mean(1)
    best = int(means.argmax())
    lost = (means < means[best] - _LOST * values[best].std().clamp_min(3)).tolist()
    return [states[best] if is_lost else state for state, is_lost in zip(states, lost, strict=True)], sum(lost)
