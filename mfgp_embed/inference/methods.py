"""From a problem and the settings to the procedure that solves it."""

from dataclasses import replace

from mfgp_embed.execution.tasks import Procedure, Seed
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.inference.dimension import paper_criteria
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.link_choice import choose_link
from mfgp_embed.inference.mcmc.effort import effort_for
from mfgp_embed.inference.mcmc.sampling import Plan, sample
from mfgp_embed.inference.paper.search import search
from mfgp_embed.inference.point.estimate import estimate
from mfgp_embed.inference.point.nested import require_nested
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts
from mfgp_embed.inference.starts.suspects import robust_starts
from mfgp_embed.settings import ModelSettings

# On a CPU, chains in a batch share Python's overhead. They go in fours, and in pairs, up to these numbers of rows.
_MOST_ROWS_IN_FOURS, _MOST_PAIRED_ROWS = 160, 400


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


def _sample(problem: Problem, settings: ModelSettings, seed: Seed, starts: Starts | None) -> Procedure[Inferred]:
    """The default method."""
    effort = effort_for(settings.effort, problem.model.input_dim)
    warmup, draws = (None if count == "auto" else count for count in (settings.warmup, settings.draws))
    # A warm-up that is set short asks for a quick look, so the searches before it are cut in proportion.
    iterations = effort.polish if warmup is None else min(effort.polish, 5 + 2 * warmup)
    if starts is None:
        starts = yield from robust_starts(problem, seed, settings.start != "random", iterations)
    if settings.resolved("link") != "linear":
        problem, starts = yield from choose_link(problem, starts, settings.link == "nonlinear", iterations // 5)
    plan = Plan(settings.chains, warmup, draws, effort, _batch_size(problem, settings))
    inferred = yield from sample(problem, starts, plan, seed)
    if not problem.model.embedding.ordered:
        return inferred
    vector, projection = inferred.draws.vectors[0, -1], inferred.draws.projections[0, -1]
    dimensions = yield from paper_criteria(problem, vector, projection, fit=settings.effort == "thorough")
    return replace(inferred, dimensions=dimensions)


def _batch_size(problem: Problem, settings: ModelSettings) -> int:
    """How many chains to advance together. It must not depend on the number of workers, since the draws would too."""
    if settings.vectorize != "auto":
        return settings.chains if settings.vectorize else 1
    if problem.model.device.type == "cuda":
        return settings.chains
    rows = max(split_into_blocks(runs)[0].size for runs in problem.runs)
    if rows <= _MOST_ROWS_IN_FOURS:
        return 4
    return 2 if settings.chains > 2 and rows <= _MOST_PAIRED_ROWS else 1
