"""Choosing the number of directions, by how well short pilot chains predict each run from the others."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.chain import initial_state
from mfgp_embed.inference.mcmc import Sweeps, advance
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts, find_starts, plain_vector
from mfgp_embed.inference.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.stiefel import orthonormalize

_PILOT_SWEEPS = 50
# A further direction must gain this many standard errors, and this much log density.
_SIGNIFICANT, _LEAST_GAIN = 2.0, 4.0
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
    problem: Problem, seed: Seed, from_data: bool, warmup: int
) -> Procedure[tuple[Starts, list[dict[str, Any]]]]:
    """Try dimensions up to the problem's, two at a time, for as long as the higher of a pair is the best so far.

    :param warmup: of the fit to come. A pilot is no longer than that, so a quick look stays quick.
    :return: the starts of the chosen dimension, and a table of those tried.
    """
    starts: dict[int, Starts] = {}
    pilots: dict[int, Result] = {}
    chosen, sweeps = 1, max(min(_PILOT_SWEEPS, warmup), 4)
    for low in range(1, problem.model.dim + 1, 2):
        if chosen < low - 1:
            break
        dims = range(low, min(low + 1, problem.model.dim) + 1)
        for dim in dims:
            starts[dim] = yield from find_starts(problem.with_dim(dim), seed, from_data, starts.get(dim - 1))
        tasks = [Task(_pilot, (problem.with_dim(dim), starts[dim], sweeps, seed.child("pilot", dim))) for dim in dims]
        results = yield Batch(tasks, "choosing d", low - 1, problem.model.dim)
        for dim, result in zip(dims, results, strict=True):
            pilots[dim] = result
            if _is_better(result["scores"], pilots[chosen]["scores"]):
                chosen = dim
    table = [
        information_criterion(problem.with_dim(dim).bare(), float(pilot["bare"]))
        | {"score": float(pilot["scores"].sum())}
        for dim, pilot in pilots.items()
    ]
    return starts[chosen], table


def _is_better(scores: Tensor, others: Tensor) -> bool:
    gains = scores - others
    return bool(gains.sum() > max(_SIGNIFICANT * float(gains.std(correction=0)) * len(gains) ** 0.5, _LEAST_GAIN))


def _pilot(problem: Problem, starts: Starts, sweeps: int, seed: Seed) -> Result:
    """Each run's log density given the others, and the greatest log likelihood of the paper's model."""
    state = initial_state(problem, starts.vectors[0], starts.projections[0])
    result = advance(problem, state, Sweeps(0, sweeps, sweeps, sweeps * 2 // 5, leave_one_out=True), seed)
    # Leave-one-out at one W flatters, since W has seen the run. With W left out too, the density is the harmonic mean
    # of those over the posterior, and this is the logarithm of that to second order.
    densities = result["leave_one_out"]
    scores = densities.mean(0) - densities.var(0) / 2
    return {"scores": scores, "bare": _bare_log_likelihood(problem, result["vectors"][-1], result["projections"][-1])}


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
