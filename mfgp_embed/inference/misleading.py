"""Leaving out cheap levels that make the predictions of the levels above them worse.

All levels share W and the relevance. Cheap runs that follow other directions outnumber the expensive ones and take
both over, and a rho of zero does not undo that.
"""

import math
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.inference.chain import initial_state
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.holdout import Holdout
from mfgp_embed.inference.mcmc import Sweeps, advance
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.pilots import pilot_sweeps, standard_error
from mfgp_embed.inference.posterior import Posterior, Problem
from mfgp_embed.inference.starts import Starts, plain_vector

# Below this standardised rho, a level explains less than two thirds of the variance of the next.
_WEAK_RHO = 0.8
# The levels that would be left must have this many runs, so that four or more are held out.
_FEWEST_RUNS = 17
# Leaving levels out must gain this many standard errors, and this much log density: a few runs may agree by chance.
_CLEAR, _LEAST_GAIN = 2.0, 3.0
_ITERATIONS = 60


def suspect_levels(problem: Problem, vector: Tensor) -> int:
    """The number of levels below the weakest rho of this vector, if it is weak and enough runs lie above; else 0."""
    if problem.model.num_levels == 1 or problem.model.fixed_rho is not None:
        return 0
    rho, below = vector[problem.positions("rho")].abs().amin(0).min(0)
    count = int(below) + 1
    enough = all(int((runs.levels >= count).sum()) >= _FEWEST_RUNS for runs in problem.runs)
    return count if enough and rho < _WEAK_RHO else 0


def levels_left_out(problem: Problem, vector: Tensor) -> int:
    """The number of levels that the fit which drew this vector left out. No chain draws a rho of exactly zero."""
    count = suspect_levels(problem, vector)
    return count if count and not vector[problem.positions("rho")[:, count - 1]].any() else 0


def without_levels(problem: Problem, count: int) -> Problem:
    """The problem without its cheapest levels."""
    model, above = problem.model, (runs[runs.levels >= count] for runs in problem.runs)
    return replace(problem, runs=tuple(replace(runs, levels=runs.levels - count) for runs in above)).with_models(
        num_levels=model.num_levels - count,
        nugget=model.nugget and model.num_levels - count > 1,
        base_kernels=model.base_kernels and model.base_kernels[count:],
    )


def positions_within(whole: Problem, upper: Problem) -> Tensor:
    """Where each entry of the upper levels' vector lies in that of all levels, at the same dimension."""
    where = torch.empty(upper.size, dtype=torch.long, device=upper.model.device)
    for name in upper.model.shapes:
        here, there = upper.positions(name).flatten(1), whole.positions(name).flatten(1)
        where[here] = there[:, there.shape[1] - here.shape[1] :]  # each is ordered by level
    return where


def better_without(
    whole: tuple[Problem, Starts], upper: tuple[Problem, Starts], warmup: int | None, seed: Seed
) -> Procedure[bool]:
    """Whether a pilot on the upper levels alone predicts their held-out runs clearly better than one on all levels."""
    masks = [Holdout(seed).mask(runs) for runs in upper[0].runs]
    tasks = [
        Task(_pilot, (problem, starts, masks, pilot_sweeps(warmup), seed.child("levels", k)))
        for k, (problem, starts) in enumerate([whole, upper])
    ]
    with_all, without = yield Batch(tasks, "checking the cheap levels")
    gains = without["density"] - with_all["density"]
    return bool(gains.mean() > _CLEAR * standard_error(gains) and gains.sum() > _LEAST_GAIN)


def restore_levels(problem: Problem, inferred: Inferred) -> Procedure[Inferred]:
    """Draws for all of a problem's levels, from those for its upper ones, whose predictions stay as they are.

    The rho between the two groups is zero. The levels below get a point estimate, given the others' W and relevance.
    """
    upper, draws = inferred.problem, inferred.draws
    problem, count = problem.with_dim(upper.model.dim), problem.model.num_levels - upper.model.num_levels
    task = Task(_fit_lower, (problem, upper, count, draws.vectors[0, -1], draws.projections[0, -1]))
    [lower] = yield Batch([task], "fitting the unused levels")
    vectors = lower["vector"].repeat(*draws.vectors.shape[:2], 1)
    vectors[..., positions_within(problem, upper)] = draws.vectors
    return replace(inferred, problem=problem, draws=draws._replace(vectors=vectors), unused_levels=count)


def _pilot(problem: Problem, starts: Starts, masks: list[Tensor], sweeps: Sweeps, seed: Seed) -> Result:
    """The log density of each held-out run. The masks cover each output's last runs, which are the upper levels'."""
    masks = [
        torch.cat([mask.new_zeros(len(runs) - len(mask)), mask]) for runs, mask in zip(problem.runs, masks, strict=True)
    ]
    seen = replace(problem, runs=tuple(runs[~mask] for runs, mask in zip(problem.runs, masks, strict=True)))
    held = [runs[mask] for runs, mask in zip(problem.runs, masks, strict=True)]
    stretch = advance(seen, initial_state(seen, starts.vectors[0], starts.projections[0]), sweeps, seed)
    draws = map(Posterior(seen).predictives, stretch["vectors"], stretch["projections"])
    densities = torch.stack(
        [torch.cat([blocks[0].log_density(runs) for blocks, runs in zip(draw, held, strict=True)]) for draw in draws]
    )
    return {"density": densities.logsumexp(0) - math.log(len(densities))}


def _fit_lower(problem: Problem, upper: Problem, count: int, upper_vector: Tensor, projection: Tensor) -> Result:
    start, where = plain_vector(problem), positions_within(problem, upper)
    links = [problem.positions(name)[:, count - 1] for name in ("rho", "rho_slope") if name in problem.model.shapes]
    fixed = torch.zeros_like(start, dtype=torch.bool).index_fill(0, where, True)
    start[where] = upper_vector
    for link in links:
        start[link], fixed[link] = 0.0, True
    posterior = Posterior(problem)

    def objective(vector: Tensor, projection: Tensor) -> Evaluation:
        value, gradient, projection_gradient = posterior(start.where(fixed, vector), projection)
        return Evaluation(value, gradient.masked_fill(fixed, 0.0), projection_gradient)

    found = maximize(problem, objective, start, projection, _ITERATIONS, move_projection=False)[0]
    return {"vector": start.where(fixed, found)}
