"""One best point: the hyperparameters and the projection that maximise the posterior or a likelihood."""

import math
import warnings
from dataclasses import replace
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.errors import ConvergenceWarning, OverfittingWarning
from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.inference.dimension import information_criterion
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.optimize import Objective, maximize
from mfgp_embed.inference.point.nested import Restricted
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.search import climb_dimensions, find_starts
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel import orthonormalize

RUNS_PER_ANGLE = 5
"""A single subspace is trusted if there are this many runs for each of the d (D - d) angles that fix it."""

_ITERATIONS = 80
# Climbing goes on until a round gains less log density than this: what one parameter loses at its standard error.
_MOST_ROUNDS, _NEGLIGIBLE = 12, 0.5
# A further direction must raise the held-out log density by this much.
_LEAST_GAIN = 4.0
# A lengthscale this far above the prior's centre leaves a direction with next to no effect.
_IDLE_LOG_LENGTHSCALE = 5.0


def estimate(
    problem: Problem, objective: str, from_data: bool, seed: Seed, choose: bool, starts: Starts | None
) -> Procedure[Inferred]:
    """The best point at the problem's dimension. With `choose`, add directions up to that for as long as they help.

    A direction helps if it raises both the starts' held-out log density and BIC. The first alone would reward the
    longer polish that a higher dimension has had, and the second alone an optimum that only fits noise.
    """
    table: list[dict[str, Any]] = []
    best: tuple[Problem, Result] | None = None
    for dim in range(1 if choose else problem.model.dim, problem.model.dim + 1):
        current = problem.with_dim(dim)
        if choose:
            starts = yield from find_starts(current, seed, from_data, starts)
        elif starts is None:
            starts = yield from climb_dimensions(current, seed, from_data)
        assert starts is not None
        score = float(starts.scores[0])
        promising = not table or score > (table[-1]["score"] or -math.inf) + _LEAST_GAIN
        points = starts.points
        if best is not None and not promising and Role.LENGTHSCALE in current.model.layout:
            points = [_widened(*best, current, starts)]  # only for the table, so one cheap round will do
        end = yield from _climb_from(current, objective, points, _MOST_ROUNDS if promising else 0)
        row = information_criterion(current, float(end["log_likelihood"]))
        table.append(row | {"score": score if math.isfinite(score) else None})
        if best is not None and not (promising and (row["bic"] or -math.inf) > (table[-2]["bic"] or -math.inf)):
            break
        best = current, end
    assert best is not None
    problem, end = best
    inferred = yield from as_inferred(problem, end["vector"], end["projection"])
    notes = {"objective": objective, "converged": bool(end["gain"] < _NEGLIGIBLE)}
    if not notes["converged"]:
        warnings.warn(
            f"The point estimate was still rising after {_MOST_ROUNDS} rounds. Go on from it with start_from "
            "(warm_start in a config), or use method='mcmc'.",
            ConvergenceWarning,
            stacklevel=2,
        )
    return replace(inferred, notes=notes, dimensions=table if choose else [])


def _widened(lower: Problem, end: Result, problem: Problem, starts: Starts) -> tuple[Tensor, Tensor]:
    """The optimum of the dimension below, with a further direction that does nothing yet."""
    vector = problem.normal_prior()[0]
    vector[problem.positions(Role.LENGTHSCALE)] += _IDLE_LOG_LENGTHSCALE
    problem.carry_over(vector, lower, end["vector"])
    return vector, orthonormalize(torch.cat([end["projection"], starts.projections[0][:, -1:]], 1))


def _climb_from(
    problem: Problem, objective: str, points: list[tuple[Tensor, Tensor]], rounds: int
) -> Procedure[Result]:
    """One round from each point, then up to `rounds` more from the highest end."""
    for done in range(rounds + 1):
        tasks = [Task(climb, (problem, objective, *point)) for point in points]
        ends = yield Batch(tasks, f"maximising, d = {problem.model.dim}", done, rounds + 1)
        end = max(ends, key=lambda each: float(each["value"]))
        points = [(end["vector"], end["projection"])]
        if end["gain"] < _NEGLIGIBLE:
            break
    return end


def climb(problem: Problem, name: str, vector: Tensor, projection: Tensor) -> Result:
    """One round of the optimiser, on everything at once."""
    posterior = Posterior(problem)
    objective: Objective = posterior if name == "posterior" else posterior.log_likelihood
    if name == "restricted":
        objective = Restricted(problem)
    before = objective(vector, projection).value
    vector, projection = maximize(problem, objective, vector, projection, _ITERATIONS)
    value = objective(vector, projection).value
    if isinstance(objective, Restricted):
        vector = objective.complete(vector, projection)
    return {
        "vector": vector,
        "projection": projection,
        "value": value,
        "gain": value - before,
        "log_likelihood": posterior.given(vector).value(projection),
    }


def as_inferred(problem: Problem, vector: Tensor, projection: Tensor) -> Procedure[Inferred]:
    """A point as one chain of one draw, with a warning if the runs are too few for one point to stand for all."""
    model, runs = problem.model, max(len(each) for each in problem.runs)
    angles = model.dim * (model.input_dim - model.dim)
    if runs < RUNS_PER_ANGLE * angles:
        warnings.warn(
            f"{runs} runs are too few to trust a single projection of {model.input_dim} inputs to {model.dim}: that "
            f"takes {RUNS_PER_ANGLE * angles} or more. Expect overfitting and intervals that are far too narrow. "
            "Use method='mcmc', which averages over projections.",
            OverfittingWarning,
            stacklevel=2,
        )
    results = yield Batch([Task(describe, (problem, vector[None, None], projection[None, None]))], "finishing")
    return Inferred(problem, Draws.gather([results]))
