"""Whether the links are nonlinear. This is the one choice of the model that is made before sampling.

A nonlinear link reads a point estimate's predictions of the levels below, so it cannot be sampled with them.
docs/benchmarks.md shows what it costs to have it always, and never.
"""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts, initial_hyperparameters
from mfgp_embed.model.parameters import Parameter
from mfgp_embed.model.terms.nonlinear_link import NONLINEAR_LINK

# The links are kept if they raise the log posterior density by this much.
_LEAST_GAIN = 4.0


def choose_link(problem: Problem, starts: Starts, always: bool, iterations: int) -> Procedure[tuple[Problem, Starts]]:
    """The problem and its starts, with nonlinear links if they pay at the best start or are wanted `always`.

    :param iterations: the most of each optimisation.
    """
    count, vector, projection = problem.model.num_levels, starts.vectors[0], starts.projections[0]
    if count == 1 or not all(all(runs.counts(count)) for runs in problem.runs):
        return problem, starts
    owners = zip(problem.models, problem.runs, problem.split(vector), strict=True)
    runs = tuple(own.guided(LowerLevelPredictor(model, own, part, projection)) for model, own, part in owners)
    linked = replace(problem, runs=runs).with_terms(*NONLINEAR_LINK)
    linked.carry_over(start := initial_hyperparameters(linked), problem, vector)
    tasks = [Task(_optimize_upper, (*each, projection, iterations)) for each in ((problem, vector), (linked, start))]
    linear, nonlinear = yield Batch(tasks, "choosing the link")
    if not (always or nonlinear["value"] > linear["value"] + _LEAST_GAIN):
        return problem, starts
    vectors = nonlinear["vector"].repeat(len(starts.vectors), 1)
    for own, other in zip(vectors[1:], starts.vectors[1:], strict=True):
        linked.carry_over(own, problem, other)
    return linked, starts._replace(vectors=vectors)


@torch.no_grad()
def _optimize_upper(problem: Problem, vector: Tensor, projection: Tensor, iterations: int) -> Result:
    """The best amplitudes, lengthscales and the like of the upper levels. W and the inputs' entries stay, since a
    search over those would gain more by overfitting than any link could."""

    def is_free(parameter: Parameter) -> Tensor:
        free = torch.zeros(parameter.shape, device="cpu")
        if parameter.axes.keys() & {"level", "upper_level"} and "input" not in parameter.axes:
            free[int("level" in parameter.axes) :] = 1
        return free

    posterior, free = Posterior(problem), problem.gather(is_free)
    vector = maximize(problem, posterior, vector, projection, iterations, move_projection=False, free=free)[0]
    return {"vector": vector, "value": posterior(vector, projection).value}
