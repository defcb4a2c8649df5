"""Adding the parts that are `auto` where they pay. Elsewhere they only fit the roughness of the runs."""

from collections.abc import Callable
from dataclasses import replace
from functools import partial

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task
from mfgp_embed.gp.guide import Guide
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.selection.levels import may_cut, weakest_link, with_cut
from mfgp_embed.inference.starts.points import Starts, plain_vector
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.relevance import Relevance
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK
from mfgp_embed.model.terms.residual import Residual
from mfgp_embed.settings import ModelSettings

# Terms are kept if they raise the log posterior density by this much.
_LEAST_GAIN = 4.0


def choose_parts(
    problem: Problem, starts: Starts, settings: ModelSettings, iterations: int
) -> Procedure[tuple[Problem, Starts]]:
    """The problem and its starts, with a relevance per level, main effects and nonlinear links where they are wanted.

    :param iterations: the most of each optimisation.
    """
    model = problem.model
    if _may_add_level_relevance(model, settings) and weakest_link(problem, starts.vectors[0]):
        larger = _with_level_relevance(problem)
        problem, starts = larger, _carried_over(larger, plain_vector(larger), problem, starts)
    if _may_add_main_effects(model, settings):
        gain, found = yield from _try(problem, starts, lambda _: problem.with_terms(MainEffects()), 0, iterations)
        problem, starts = found if gain > _LEAST_GAIN else (problem, starts)
    linkable = model.num_levels > 1 and all(all(runs.counts(model.num_levels)) for runs in problem.runs)
    if linkable and settings.resolved("link") != "linear":
        enlarge = partial(_with_links, problem, starts.projections[0])
        gain, found = yield from _try(problem, starts, enlarge, 1, iterations)
        problem, starts = found if settings.link == "nonlinear" or gain > _LEAST_GAIN else (problem, starts)
    return problem, starts


def with_chosen_parts(problem: Problem, earlier: Model, settings: ModelSettings) -> Problem:
    """The problem with the cut, the relevance per level and the main effects that an earlier fit chose. Its links are
    chosen anew, since they rest on its predictions of the lower levels."""
    if may_cut(problem, earlier.link.cut, settings):
        problem = with_cut(problem, earlier.link.cut)
    if _may_add_level_relevance(problem.model, settings) and "level_relevance" in earlier.layout:
        problem = _with_level_relevance(problem)
    if _may_add_main_effects(problem.model, settings) and earlier.has(MainEffects):
        problem = problem.with_terms(MainEffects())
    return problem


def _may_add_main_effects(model: Model, settings: ModelSettings) -> bool:
    allowed = settings.main_effects == "auto" and settings.method == "mcmc"
    return allowed and model.has(Residual) and not model.has(MainEffects)


def _may_add_level_relevance(model: Model, settings: ModelSettings) -> bool:
    allowed = settings.level_relevance == "auto" and settings.method == "mcmc" and model.num_levels > 1
    return allowed and model.has(Residual) and model.relevance == Relevance(by_level=False)


def _with_level_relevance(problem: Problem) -> Problem:
    return problem.with_models(lambda model: replace(model, relevance=Relevance(by_level=True)))


def _with_links(problem: Problem, projection: Tensor, vector: Tensor) -> Problem:
    """The problem with nonlinear links, which read the levels below from its own model at this point."""
    owners = zip(problem.models, problem.runs, problem.split(vector), strict=True)
    runs = tuple(own.guided(Guide(model, own, part, projection)) for model, own, part in owners)
    return replace(problem, runs=runs).with_terms(*NONLINEAR_LINK)


def _carried_over(larger: Problem, new: Tensor, problem: Problem, starts: Starts) -> Starts:
    """A problem's starts as those of a larger one, whose further entries come from its vector `new`."""
    vectors = new.repeat(len(starts.vectors), 1)
    for own, other in zip(vectors, starts.vectors, strict=True):
        larger.carry_over(own, problem, other)
    return starts._replace(vectors=vectors)


def _try(
    problem: Problem, starts: Starts, enlarge: Callable[[Tensor], Problem], lowest: int, iterations: int
) -> Procedure[tuple[float, tuple[Problem, Starts]]]:
    """What further terms add to the log posterior density at the best start, and the problem and starts with them.

    :param enlarge: gives that problem, from a vector of the present one.
    :param lowest: the lowest level that has the terms.
    """

    def climbs(*points: tuple[Problem, Tensor]) -> Batch:
        fixed = starts.projections[0], lowest, iterations
        return Batch([Task(_climb, (*point, *fixed)) for point in points], "choosing parts")

    # Both models go on from one climb, so that neither gains only because the start was rough.
    [first] = yield climbs((problem, starts.vectors[0]))
    larger = enlarge(first["vector"])
    larger.carry_over(start := plain_vector(larger), problem, first["vector"])
    without, best = yield climbs((problem, first["vector"]), (larger, start))
    starts = _carried_over(larger, best["vector"], problem, starts)
    starts.vectors[0] = best["vector"]
    return float(best["value"] - without["value"]), (larger, starts)


@torch.no_grad()
def _climb(problem: Problem, vector: Tensor, projection: Tensor, lowest: int, iterations: int) -> Result:
    """The best amplitudes, lengthscales and the like, of the levels from `lowest` up. W and the inputs' entries stay,
    since a search over those would gain more by overfitting than any term could."""

    def is_free(parameter: Parameter) -> Tensor:
        free = torch.zeros(parameter.shape, device="cpu")
        if parameter.axes.keys() & {"level", "upper_level"} and "input" not in parameter.axes:
            free[lowest * ("level" in parameter.axes) :] = 1
        return free

    posterior, free = Posterior(problem), problem.gather(is_free)
    vector = maximize(problem, posterior, vector, projection, iterations, move_projection=False, free=free)[0]
    return {"vector": vector, "value": posterior(vector, projection).value}
