"""The number of directions: the posterior's support for each, and the paper's information criterion."""

import math
from typing import Any

import torch
from torch import Tensor

from mfgp_embed.execution.tasks import Batch, Procedure, Result, Task
from mfgp_embed.inference.optimize import maximize
from mfgp_embed.inference.posterior import Posterior
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import initial_hyperparameters, leading_columns
from mfgp_embed.model.model import Model
from mfgp_embed.model.parameters import Role
from mfgp_embed.stiefel import orthonormalize

LEAST_SHARE = 0.01
"""A draw counts a direction if that carries this share of the mean square of its gradient."""

_BARE_ITERATIONS = 100


def dimension_support(shares: Tensor) -> list[float]:
    """The share of the draws that count 1, 2 and so on directions, from their `(draws, d)` shares of the gradient."""
    counts = (shares[:, 1:] >= LEAST_SHARE).cumprod(1).sum(1)
    return (counts.bincount(minlength=shares.shape[1]).double() / len(shares)).tolist()


def information_criterion(problem: Problem, log_likelihood: float) -> dict[str, Any]:
    """The paper's BIC, log L - k log(n) / 2, of which more is better. k includes W's D d - d (d + 1) / 2.
    It leaves out the outliers' switches.

    :param log_likelihood: of the standardised values. The result is in the user's units.
    """
    model, log_likelihood = problem.model, log_likelihood + problem.log_standardisation()
    continuous = int(problem.gather(lambda parameter: not parameter.discrete).sum())
    count = continuous + model.input_dim * model.dim - model.dim * (model.dim + 1) // 2
    bic = log_likelihood - count / 2 * math.log(problem.rows)
    if not math.isfinite(bic):
        return {"dim": model.dim, "parameters": count, "log_likelihood": None, "bic": None}
    return {"dim": model.dim, "parameters": count, "log_likelihood": log_likelihood, "bic": bic}


def paper_criteria(problem: Problem, vector: Tensor, projection: Tensor, fit: bool) -> Procedure[list[dict[str, Any]]]:
    """The paper's criteria for its own model at each dimension up to the problem's, climbing from a draw.

    :param fit: without it, they are left empty.
    """
    bare = [problem.with_models(Model.paper_model).with_dim(dim) for dim in range(1, problem.model.dim + 1)]
    bare = [*(each.with_rbf() for each in bare[:-1]), bare[-1]]
    values = [math.nan] * len(bare)
    if fit:
        start = leading_columns(problem, vector, projection)
        ends = yield Batch([Task(_bare_optimum, (each, problem, *start)) for each in bare], "computing BIC")
        values = [float(end["log_likelihood"]) for end in ends]
    return [information_criterion(each, value) for each, value in zip(bare, values, strict=True)]


def _bare_optimum(bare: Problem, problem: Problem, vector: Tensor, projection: Tensor) -> Result:
    start, noise = initial_hyperparameters(bare), bare.positions(Role.NOISE)
    bare.carry_over(start, problem, vector)
    start[noise] = initial_hyperparameters(bare)[noise]  # it must now cover what the other terms explained
    projection = orthonormalize(problem.relevance(vector) * projection[:, : bare.model.dim])
    likelihood = Posterior(bare).log_likelihood
    with torch.no_grad():
        return {"log_likelihood": likelihood(*maximize(bare, likelihood, start, projection, _BARE_ITERATIONS)).value}
