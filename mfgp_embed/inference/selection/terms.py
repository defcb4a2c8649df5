"""Giving a problem main effects and nonlinear links where they pay. Elsewhere they only fit the runs' roughness."""

from collections.abc import Callable
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task
from mfgp_embed.gp.guide import Guide
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts, plain_vector
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.terms.main_effects import MainEffects
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK

# Terms are kept if they raise the log posterior density by this much.
_LEAST_GAIN = 4.0


def choose_main_effects(problem: Problem, starts: Starts, iterations: int) -> Procedure[tuple[Problem, Starts]]:
    """The problem and its starts, with main effects if they explain the runs much better."""
    gain, larger = yield from _try(problem, starts, lambda _: problem.with_terms(MainEffects()), 0, iterations)
    return larger if gain > _LEAST_GAIN else (problem, starts)


def choose_links(problem: Problem, starts: Starts, always: bool, iterations: int) -> Procedure[tuple[Problem, Starts]]:
    """The problem and its starts, with nonlinear links if they are `always` wanted or explain the runs much better."""

    def with_links(vector: Tensor) -> Problem:
        owners = zip(problem.models, problem.runs, problem.split(vector), strict=True)
        runs = tuple(own.guided(Guide(model, own, part, starts.projections[0])) for model, own, part in owners)
        return replace(problem, runs=runs).with_terms(*NONLINEAR_LINK)

    gain, larger = yield from _try(problem, starts, with_links, 1, iterations)
    return larger if always or gain > _LEAST_GAIN else (problem, starts)


def _try(
    problem: Problem, starts: Starts, enlarge: Callable[[Tensor], Problem], lowest: int, iterations: int
) -> Procedure[tuple[float, tuple[Problem, Starts]]]:
    """What further terms add to the log posterior density at the best start, and the problem and starts with them.

    :param enlarge: gives that problem, from a vector of the present one.
    :param lowest: the lowest level that has the terms.
    """

    def climbs(*points: tuple[Problem, Tensor]) -> Batch:
        fixed = starts.projections[0], lowest, iterations
        return Batch([Task(_climb, (*point, *fixed)) for point in points], "choosing terms")

    # Both models go on from one climb, so that neither gains only because the start was rough.
    [first] = yield climbs((problem, starts.vectors[0]))
    larger = enlarge(first["vector"])
    larger.carry_over(start := plain_vector(larger), problem, first["vector"])
    without, best = yield climbs((problem, first["vector"]), (larger, start))
    vectors = best["vector"].repeat(len(starts.vectors), 1)
    for own, other in zip(vectors[1:], starts.vectors[1:], strict=True):
        larger.carry_over(own, problem, other)
    return float(best["value"] - without["value"]), (larger, starts._replace(vectors=vectors))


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
