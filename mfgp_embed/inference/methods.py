"""From a problem and the settings to the procedure that solves it."""

from dataclasses import replace
from typing import Any

from mfgp_embed.inference import mcmc, paper, point
from mfgp_embed.inference.dimension import choose_dimension
from mfgp_embed.inference.draws import Inferred
from mfgp_embed.inference.nested import require_nested
from mfgp_embed.inference.posterior import Problem
from mfgp_embed.inference.starts import Starts, find_starts
from mfgp_embed.inference.tasks import Procedure, Seed
from mfgp_embed.settings import ModelSettings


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
    dimensions: list[dict[str, Any]] = []
    warmup, draws = (None if count == "auto" else count for count in (settings.warmup, settings.draws))
    if choose:
        starts, dimensions = yield from choose_dimension(problem, seed, from_data, warmup)
        problem = problem.with_dim(starts.projections.shape[-1])
    elif starts is None:
        starts = yield from find_starts(problem, seed, from_data)
    inferred = yield from mcmc.sample(problem, starts, settings.chains, warmup, draws, seed)
    return replace(inferred, dimensions=dimensions)
