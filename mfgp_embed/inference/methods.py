"""From a problem and the settings to the procedure that solves it."""

from dataclasses import replace
from typing import Any, NamedTuple

from mfgp_embed.execution.tasks import Procedure, Seed
from mfgp_embed.inference import mcmc, misleading, paper, point
from mfgp_embed.inference.dimension import choose_dimension
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.nested import require_nested
from mfgp_embed.inference.posterior import Problem
from mfgp_embed.inference.starts import Starts, find_starts
from mfgp_embed.settings import ModelSettings


class _Plan(NamedTuple):
    """A problem at a settled dimension, where its chains start, and the dimensions that were tried."""

    problem: Problem
    starts: Starts
    dimensions: list[dict[str, Any]]


def infer(
    problem: Problem, settings: ModelSettings, seed: Seed, choose: bool, starts: Starts | None
) -> Procedure[Inferred]:
    """Solve a problem by the method that the settings name.

    :param choose: choose the dimension, up to the problem's.
    :param starts: from an earlier fit, at the problem's dimension; `None` to search for some.
    """
    from_data = settings.start != "random"
    if settings.objective == "restricted":
        require_nested(problem)
    if settings.method == "paper":
        return (yield from paper.search(problem, settings, seed, choose, starts))
    if settings.method == "map":
        objective = "posterior" if settings.objective == "auto" else settings.objective
        return (yield from point.estimate(problem, objective, from_data, seed, choose, starts))
    return (yield from _sample(problem, settings, seed, choose, starts))


def _sample(
    problem: Problem, settings: ModelSettings, seed: Seed, choose: bool, starts: Starts | None
) -> Procedure[Inferred]:
    """The default method: settle the dimension and which levels to use, then run the chains."""
    warmup, draws = (None if count == "auto" else count for count in (settings.warmup, settings.draws))
    from_data = settings.start != "random"

    def prepare(own: Problem) -> Procedure[_Plan]:
        if not choose:
            return _Plan(own, (yield from find_starts(own, seed, from_data)), [])
        found, dimensions = yield from choose_dimension(own, seed, from_data, warmup)
        return _Plan(own.with_dim(found.projections.shape[-1]), found, dimensions)

    if starts is None:
        plan = yield from prepare(problem)
        if count := misleading.suspect_levels(plan.problem, plan.starts.vectors[0]):
            upper = misleading.without_levels(plan.problem, count)
            other = upper, (yield from find_starts(upper, seed, from_data))
            if (yield from misleading.better_without(plan[:2], other, warmup, seed)):
                plan = (yield from prepare(upper.with_dim(problem.model.dim))) if choose else _Plan(*other, [])
    elif count := misleading.levels_left_out(problem, starts.vectors[0]):
        upper = misleading.without_levels(problem, count)
        plan = _Plan(upper, starts._replace(vectors=starts.vectors[:, misleading.positions_within(problem, upper)]), [])
    else:
        plan = _Plan(problem, starts, [])
    inferred = yield from mcmc.sample(plan.problem, plan.starts, settings.chains, warmup, draws, seed)
    if plan.problem.model.num_levels < problem.model.num_levels:
        inferred = yield from misleading.restore_levels(problem, inferred)
    return replace(inferred, dimensions=plan.dimensions)
