"""The search for starts: candidates are polished on most of the runs and judged on the rest."""

import math
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from typing import Any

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
from mfgp_embed.model.parameters import RESIDUAL_STARTS, Role

_TURNING_ITERATIONS, _CHECK_EVERY, _PATIENCE = 8, 5, 3
# A start is dropped if its held-out log density is this far below the best one's. A short chain would not recover.
_MARGIN = 10.0
# A start that leaves the function to the residual has no W to sharpen, and gets this share of the iterations.
_RESIDUAL_SHARE = 0.4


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
        declared = {name for each in model.layout.parameters.values() if not each.role for name in each.other_starts}
        names = [name for name in RESIDUAL_STARTS if name in declared and below is None]
        searches: list[tuple[Any, ...]] = [
            (_fit_residual, found["guess"], found["projections"][0], iterations, name) for name in names
        ]
        if model.link.skips:  # A cheap level can pass for the one below plus noise, and a chain stays in that mode.
            links, zero = (problem.positions(Role.RHO)[:, :-1],), found["guess"].new_zeros(())
            searches += [(search, vector.index_put(links, zero), *rest) for search, vector, *rest in searches]
        searches += [(_polish, *each, iterations) for each in zip(found["vectors"], found["projections"], strict=True)]
        tasks = [Task(search, (problem, thin, *arguments)) for search, *arguments in searches]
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


class _HeldOut:
    """Follows a search on the runs that `thin` keeps, and remembers where the others were predicted best."""

    def __init__(self, problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor) -> None:
        self._whole, self.part, self._iterations = Posterior(problem), Posterior(problem, thin), 0
        self.best, self.score, self._since_best = (vector, projection), -math.inf, 0
        self.judge(vector, projection)

    def judge(self, vector: Tensor, projection: Tensor) -> None:
        """Take the point as the best if it is."""
        score = vector.new_tensor(held_out_score(self._whole, self.part, vector, projection))
        score = self._whole.with_projection_prior(score, projection, projection)[0]
        if score > self.score:
            self.best, self.score, self._since_best = (vector, projection), float(score), 0

    def step(self, vector: Tensor, projection: Tensor, patience: float = _PATIENCE) -> bool:
        """Note one more iteration, and say whether this many checks have passed without a better prediction."""
        self._iterations, self._since_best = self._iterations + 1, self._since_best + 1
        if self._iterations % _CHECK_EVERY == 0:
            self.judge(vector, projection)
        return self._since_best >= patience * _CHECK_EVERY

    def result(self, vector: Tensor, projection: Tensor) -> Result:
        """A start with the best score."""
        return {"vectors": vector, "projections": projection, "scores": vector.new_tensor(self.score)}


def _fit_residual(
    problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor, iterations: int, name: str
) -> Result:
    """A start for functions that a GP on all inputs explains best: the mode, with the embedding held small.

    Without W to overfit, a chain soon leaves a mode that is too sharp, but is slow to find the relevance by itself. So
    this does not stop early, and is only scored by the best that the held-out runs were predicted on the way.
    """
    own = problem.gather(lambda parameter: parameter.other_starts.get(name, math.nan))
    vector, free = vector.where(own.isnan(), own), problem.gather(lambda parameter: parameter.role != Role.AMPLITUDE)
    held, length = _HeldOut(problem, thin, vector, projection), math.ceil(_RESIDUAL_SHARE * iterations)
    watch = partial(held.step, patience=math.inf)
    return held.result(
        *maximize(problem, held.part, vector, projection, length, move_projection=False, free=free, stop=watch)
    )


def _polish(
    problem: Problem, thin: Callable[[Runs], Runs], vector: Tensor, projection: Tensor, iterations: int
) -> Result:
    """Climb the posterior of the runs that `thin` keeps, for as long as the others' predictions improve."""
    held = _HeldOut(problem, thin, vector, projection)
    # W first, or else the lengthscales would give up on a wiggly link before its direction was sharp enough to show it.
    if problem.model.projection_moves:
        given = held.part.given(vector)

        def turning_only(vector: Tensor, projection: Tensor) -> Evaluation:
            value, gradient = given(projection)
            return Evaluation(value, torch.zeros_like(vector), gradient)

        held.judge(*maximize(problem, turning_only, vector, projection, _TURNING_ITERATIONS))
    held.judge(*maximize(problem, held.part, *held.best, iterations, stop=held.step))
    return held.result(*held.best)
