"""Giving a problem nonlinear links between its levels, where they pay."""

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
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK

# The links must raise the log posterior density by this much.
_LEAST_GAIN = 4.0


def with_links(problem: Problem, vector: Tensor, projection: Tensor) -> Problem:
    """The problem with nonlinear links, which read the levels below from its own model at this point."""
    owners = zip(problem.models, problem.runs, problem.split(vector), strict=True)
    runs = tuple(own.guided(Guide(model, own, part, projection)) for model, own, part in owners)
    return replace(problem, runs=runs).with_models(lambda model: replace(model, terms=(*model.terms, *NONLINEAR_LINK)))


def choose_links(problem: Problem, starts: Starts, always: bool, iterations: int) -> Procedure[tuple[Problem, Starts]]:
    """The problem and its starts, with nonlinear links if they are `always` wanted or explain the runs much better."""
    # Both models go on from one climb, so that neither gains only because the start was rough.
    projection = starts.projections[0]
    [first] = yield Batch(
        [Task(_climb, (problem, starts.vectors[0], projection, False, iterations))], "checking the link"
    )
    vector = first["vector"]
    tasks = [Task(_climb, (problem, vector, projection, linked, iterations)) for linked in (False, True)]
    linear, nonlinear = yield Batch(tasks, "checking the link")
    if not always and not nonlinear["value"] > linear["value"] + _LEAST_GAIN:
        return problem, starts
    linked = with_links(problem, vector, projection)
    vectors = nonlinear["vector"].repeat(len(starts.vectors), 1)
    for own, other in zip(vectors[1:], starts.vectors[1:], strict=True):
        linked.carry_over(own, problem, other)
    return linked, starts._replace(vectors=vectors)


def _is_upper(parameter: Parameter) -> Tensor:
    upper = torch.zeros(parameter.shape, device="cpu")
    if parameter.axes.keys() & {"level", "upper_level"} and "input" not in parameter.axes:
        upper[int("level" in parameter.axes) :] = 1
    return upper


@torch.no_grad()
def _climb(problem: Problem, vector: Tensor, projection: Tensor, linked: bool, iterations: int) -> Result:
    """The best hyperparameters of the upper levels' own terms. The rest stay, since a search over all of them would
    gain more by overfitting than any link could."""
    if linked:
        source, problem = problem, with_links(problem, vector, projection)
        problem.carry_over(start := plain_vector(problem), source, vector)
        vector = start
    posterior = Posterior(problem)
    vector = maximize(
        problem, posterior, vector, projection, iterations, move_projection=False, free=problem.gather(_is_upper)
    )[0]
    return {"vector": vector, "value": posterior(vector, projection).value}
