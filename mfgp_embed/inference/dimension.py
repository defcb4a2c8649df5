"""Choosing the number of directions, by how well short pilot chains predict runs that they have and have not seen."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.model import normalize_relevance
from mfgp_embed.inference.chain import ChainState, initial_state
from mfgp_embed.inference.holdout import Holdout
from mfgp_embed.inference.mcmc import Sweeps, advance, last_state, scatter
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.pilots import pilot_sweeps, standard_error
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts, find_starts, plain_vector
from mfgp_embed.stiefel import orthonormalize

# A pilot is repeated from where it ended, up to this many rounds, while its likelihood is still climbing.
_PILOT_ROUNDS = 2
# A further direction must gain this many standard errors on the runs that the pilots saw.
_PROMISING = 2.0
# The held-out runs confirm it by gaining one standard error, or this share of that gain per run.
_CONFIRMING_SHARE = 0.25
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
    """Try dimensions up to the problem's, two at a time, for as long as the higher of a pair shows promise.

    :param warmup: of the fit to come.
    :return: the starts of the chosen dimension, led by the end of its pilot, and a table of those tried.
    """
    starts: dict[int, Starts] = {}
    pilots: dict[int, Result] = {}
    chosen, promising, holdout = 1, 1, Holdout(seed)
    for low in range(1, problem.model.dim + 1, 2):
        if promising < low - 1:
            break
        pair = {dim: problem.with_dim(dim) for dim in range(low, min(low + 1, problem.model.dim) + 1)}
        for dim, own in pair.items():
            starts[dim] = yield from find_starts(own, seed, from_data, starts.get(dim - 1))
        states = {
            dim: initial_state(own, starts[dim].vectors[0], starts[dim].projections[0]) for dim, own in pair.items()
        }
        for number in range(_PILOT_ROUNDS if warmup is None else 1):
            tasks = [
                Task(
                    _pilot, (own, states[dim], pilot_sweeps(warmup, number), seed.child("pilot", dim, number), holdout)
                )
                for dim, own in pair.items()
            ]
            pilots |= zip(pair, (yield Batch(tasks, "choosing d", low - 1, problem.model.dim)), strict=True)
            states = {dim: last_state(pilots[dim]) for dim in pair}
            if all(pilots[dim]["climb"] < 1.5 * scatter(own) for dim, own in pair.items()):
                break
        for dim, own in pair.items():
            seen, unseen = (pilots[dim][name] - pilots[chosen][name] for name in ("seen", "unseen"))
            # The second bound is a short chain's own noise.
            if seen.mean() > _PROMISING * standard_error(seen) and seen.sum() > scatter(own):
                promising = dim
                if unseen.mean() > standard_error(unseen).minimum(_CONFIRMING_SHARE * seen.mean()):
                    chosen = dim
    bare = yield Batch(
        [Task(_bare_optimum, (problem.with_dim(dim), last_state(pilot))) for dim, pilot in pilots.items()], "choosing d"
    )
    table = [
        information_criterion(problem.with_dim(dim).bare(), float(optimum["log_likelihood"]))
        | {"score": float(pilot["unseen"].sum())}
        for (dim, pilot), optimum in zip(pilots.items(), bare, strict=True)
    ]
    ends = *last_state(pilots[chosen]).position(problem.with_dim(chosen)), starts[chosen].scores[0]
    return Starts(*(torch.cat([end[None], rest]) for end, rest in zip(ends, starts[chosen], strict=True))), table


def _pilot(problem: Problem, state: ChainState, sweeps: Sweeps, seed: Seed, holdout: Holdout) -> Result:
    """A round's last state, and each run's log density given the others, with W and the rest averaged out."""
    result = advance(problem, state, sweeps, seed, holdout)
    early, late = result["log_likelihood"].sum(-1).tensor_split(2)
    held = torch.cat([holdout.mask(block) for runs in problem.runs for block in split_into_blocks(runs)])
    seen = _leave_one_out(Posterior(problem, holdout.thin), result)
    unseen = _leave_one_out(Posterior(problem), result)[:, held]
    return last_state(result)._asdict() | {
        # For a run that the chain has seen, the density is the harmonic mean over the draws, here to second order. A
        # short chain gives too small a variance, so this flatters; but it rests on four times as many runs.
        "seen": seen.mean(0) - seen.var(0) / 2,
        "unseen": unseen.logsumexp(0) - math.log(len(unseen)),
        "climb": late.mean() - early.mean(),
    }


def _leave_one_out(posterior: Posterior, stretch: Result) -> Tensor:
    """`(draws, runs)` log densities of each run given the rest of its block."""
    draws = map(posterior.predictives, stretch["vectors"], stretch["projections"])
    return torch.stack([torch.cat([block.leave_one_out() for blocks in draw for block in blocks]) for draw in draws])


def _bare_optimum(problem: Problem, state: ChainState) -> Result:
    """The greatest likelihood of the paper's model that a climb from this state finds."""
    (vector, projection), bare = state.position(problem), problem.bare()
    start, noise = plain_vector(bare), bare.positions("log_noise")
    bare.carry_over(start, problem, vector)
    start[noise] = plain_vector(bare)[noise]  # it must now cover what the residual explained
    if problem.model.relevance:
        projection = orthonormalize(normalize_relevance(vector[: problem.shared])[:, None] * projection)
    likelihood = Posterior(bare).log_likelihood
    with torch.no_grad():
        return {"log_likelihood": likelihood(*maximize(bare, likelihood, start, projection, _BARE_ITERATIONS)).value}
