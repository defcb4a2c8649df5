"""The search for starts: candidates are polished on most of the runs and judged on the rest."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.selection.holdout import Holdout, held_out_score
from mfgp_embed.inference.starts.candidates import candidates
from mfgp_embed.inference.starts.points import Starts, plain_vector

_TURNING_ITERATIONS, _CHECK_EVERY, _PATIENCE = 8, 5, 3


def find_starts(
    problem: Problem, seed: Seed, from_data: bool = True, below: Starts | None = None, iterations: int = 80
) -> Procedure[Starts]:
    """Starts at the problem's dimension.

    :param below: those of the dimension below, to build on.
    :param iterations: the most that polish each.
    """
    model, thin, stage = problem.model, Holdout(seed).thin, "finding starts"
    if model.embedding.plain:
        points = [(plain_vector(problem), torch.eye(model.input_dim, dtype=torch.float64, device=model.device))]
    else:
        training = replace(problem, runs=tuple(map(thin, problem.runs)))
        [found] = yield Batch([Task(candidates, (training, below, from_data, seed.child("starts", model.dim)))], stage)
        points = list(zip(found["vectors"], found["projections"], strict=True))
    polished = yield Batch([Task(_polish, (problem, thin, *point, iterations)) for point in points], stage)
    polished = sorted(polished, key=lambda each: -float(each["scores"]))
    return Starts(*(torch.stack([each[name] for each in polished]) for name in Starts._fields))


def climb_dimensions(problem: Problem, seed: Seed, from_data: bool) -> Procedure[Starts]:
    """Better starts at several times the cost: those of each dimension are polished before a direction is added."""
    starts = None
    for dim in range(1, 1 if problem.model.embedding.plain else problem.model.dim):
        starts = yield from find_starts(problem.with_dim(dim).with_rbf(), seed, from_data, starts)
    return (yield from find_starts(problem, seed, from_data, starts))


def _polish(
    problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor, iterations: int
) -> Result:
    """Climb the posterior of the runs that `thin` keeps, for as long as the others' predictions improve."""
    whole, part = Posterior(problem), Posterior(problem, thin)

    def judged(vector: Tensor, projection: Tensor) -> tuple[Tensor, Tensor, float]:
        score = vector.new_tensor(held_out_score(whole, part, vector, projection))
        return vector, projection, float(whole.with_projection_prior(score, projection, projection)[0])

    best, iteration, best_iteration = judged(vector, projection), 0, 0

    def overfits(vector: Tensor, projection: Tensor) -> bool:
        nonlocal best, iteration, best_iteration
        iteration += 1
        if iteration % _CHECK_EVERY == 0 and (current := judged(vector, projection))[2] > best[2]:
            best, best_iteration = current, iteration
        return iteration - best_iteration >= _PATIENCE * _CHECK_EVERY

    # W first, or else the lengthscales would give up on a wiggly link before its direction was sharp enough to show it.
    if problem.model.projection_moves:
        given = part.given(vector)

        def turning_only(vector: Tensor, projection: Tensor) -> Evaluation:
            value, gradient = given(projection)
            return Evaluation(value, torch.zeros_like(vector), gradient)

        turned = judged(*maximize(part.problem, turning_only, vector, projection, _TURNING_ITERATIONS))
        best = max(best, turned, key=lambda each: each[2])
    last = judged(*maximize(part.problem, part, *best[:2], iterations, stop=overfits))
    vector, projection, score = max(best, last, key=lambda each: each[2])
    return {"vectors": vector, "projections": projection, "scores": vector.new_tensor(score)}
