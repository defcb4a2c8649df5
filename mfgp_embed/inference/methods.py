"""From a problem and the settings to the procedure that solves it."""

from dataclasses import replace

from mfgp_embed.execution.tasks import Batch, Procedure, Seed, Task
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.mcmc.effort import EFFORTS
from mfgp_embed.inference.mcmc.sampling import STRETCH, Plan, sample
from mfgp_embed.inference.paper.search import search
from mfgp_embed.inference.point.estimate import estimate
from mfgp_embed.inference.point.nested import require_nested
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.selection.dimension import paper_criteria
from mfgp_embed.inference.selection.levels import (
    above_cut,
    cut_pays,
    may_cut,
    weakest_link,
    with_cut,
    with_lower_levels,
)
from mfgp_embed.inference.selection.parts import choose_parts
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.search import find_starts
from mfgp_embed.inference.starts.suspects import find_suspects, with_suspects
from mfgp_embed.model.outliers import OutlierNoise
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


def _choose_model(
    problem: Problem, settings: ModelSettings, seed: Seed, starts: Starts | None
) -> Procedure[tuple[Problem, Starts]]:
    """The problem to sample, with its starts. It lacks the runs below any cut."""
    from_data, polish = settings.start != "random", EFFORTS[settings.effort].polish
    # A warm-up that is set short asks for a quick look, so the searches before it are cut in proportion.
    iterations = polish if settings.warmup == "auto" else min(polish, 5 + 2 * settings.warmup)
    if starts is not None:
        return (yield from choose_parts(above_cut(problem), starts, settings, iterations // 3))
    searched = yield from _robust_starts(problem, seed, from_data, iterations)
    whole = yield from choose_parts(*searched, settings, iterations // 3)
    cut = weakest_link(searched[0], searched[1].vectors[0])
    if may_cut(problem, cut, settings):
        above = yield from _robust_starts(above_cut(with_cut(problem, cut)), seed, from_data, iterations)
        if (yield from cut_pays(whole, above, seed)):
            return (yield from choose_parts(*above, settings, iterations // 3))
    return whole


def _sample(problem: Problem, settings: ModelSettings, seed: Seed, starts: Starts | None) -> Procedure[Inferred]:
    """The default method."""
    runs, effort = problem.runs[0], EFFORTS[settings.effort]
    if starts is not None:  # chains that go on from an earlier fit need no first stretch to arrive
        effort = effort._replace(warmup=max(effort.warmup - STRETCH, STRETCH))
    problem, starts = yield from _choose_model(problem, settings, seed, starts)
    warmup, draws = (None if count == "auto" else count for count in (settings.warmup, settings.draws))
    vectorize = problem.model.device.type == "cuda" if settings.vectorize == "auto" else settings.vectorize
    inferred = yield from sample(problem, starts, Plan(settings.chains, warmup, draws, effort, vectorize), seed)
    if problem.model.link.cut:
        inferred = yield from with_lower_levels(inferred, runs)
    if not problem.model.embedding.ordered:
        return inferred
    vector, projection = inferred.draws.vectors[0, -1], inferred.draws.projections[0, -1]
    dimensions = yield from paper_criteria(problem, vector, projection, fit=settings.effort == "thorough")
    return replace(inferred, dimensions=dimensions)
