"""Cutting off cheap levels that mislead.

All levels share W and the relevance. Cheap runs that follow other directions outnumber the expensive ones and take both
over, and a rho of zero does not undo that. The levels above a cut are therefore sampled alone.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Seed, Task
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.draws import Draws, Inferred, describe
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.selection.holdout import Holdout, held_out_score
from mfgp_embed.inference.starts.points import Starts, plain_vector
from mfgp_embed.model.link import Link
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.relevance import normalize
from mfgp_embed.settings import ModelSettings

# Below this standardised rho, the level below explains less than half of a level's variance.
_WEAK_RHO = 0.7
# With fewer runs above the cut, too few are held out to judge it.
_FEWEST_RUNS = 17
# A cut must raise the log density of those by this much, and by this much more for each, since starts are rough.
_LEAST_GAIN, _GAIN_PER_RUN = 3.0, 0.5
_LOWER_ITERATIONS = 40


def weakest_link(problem: Problem, vector: Tensor) -> int:
    """The level that depends least on the one below it, if its rho is weak for some output; otherwise 0."""
    if problem.model.num_levels == 1:
        return 0
    owners = zip(problem.models, problem.split(vector), strict=True)
    size, link = torch.stack([model.link.rho(model.layout.values(own)).abs() for model, own in owners]).amin(0).min(0)
    return int(link) + 1 if size < _WEAK_RHO else 0


def may_cut(problem: Problem, level: int, settings: ModelSettings) -> bool:
    """Whether a cut below this level can be tried. It needs one output with a learned rho, and runs on both sides."""
    above = int((problem.runs[0].levels >= level).sum())
    free = settings.method == "mcmc" and settings.link != "nonlinear" and problem.model.link == Link()
    return free and len(problem.models) == 1 and _FEWEST_RUNS <= above < problem.rows


def with_cut(problem: Problem, level: int) -> Problem:
    """The problem in which this level does not depend on the one below."""
    return problem.with_models(lambda model: replace(model, link=Link(cut=level)))


def above_cut(problem: Problem) -> Problem:
    """The problem without the runs below its cut, if it has one."""
    cut = problem.model.link.cut
    return replace(problem, runs=tuple(runs[runs.levels >= cut] for runs in problem.runs)) if cut else problem


def cut_pays(whole: tuple[Problem, Starts], above: tuple[Problem, Starts], seed: Seed) -> Procedure[bool]:
    """Whether the held-out runs above a cut are predicted much better without the runs below it.

    :param seed: that of both searches for starts, which have then held out the same runs above the cut.
    """
    cut = above[0].model.link.cut
    tasks = [
        Task(_score, (each, starts.vectors[0], starts.projections[0], cut, seed)) for each, starts in (whole, above)
    ]
    together, alone = yield Batch(tasks, "checking the levels")
    held_out = int(Holdout(seed).mask(above[0].runs[0]).sum())
    return bool(alone["score"] > together["score"] + _LEAST_GAIN + _GAIN_PER_RUN * held_out)


@torch.no_grad()
def _score(problem: Problem, vector: Tensor, projection: Tensor, cut: int, seed: Seed) -> Result:
    holdout = Holdout(seed)

    def with_held_out_above(runs: Runs) -> Runs:
        return runs[~holdout.mask(runs) | (runs.levels >= cut)]

    posteriors = Posterior(problem, with_held_out_above), Posterior(problem, holdout.thin)
    return {"score": vector.new_tensor(held_out_score(*posteriors, vector, projection))}


def with_lower_levels(inferred: Inferred, runs: Runs) -> Procedure[Inferred]:
    """Draws from above a cut, as draws for all the runs. The levels below get a point estimate of their own entries."""
    problem, draws = replace(inferred.problem, runs=(runs,)), inferred.draws
    [found] = yield Batch([Task(_estimate_lower, (problem, draws.vectors, draws.projections))], "fitting cheap levels")
    return replace(inferred, problem=problem, draws=Draws(**found))


@torch.no_grad()
def _estimate_lower(problem: Problem, vectors: Tensor, projections: Tensor) -> Result:
    cut, runs = problem.model.link.cut, problem.runs[0]

    def is_lower(parameter: Parameter) -> Tensor:
        lower = torch.zeros(parameter.shape, device="cpu")
        if parameter.axes.keys() & {"level", "lower_level", "upper_level"}:
            lower[: cut - parameter.level_of(0)] = 1
        return lower

    free, below = problem.gather(is_lower), replace(problem, runs=(runs[runs.levels < cut],))
    start = _less_relevance(problem, plain_vector(problem).where(free > 0, vectors[0, -1]), 1.0)
    best = maximize(
        below, Posterior(below), start, projections[0, -1], _LOWER_ITERATIONS, move_projection=False, free=free
    )[0]
    vectors = _less_relevance(problem, _less_relevance(problem, best, -1.0).where(free > 0, vectors), 1.0)
    return describe(problem, vectors, projections)


def _less_relevance(problem: Problem, vectors: Tensor, power: float) -> Tensor:
    """The vectors with the lower levels' own relevance divided by this power of the shared one. The shared one suits
    only the levels above the cut, and changes from draw to draw."""
    if "level_relevance" not in problem.model.layout:
        return vectors
    shared, vectors = normalize(problem.model.layout.values(vectors)["relevance"]).log(), vectors.clone()
    vectors[..., problem.positions("level_relevance")[0, : problem.model.link.cut]] -= power * shared.unsqueeze(-2)
    return vectors
