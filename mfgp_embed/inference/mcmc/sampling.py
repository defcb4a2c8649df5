"""Several chains, run in short stretches so that they can be checkpointed, compared and stopped when they agree."""

import math
from typing import Any, NamedTuple

import torch

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.diagnostics import FEWEST_DRAWS, shortfall
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.mcmc.chain import Sampler
from mfgp_embed.inference.mcmc.effort import Effort
from mfgp_embed.inference.mcmc.state import ChainState, Phase, Position
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts

STRETCH = 12
"""Sweeps in one task."""

# In warm-up, a chain is judged by its log likelihood in this many sweeps at the end of a stretch.
_JUDGED = 4
# A chain is moved to the best one if its log likelihood is lower by this many of the best one's standard deviations,
# and by this margin plus this much for each input. Directions that only fit noise gain in proportion to the inputs, so
# within that the higher chain may only be the one that overfits more.
_LOST_SDS, _LOST_MARGIN, _LOST_PER_INPUT = 5.0, 8.0, 2.0
# Chains in different modes do not mend with length. So after this share of the most draws, a need of this many times
# the most ends the run.
_PATIENCE, _HOPELESS = 0.2, 1.5
# Chains that bring their tuning with them skip all but this share of warm-up, and need this share of the draws.
_WARM_WARMUP, _WARM_DRAWS = 1 / 12, 2 / 3


class Plan(NamedTuple):
    """The chains to run. `None` leaves the length of warm-up, or the number of draws, to the `effort`.

    :param batch: how many chains one task advances together.
    """

    chains: int
    warmup: int | None
    draws: int | None
    effort: Effort
    batch: int

    @property
    def warmup_length(self) -> int:
        """The sweeps of warm-up, before any that are repeated."""
        return self.effort.warmup if self.warmup is None else self.warmup


def advance(problem: Problem, state: ChainState, sweeps: range, warmup: int, steps: int, seed: Seed) -> Result:
    """Run a stretch of a batch of chains, and return their last state.

    With it come the last sweeps' log likelihoods in warm-up, and afterwards the draws with their acceptances.
    """
    posterior = Posterior(problem)
    sampler, draws, acceptances = Sampler(posterior, steps), [], []
    for index in sweeps:
        generator = seed.child(index).generator(problem.model.device)
        state, acceptance = sampler.sweep(generator, state, Phase(index, warmup))
        draws.append(sampler.target.draw(state))
        acceptances.append(acceptance)
    if sweeps.start < warmup:
        recent = [posterior.given(vector).value(projection) for vector, projection in draws[-_JUDGED:]]
        return state.tensors() | {"recent": torch.stack(recent, 1)}
    by_block = zip(sampler.blocks, torch.stack(acceptances, 1).unbind(-1), strict=True)
    return {
        **state.tensors(),
        **describe(problem, *(torch.stack(each, 1) for each in zip(*draws, strict=True))),
        **{f"{block.name} acceptance": rates for block, rates in by_block},
        "failures": posterior.failures,
    }


def sample(problem: Problem, starts: Starts, plan: Plan, seed: Seed) -> Procedure[Inferred]:
    """Sample the posterior. The chains begin at different starts, for as many as there are."""
    state, tuned = _first_state(problem, starts, plan.chains)
    tuned, effort, warmup = tuned and plan.warmup is None, plan.effort, plan.warmup_length
    first = warmup - round(_WARM_WARMUP * warmup) if tuned else 0
    state, notes = yield from warm_up(problem, state, plan, first, seed.child("warm-up"))
    stretches: list[list[Result]] = []
    done, goal = 0, plan.draws or max(round(effort.draws * (_WARM_DRAWS if tuned else 1)), FEWEST_DRAWS)
    while done < goal:
        stop = min(done + STRETCH, goal)
        tasks = _tasks(problem, state, range(warmup + done, warmup + stop), plan, seed.child("sampling"))
        stretches.append((yield Batch(tasks, "sampling", done, goal)))
        state, done = _joined(stretches[-1]), stop
        if plan.draws is None and done == goal:
            goal = _next_goal(done, shortfall(problem.model, _gather(stretches), effort.needs_ess), effort)

    results = [result for stretch in stretches for result in stretch]
    rates = {name: [each.get(f"{name} acceptance") for each in results] for name in ("hyperparameters", "projection")}
    notes["acceptance"] = {name: _mean(own) for name, own in rates.items()}
    notes["failed_factorisations"] = int(sum(result["failures"] for result in results))
    tuning = {name: each for name, each in state.tensors().items() if not name.startswith("position")}
    # The warm-up that the tuning comes from: its sweeps, and the number of runs at the time.
    origin = starts.tuning["origin"] if tuned else problem.indices[0].new_tensor([notes["warmup"], problem.rows])
    return Inferred(problem, _gather(stretches), notes, tuning=tuning | {"origin": origin})


def _first_state(problem: Problem, starts: Starts, chains: int) -> tuple[ChainState, bool]:
    """The chains at their starts, and whether those brought a tuning that fits this problem."""
    sampler = Sampler(Posterior(problem), 1)
    chosen = torch.arange(chains, device=problem.model.device) % len(starts.scores)
    draw = starts.vectors[chosen], starts.projections[chosen]
    state = sampler.initial_state(*draw)
    tuning = {name: each[chosen] for name, each in starts.tuning.items() if name != "origin"}
    if not tuning or any(each.shape != state.tensors()[name].shape for name, each in tuning.items()):
        return state, False
    state = ChainState.of(state.tensors() | tuning)
    position = sampler.target.centring.to_sampler_coordinates(*draw, state.coordinates.curvature)
    return state._replace(position=Position(*position)), True


def _next_goal(done: int, factor: float, effort: Effort) -> int:
    """The number of draws to go on to, if the chains are too short by this factor."""
    patience = max(_PATIENCE * effort.most_draws, effort.draws)
    if factor <= 1 or (done > patience and factor * done > _HOPELESS * effort.most_draws):
        return done
    # Part of the way only, since the estimate of what is missing is itself noisy.
    return min(STRETCH * math.ceil(done * min(factor, 2) ** 0.5 / STRETCH), effort.most_draws)


def _mean(rates: list[Any]) -> float:
    """A block that has nothing to move counts as always accepted."""
    return 1.0 if rates[0] is None else float(torch.cat([each.flatten() for each in rates]).mean())


def _gather(stretches: list[list[Result]]) -> Draws:
    return Draws.gather([list(group) for group in zip(*stretches, strict=True)])


def _joined(results: list[Result]) -> ChainState:
    return ChainState.of({name: torch.cat([each[name] for each in results]) for name in results[0] if "." in name})


def _tasks(problem: Problem, state: ChainState, sweeps: range, plan: Plan, seed: Seed) -> list[Task]:
    groups = torch.arange(plan.chains, device=problem.model.device).split(plan.batch)
    fixed = sweeps, plan.warmup_length, plan.effort.projection_steps
    return [Task(advance, (problem, state.select(own), *fixed, seed.child(k))) for k, own in enumerate(groups)]


def warm_up(
    problem: Problem, state: ChainState, plan: Plan, first: int, seed: Seed
) -> Procedure[tuple[ChainState, dict[str, Any]]]:
    """Tune the chains, from sweep `first` on. Left to itself, it goes back over the tuning while the likelihood is
    still climbing."""
    length, model = plan.warmup_length, problem.model
    retune_from = STRETCH * round(0.4 * length / STRETCH)
    # Two log likelihoods of a chain that has arrived differ by about the root of the number of unknowns.
    scatter = math.sqrt(model.input_dim * (model.dim + 1) + 10 * model.num_levels * len(problem.models))
    total, moved, last = 0, 0, math.inf
    while first < length:
        stop = min(first + STRETCH, length)
        tasks = _tasks(problem, state, range(first, stop), plan, seed.child(total))
        results = yield Batch(tasks, "warm-up", first, length)
        state, total = _joined(results), total + stop - first
        recent = torch.cat([result["recent"] for result in results])
        means = recent.mean(1)
        best, least_margin = means.argmax(), _LOST_MARGIN + _LOST_PER_INPUT * model.input_dim
        lost = means < means[best] - (_LOST_SDS * recent[best].std(correction=0)).clamp_min(least_margin)
        lost &= total >= STRETCH
        unsettled = bool(lost.any()) or float(means.mean()) > last + scatter
        again = plan.warmup is None and unsettled and total + length - retune_from <= plan.effort.most_warmup
        if again or stop < length:  # a chain that is moved needs further sweeps to part from the one it joins
            state = state.select(torch.where(lost, best, torch.arange(plan.chains, device=best.device)))
            moved += int(lost.sum())
        first, last = min(stop, retune_from) if again else stop, float(means.max() if lost.any() else means.mean())
    return state, {"warmup": total, "chains_moved_in_warmup": moved}
