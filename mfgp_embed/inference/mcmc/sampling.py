"""Several chains, run in short stretches so that they can be checkpointed, compared and stopped when they agree."""

import math
from typing import Any, NamedTuple

import torch

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.diagnostics import shortfall
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.effort import Effort
from mfgp_embed.inference.mcmc.target import ChainState, Phase
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts

STRETCH = 25
"""Sweeps in one task."""

# In warm-up, a chain is judged by its log likelihood in this many sweeps at the end of a stretch.
_JUDGED = 8
# A chain is moved to the best one if its log likelihood is lower by this many of the best one's standard deviations,
# and by this margin plus this much for each input. Directions that only fit noise gain in proportion to the inputs, so
# within that the higher chain may only be the one that overfits more.
_LOST_SDS, _LOST_MARGIN, _LOST_PER_INPUT = 5.0, 8.0, 2.0
# Chains in different modes do not mend with length. So after this share of the most draws, a need of this many times
# the most ends the run.
_PATIENCE, _HOPELESS = 0.2, 1.5


class Plan(NamedTuple):
    """The chains to run. `None` leaves the length of warm-up, or the number of draws, to the `effort`.

    :param vectorize: advance all chains as one batch in one task.
    """

    chains: int
    warmup: int | None
    draws: int | None
    effort: Effort
    vectorize: bool


def advance(problem: Problem, state: ChainState, sweeps: range, warmup: int, steps: int, seed: Seed) -> Result:
    """Run a stretch of a batch of chains, and return their last state.

    With it come the last sweeps' log likelihoods in warm-up, and afterwards the draws with their acceptances.
    """
    sampler, positions, acceptances = Sampler(problem, steps), [], []
    for index in sweeps:
        generator = seed.child(index).generator(problem.model.device)
        state, acceptance = sampler.sweep(generator, state, Phase(index, warmup))
        positions.append(sampler.target.position(state))
        acceptances.append(acceptance)
    posterior = sampler.target.posterior
    if sweeps.start < warmup:
        recent = [posterior.given(vector).value(projection) for vector, projection in positions[-_JUDGED:]]
        return state._asdict() | {"recent": torch.stack(recent, 1)}
    by_block = zip(sampler.blocks, torch.stack(acceptances, 1).unbind(-1), strict=True)
    return {
        **state._asdict(),
        **describe(problem, *(torch.stack(each, 1) for each in zip(*positions, strict=True))),
        **{f"{block.name} acceptance": rates for block, rates in by_block},
        "failures": posterior.failures,
    }


def sample(problem: Problem, starts: Starts, plan: Plan, seed: Seed) -> Procedure[Inferred]:
    """Sample the posterior. The chains begin at different starts, for as many as there are."""
    chosen = torch.arange(plan.chains, device=problem.model.device) % len(starts.scores)
    state = Sampler(problem, 1).initial_state(starts.vectors[chosen], starts.projections[chosen])
    state, notes = yield from _warm_up(problem, state, plan, seed.child("warm-up"))
    warmup, effort = _warmup_length(plan), plan.effort
    stretches: list[list[Result]] = []
    done, goal = 0, plan.draws or effort.draws
    while done < goal:
        stop = min(done + STRETCH, goal)
        tasks = _tasks(problem, state, range(warmup + done, warmup + stop), plan, seed.child("sampling"))
        stretches.append((yield Batch(tasks, "sampling", done, goal)))
        state, done = _joined(stretches[-1]), stop
        if (
            plan.draws is None
            and done == goal
            and (factor := shortfall(problem.model, _gather(stretches), effort.needs_ess)) > 1
        ):
            if done >= _PATIENCE * effort.most_draws and factor * done > _HOPELESS * effort.most_draws:
                break
            # Part of the way only, since the estimate of what is missing is itself noisy.
            goal = min(STRETCH * math.ceil(done * min(factor, 2) ** 0.5 / STRETCH), effort.most_draws)

    results = [result for stretch in stretches for result in stretch]
    rates = {name: [each.get(f"{name} acceptance") for each in results] for name in ("hyperparameters", "projection")}
    notes["acceptance"] = {name: _mean(own) for name, own in rates.items()}
    notes["failed_factorisations"] = int(sum(result["failures"] for result in results))
    return Inferred(problem, _gather(stretches), notes)


def _mean(rates: list[Any]) -> float:
    """A block that has nothing to move counts as always accepted."""
    return 1.0 if rates[0] is None else float(torch.cat([each.flatten() for each in rates]).mean())


def _gather(stretches: list[list[Result]]) -> Draws:
    return Draws.gather([list(group) for group in zip(*stretches, strict=True)])


def _joined(results: list[Result]) -> ChainState:
    return ChainState(*(torch.cat([result[name] for result in results]) for name in ChainState._fields))


def _warmup_length(plan: Plan) -> int:
    return plan.effort.warmup if plan.warmup is None else plan.warmup


def _tasks(problem: Problem, state: ChainState, sweeps: range, plan: Plan, seed: Seed) -> list[Task]:
    # Copies, since a view would take all the chains' tuning to each worker.
    groups = zip(*(each.split(plan.chains if plan.vectorize else 1) for each in state), strict=True)
    states = [ChainState(*(each.clone() for each in group)) for group in groups]
    fixed = sweeps, _warmup_length(plan), plan.effort.projection_steps
    return [Task(advance, (problem, own, *fixed, seed.child(k))) for k, own in enumerate(states)]


def _warm_up(
    problem: Problem, state: ChainState, plan: Plan, seed: Seed
) -> Procedure[tuple[ChainState, dict[str, Any]]]:
    """Tune the chains. Left to itself, it goes back over the tuning while the likelihood is still climbing."""
    length, model = _warmup_length(plan), problem.model
    retune_from = STRETCH * round(0.4 * length / STRETCH)
    # Two log likelihoods of a chain that has arrived differ by about the root of the number of unknowns.
    scatter = math.sqrt(model.input_dim * (model.dim + 1) + 10 * model.num_levels * len(problem.models))
    first, total, moved, last = 0, 0, 0, math.inf
    while first < length:
        stop = min(first + STRETCH, length)
        results = yield Batch(
            _tasks(problem, state, range(first, stop), plan, seed.child(total)), "warm-up", first, length
        )
        state, total = _joined(results), total + stop - first
        recent = torch.cat([result["recent"] for result in results])
        means = recent.mean(1)
        best = means.argmax()
        margin = (_LOST_SDS * recent[best].std(correction=0)).clamp_min(
            _LOST_MARGIN + _LOST_PER_INPUT * model.input_dim
        )
        lost = (means < means[best] - margin) & (total >= STRETCH)
        unsettled = bool(lost.any()) or float(means.mean()) > last + scatter
        again = plan.warmup is None and unsettled and total + length - retune_from <= plan.effort.most_warmup
        if again or stop < length:  # a chain that is moved needs further sweeps to part from the one it joins
            chosen = torch.where(lost, best, torch.arange(plan.chains, device=best.device))
            state, moved = ChainState(*(each[chosen] for each in state)), moved + int(lost.sum())
        first, last = min(stop, retune_from) if again else stop, float(means.max() if lost.any() else means.mean())
    return state, {"warmup": total, "chains_moved_in_warmup": moved}
