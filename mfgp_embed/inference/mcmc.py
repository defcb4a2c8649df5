"""Several chains, run in short stretches so that they can be checkpointed, compared and stopped when they agree."""

import math
from typing import NamedTuple

import torch

from mfgp_embed.inference.chain import ChainState, initial_state, sweep
from mfgp_embed.inference.diagnostics import shortfall
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts
from mfgp_embed.inference.tasks import Batch, Procedure, Result, Seed, Task

STRETCH = 25
"""Sweeps in one task."""

FEWEST_DRAWS, MOST_DRAWS = 100, 1000
"""The range of draws per chain when their number is left to the sampler."""

# A start is used if its held-out log density is within this of the best one's.
_START_MARGIN = 5.0
# In warm-up, a chain whose log likelihood lies this many of the best chain's standard deviations below it is moved.
_LOST = 5.0


class Sweeps(NamedTuple):
    """A stretch of a chain. Sweeps from `describe_from` on are described in the result."""

    first: int
    stop: int
    warmup: int
    describe_from: int
    leave_one_out: bool = False


def advance(problem: Problem, state: ChainState, sweeps: Sweeps, seed: Seed) -> Result:
    """Run a stretch. The result holds the last state, the mean acceptance rates and the described draws."""
    posterior, points, records = Posterior(problem), [], []
    for index in range(sweeps.first, sweeps.stop):
        state, record = sweep(seed.child(index).generator(problem.model.device), state, posterior, index, sweeps.warmup)
        records.append(record)
        if index >= sweeps.describe_from:
            points.append(state.position(problem))
    return {
        **state._asdict(),
        **describe(posterior, points, sweeps.leave_one_out),
        "acceptance": state.point.new_tensor(records),
        "failures": state.point.new_tensor(posterior.failures),
    }


def last_state(result: Result) -> ChainState:
    """Where a stretch left its chain."""
    return ChainState(*(result[name] for name in ChainState._fields))


def sample(
    problem: Problem, starts: Starts, chains: int, warmup: int, draws: int | None, seed: Seed
) -> Procedure[Inferred]:
    """Sample the posterior. With `draws=None`, go on until the predictions are well sampled."""

    def batch(sweeps: Sweeps, stage: str, done: int, total: int) -> Batch:
        tasks = [Task(advance, (problem, state, sweeps, seed.child("chain", k))) for k, state in enumerate(states)]
        return Batch(tasks, stage, done, total)

    usable = max(int((starts.scores >= starts.scores[0] - _START_MARGIN).sum()), 1)
    states = [initial_state(problem, starts.vectors[k % usable], starts.projections[k % usable]) for k in range(chains)]
    moved = 0
    for first in range(0, warmup, STRETCH):
        stop = min(first + STRETCH, warmup)
        results = yield batch(Sweeps(first, stop, warmup, stop - 10), "warm-up", first, warmup)
        states = [last_state(result) for result in results]
        if STRETCH <= first < warmup - STRETCH:
            states, count = _rescue(states, results)
            moved += count

    stretches: list[list[Result]] = [[] for _ in range(chains)]
    done, goal = 0, draws or FEWEST_DRAWS
    while done < goal:
        stop = min(done + STRETCH, goal)
        results = yield batch(Sweeps(warmup + done, warmup + stop, warmup, warmup), "sampling", done, goal)
        states, done = [last_state(result) for result in results], stop
        for chain, result in zip(stretches, results, strict=True):
            chain.append(result)
        if draws is None and done == goal and (factor := shortfall(Draws.gather(stretches))) > 1:
            # Part of the way only, since the estimate of what is missing is itself noisy.
            goal = min(STRETCH * math.ceil(done * min(factor, 2) ** 0.5 / STRETCH), MOST_DRAWS)

    flat = [result for chain in stretches for result in chain]
    hyperparameters, projection = torch.cat([result["acceptance"] for result in flat]).mean(0).tolist()
    notes = {
        "acceptance": {"hyperparameters": hyperparameters, "projection": projection},
        "failed_factorisations": int(sum(result["failures"] for result in flat)),
        "chains_moved_in_warmup": moved,
    }
    return Inferred(problem, Draws.gather(stretches), notes)


def _rescue(states: list[ChainState], results: list[Result]) -> tuple[list[ChainState], int]:
    """Move each chain that is stuck in a far worse mode to where the best one is."""
    values = torch.stack([result["log_likelihood"].sum(-1) for result in results])
    means = values.mean(1)
    best = int(means.argmax())
    lost = (means < means[best] - _LOST * values[best].std().clamp_min(3)).tolist()
    return [states[best] if is_lost else state for state, is_lost in zip(states, lost, strict=True)], sum(lost)
