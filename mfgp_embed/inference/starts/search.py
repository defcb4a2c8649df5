"""The search for starts: candidates are polished on most of the runs and judged on the rest."""

import itertools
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
from mfgp_embed.inference.starts.candidates import candidates
from mfgp_embed.inference.starts.holdout import Holdout, held_out_score
from mfgp_embed.inference.starts.points import Starts, initial_hyperparameters

_TURNING_ITERATIONS, _CHECK_EVERY, _PATIENCE = 8, 5, 3
# A start is dropped if its held-out log density is this far below the best one's. A short chain would not recover.
_MARGIN = 10.0
# The terms on all inputs that get a start of their own.
_RESIDUALS = ("smooth", "residual")


def find_starts(
    problem: Problem, seed: Seed, from_data: bool = True, below: Starts | None = None, iterations: int = 80
) -> Procedure[Starts]:
    """Starts at the problem's dimension.

    :param below: those of the dimension below, to build on.
    :param iterations: the most that polish each.
    """
    model, thin, stage = problem.model, Holdout(seed).thin, "finding starts"
    if model.embedding.plain:
        identity = torch.eye(model.input_dim, dtype=torch.float64, device=model.device)
        tasks = [Task(_polish, (problem, thin, initial_hyperparameters(problem), identity, iterations))]
    else:
        training = replace(problem, runs=tuple(map(thin, problem.runs)))
        [found] = yield Batch([Task(candidates, (training, below, from_data, seed.child("starts", model.dim)))], stage)
        point = found["guess"], found["projections"][0]
        residuals = [name for name in _RESIDUALS if f"{name}_amplitude" in model.layout and below is None]
        tasks = [Task(_fit_residual, (problem, thin, *point, name, iterations)) for name in residuals]
        points = zip(found["vectors"], found["projections"], strict=True)
        tasks += [Task(_polish, (problem, thin, *point, iterations)) for point in points]
    polished = yield Batch(tasks, stage)
    polished = sorted(polished, key=lambda each: -float(each["scores"]))
    polished = [each for each in polished if not each["scores"] < polished[0]["scores"] - _MARGIN]
    vectors, projections, scores = (torch.stack([each[name] for each in polished]) for name in Starts._fields[:3])
    return Starts(vectors, projections, scores)


def climb_dimensions(problem: Problem, seed: Seed, from_data: bool) -> Procedure[Starts]:
    """Better starts at several times the cost: those of each dimension are polished before a direction is added."""
    starts = None
    for dim in range(1, 1 if problem.model.embedding.plain else problem.model.dim):
        starts = yield from find_starts(problem.with_dim(dim).with_rbf(), seed, from_data, starts)
    return (yield from find_starts(problem, seed, from_data, starts))


def _fit_residual(
    problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor, term: str, iterations: int
) -> Result:
    """A start for functions that a GP on all inputs explains best: the mode, with the embedding held small.

    Without W to overfit, a chain soon leaves a mode that is too sharp, but is slow to find the relevance by itself. So
    this does not stop early, and is only scored by the best that the held-out runs were predicted on the way.
    """
    whole, part, vector, scores = Posterior(problem), Posterior(problem, thin), vector.clone(), []
    vector[problem.positions(f"{term}_amplitude")] = vector[problem.positions("amplitude")]
    vector[problem.positions("amplitude")] -= 3.0
    vector[problem.positions(f"{term}_lengthscale")] -= 0.5
    vector[problem.positions("noise")] -= 1.0
    free, counter = problem.gather(lambda parameter: parameter.name != "amplitude"), itertools.count(1)

    def watch(vector: Tensor, projection: Tensor) -> bool:
        if next(counter) % _CHECK_EVERY == 0:
            scores.append(held_out_score(whole, part, vector, projection))
        return False

    scores.append(held_out_score(whole, part, vector, projection))
    vector = maximize(problem, part, vector, projection, iterations, move_projection=False, free=free, stop=watch)[0]
    score = whole.with_projection_prior(vector.new_tensor(max(scores)), projection, projection)[0]
    return {"vectors": vector, "projections": projection, "scores": score}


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
