"""Choosing the number of directions, by how well short pilot chains predict each run from the others."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.chain import ChainState, initial_state
from mfgp_embed.inference.mcmc import Sweeps, advance, last_state, scatter
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts, find_starts, plain_vector
from mfgp_embed.inference.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.stiefel import orthonormalize

# A pilot is repeated from where it ended, up to this many rounds, while its likelihood is still climbing.
_PILOT_SWEEPS, _PILOT_ROUNDS = 50, 2
# A further direction must gain this many standard errors over the runs, and more than a short chain's own noise.
_SIGNIFICANT = 2.0
_BARE_ITERATIONS = 60


def information_criterion(problem: Problem, log_likelihood: float) -> dict[str, Any]:
    """The paper's BIC, log L - k log(n) / 2, of which more is better. k includes W's D d - d (d + 1) / 2."""
    model = problem.model
    count = problem.size + model.input_dim * model.dim - model.dim * (model.dim + 1) // 2
    bic = log_likelihood - count / 2 * math.log(sum(len(runs) for runs in problem.runs))
    if not math.isfinite(bic):
        return {"dim": model.dim, "parameters": count, "log_likelihood": None, "bic": None}
    return {"dim": model.dim, "parameters": count, "log_likelihood": log_likelihood, "bic": bic}


def choose_dimension(
    problem: Problem, seed: Seed, from_data: bool, warmup: int | None
) -> Procedure[tuple[Starts, list[dict[str, Any]]]]:
    """Try dimensions up to the problem's, two at a time, for as long as the higher of a pair is the best so far.

    :param warmup: of the fit to come. A pilot is no longer than that, so a quick look stays quick.
    :return: the starts of the chosen dimension, led by the end of its pilot, and a table of those tried.
    """
    starts: dict[int, Starts] = {}
    pilots: dict[int, Result] = {}
    chosen, length = 1, _PILOT_SWEEPS if warmup is None else max(min(_PILOT_SWEEPS, warmup), 4)
    for low in range(1, problem.model.dim + 1, 2):
        if chosen < low - 1:
            break
        pair = {dim: problem.with_dim(dim) for dim in range(low, min(low + 1, problem.model.dim) + 1)}
        for dim, own in pair.items():
            starts[dim] = yield from find_starts(own, seed, from_data, starts.get(dim - 1))
        states = {
            dim: initial_state(own, starts[dim].vectors[0], starts[dim].projections[0]) for dim, own in pair.items()
        }
        for number in range(_PILOT_ROUNDS if warmup is None else 1):
            tasks = [
                Task(_pilot, (own, states[dim], number, length, seed.child("pilot", dim, number)))
                for dim, own in pair.items()
            ]
            pilots |= zip(pair, (yield Batch(tasks, "choosing d", low - 1, problem.model.dim)), strict=True)
            states = {dim: last_state(pilots[dim]) for dim in pair}
            if all(pilots[dim]["climb"] < 1.5 * scatter(own) for dim, own in pair.items()):
                break
        for dim, own in pair.items():
            gains = pilots[dim]["scores"] - pilots[chosen]["scores"]
            if gains.sum() > max(_SIGNIFICANT * float(gains.std(correction=0)) * len(gains) ** 0.5, scatter(own)):
                chosen = dim
    table = [
        information_criterion(problem.with_dim(dim).bare(), float(pilot["bare"]))
        | {"score": float(pilot["scores"].sum())}
        for dim, pilot in pilots.items()
    ]
    ends = *last_state(pilots[chosen]).position(problem.with_dim(chosen)), starts[chosen].scores[0]
    return Starts(*(torch.cat([end[None], rest]) for end, rest in zip(ends, starts[chosen], strict=True))), table


def _pilot(problem: Problem, state: ChainState, number: int, length: int, seed: Seed) -> Result:
    """A round's last state, each run's log density given the others, and the paper's model's greatest likelihood."""
    first = number * length // 2  # a later round keeps part of the tuning
    sweeps = Sweeps(first, first + length, first + length, first + length * 2 // 5, leave_one_out=True)
    result = advance(problem, state, sweeps, seed)
    early, late = result["log_likelihood"].sum(-1).tensor_split(2)
    # Leave-one-out at one W flatters, since W has seen the run. With W left out too, the density is the harmonic mean
    # of those over the posterior, and this is the logarithm of that to second order.
    densities = result["leave_one_out"]
    return last_state(result)._asdict() | {
        "scores": densities.mean(0) - densities.var(0) / 2,
        "climb": late.mean() - early.mean(),
        "bare": _bare_log_likelihood(problem, result["vectors"][-1], result["projections"][-1]),
    }


def _bare_log_likelihood(problem: Problem, vector: Tensor, projection: Tensor) -> Tensor:
    bare = problem.bare()
    start = plain_vector(bare)
    for name in bare.model.shapes.keys() - {"log_noise"}:
        start[bare.positions(name)] = vector[problem.positions(name)]
    if problem.model.relevance:
        projection = orthonormalize(normalize_relevance(vector[: problem.shared])[:, None] * projection)
    posterior = Posterior(bare)
    with torch.no_grad():
        return posterior.log_likelihood(*maximize(bare, posterior.log_likelihood, start, projection, _BARE_ITERATIONS))[
            0
        ]
