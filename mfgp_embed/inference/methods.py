"""From a problem and the settings to the procedure that solves it."""

from dataclasses import replace

from mfgp_embed.execution.tasks import Batch, Procedure, Seed, Task
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.sampling import Plan, sample
from mfgp_embed.inference.paper.search import search
from mfgp_embed.inference.point.estimate import estimate
from mfgp_embed.inference.point.nested import require_nested
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.selection.dimension import paper_criteria
from mfgp_embed.inference.selection.terms import choose_links, choose_main_effects
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.search import find_starts
from mfgp_embed.inference.starts.suspects import find_suspects, with_suspects
from mfgp_embed.model.outliers import OutlierNoise
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.residual import Residual
from mfgp_embed.settings import ModelSettings


def infer(
    problem: Problem, settings: ModelSettings, seed: Seed, choose: bool, starts: Starts | None
) -> Procedure[Inferred]:
    """Solve a problem by the method that the settings name.

    :param choose: have a point estimate choose the dimension, up to the problem's.
    :param starts: from an earlier fit, at the problem's dimension; `None` to search for some.
    """
    from_data = settings.start != "random"
    if settings.objective == "restricted":
        require_nested(problem)
    if settings.method == "paper":
        return (yield from search(problem, settings, seed, choose, starts))
    if settings.method == "map":
        objective = "posterior" if settings.objective == "auto" else settings.objective
        return (yield from estimate(problem, objective, from_data, seed, choose, starts))
    return (yield from _sample(problem, settings, seed, starts))


def _robust_starts(problem: Problem, seed: Seed, from_data: bool, iterations: int) -> Procedure[tuple[Problem, Starts]]:
    """Search for starts, and search again without any runs that the best one misses grossly."""
    starts = yield from find_starts(problem, seed, from_data, iterations=iterations)
    if isinstance(problem.model.noise, OutlierNoise):
        task = Task(find_suspects, (problem, starts.vectors[0], starts.projections[0]))
        [suspects] = yield Batch([task], "checking the runs")
        if any(map(len, suspects.values())):
            problem = with_suspects(problem, suspects)
            starts = yield from find_starts(problem, seed, from_data, iterations=iterations)
    return problem, starts


def _sample(problem: Problem, settings: ModelSettings, seed: Seed, starts: Starts | None) -> Procedure[Inferred]:
    """The default method: find starts, choose the terms, and run the chains."""
    from_data, effort = settings.start != "random", EFFORTS[settings.effort]
    # A warm-up that is set short asks for a quick look, so the searches before it are cut in proportion.
    iterations = effort.polish if settings.warmup == "auto" else min(effort.polish, 5 + 2 * settings.warmup)
    if starts is None:
        problem, starts = yield from _robust_starts(problem, seed, from_data, iterations)
    if settings.main_effects == "auto" and problem.model.has(Residual) and not problem.model.has(MainEffects):
        problem, starts = yield from choose_main_effects(problem, starts, iterations // 3)
    linkable = problem.model.num_levels > 1 and all(all(runs.counts(problem.model.num_levels)) for runs in problem.runs)
    if linkable and settings.resolved("link") != "linear":
        problem, starts = yield from choose_links(problem, starts, settings.link == "nonlinear", iterations // 3)
    warmup, draws = (None if count == "auto" else count for count in (settings.warmup, settings.draws))
    vectorize = problem.model.device.type == "cuda" if settings.vectorize == "auto" else settings.vectorize
    inferred = yield from sample(problem, starts, Plan(settings.chains, warmup, draws, effort, vectorize), seed)
    if not problem.model.embedding.ordered:
        return inferred
    vector, projection = inferred.draws.vectors[0, -1], inferred.draws.projections[0, -1]
    dimensions = yield from paper_criteria(problem, vector, projection, fit=settings.effort == "thorough")
    return replace(inferred, dimensions=dimensions)
