"""Nested designs, where every run is repeated at the level below, so that the levels can be fitted one by one.

Given the values below it, a level is y = H beta + e, where e has the covariance v R. H holds a column of ones and
the values below, so beta holds the intercept and rho. With p columns in H, and n runs:

    beta = (H' R^-1 H)^-1 H' R^-1 y,        v = (y - H beta)' R^-1 (y - H beta) / (n - p),
    -2 log L = log |R| + log |H' R^-1 H| + (n - p) (log(2 pi v) + 1).

R is the level's own covariance with its noise, at any scale: v takes the scale up.
"""

import math
from dataclasses import replace
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import DataError
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.likelihood import AutogradLikelihood, Evaluation
from mfgp_embed.gp.model import Model, normalize_relevance
from mfgp_embed.gp.priors import NOISE_FLOOR
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.posterior import Problem

# Keeps beta and log v finite when the level below is constant, or explains this one exactly.
_TINY = 1e-12


def values_below(runs: Runs, level: int) -> Tensor:
    """For each run of a level, the value one level down at the same inputs: the mean of repeats, NaN if none."""
    points, point_of_row = runs.x.unique(dim=0, return_inverse=True)
    below = runs.levels == level - 1
    means = runs.y.new_full((len(points),), math.nan)
    means.scatter_reduce_(0, point_of_row[below], runs.y[below], "mean", include_self=False)
    return means[point_of_row[runs.levels == level]]


def why_not_nested(problem: Problem) -> str | None:
    """What keeps the levels from being fitted one by one, or `None` if nothing does."""
    for model, runs in zip(problem.models, problem.runs, strict=True):
        for level, count in enumerate(runs.counts(model.num_levels)):
            if level and (alone := int(values_below(runs, level).isnan().sum())):
                return f"{alone} of the {count} runs of level {level} have no run of level {level - 1} at their inputs"
            fewest = 1 + model.constant + (level > 0) * ((model.fixed_rho is None) + model.linear_rho * model.dim)
            if count < fewest:
                return f"level {level} needs at least {fewest} runs and has {count}"
    return None


def require_nested(problem: Problem) -> None:
    """Refuse a problem whose levels cannot be fitted one by one."""
    if reason := why_not_nested(problem):
        raise DataError(
            f"objective='restricted' fits a nested design level by level, but {reason}. "
            "Add the missing runs, or use objective='likelihood' or 'posterior'."
        )


class Estimate(NamedTuple):
    """A level's concentrated restricted log likelihood, with the closed forms at which it is taken."""

    value: Tensor
    coefficients: Tensor  # those that the model has of: rho, its slopes, the intercept
    variance: Tensor


class Level:
    """One level of one output, as an objective over the whole problem's vector and projection.

    :ivar own: where the entries that this level's covariance depends on lie in the vector.
    """

    def __init__(self, problem: Problem, output: int, level: int) -> None:
        model, runs = problem.models[output], problem.runs[output]
        self._model, self._level, self._alone = model, level, _one_level(model, level)
        where = {name: problem.positions(name)[output] for name in model.shapes}
        own = {name: where[name] for name in self._alone.shapes if name != "rho"}
        for name, positions in own.items():
            if name == "base":
                first = sum(_one_level(model, lower).shapes[name][0] for lower in range(level))
                own[name] = positions[first : first + self._alone.shapes[name][0]]
            elif name != "log_relevance":
                own[name] = positions[level].flatten()
        self.own = torch.cat(list(own.values()))
        self._amplitudes = torch.cat([positions for name, positions in own.items() if name.endswith("amplitude")])
        self._noise = own["log_noise"]
        rho = [where[name][level - 1].flatten() for name in ("rho", "rho_slope") if level and name in where]
        self._rho = torch.cat([self.own[:0], *rho])

        mine = runs[runs.levels == level]
        self._x, self._y, self._below = mine.x, mine.y, values_below(runs, level)
        if level and model.fixed_rho is not None:
            self._y = self._y - model.fixed_rho[level - 1] * self._below
        # The runs' numbers stand in for their values, so that each block says which rows it has.
        numbered = Runs(mine.x, torch.arange(len(mine), device=model.device), torch.zeros_like(mine.levels))
        self._blocks = [AutogradLikelihood(self._alone, block) for block in split_into_blocks(numbered)]

    def _regressors(self, vector: Tensor, projection: Tensor) -> Tensor:
        model, below = self._model, self._below[:, None]
        columns = [below[:, :0]]
        if self._level and model.fixed_rho is None:
            columns.append(below)
        if self._level and model.linear_rho:
            x = self._x * normalize_relevance(vector[: model.input_dim]) if model.relevance else self._x
            columns.append(below * (x @ projection))
        if model.constant:
            columns.append(torch.ones_like(below))
        return torch.cat(columns, 1)

    def estimate(self, vector: Tensor, projection: Tensor) -> Estimate | None:
        """The closed forms at these lengthscales and this ratio of noise to signal; `None` if R is singular."""
        table = torch.column_stack([self._regressors(vector, projection), self._y])
        parts, half_log_determinant = [], vector.new_zeros(())
        for block in self._blocks:
            factor, info = torch.linalg.cholesky_ex(block.covariance(vector[self.own], projection))
            if info:
                return None
            parts.append(torch.linalg.solve_triangular(factor, table[block.runs.y], upper=False))
            half_log_determinant = half_log_determinant + factor.diagonal().log().sum()
        whitened = torch.cat(parts)
        h, y = whitened[:, :-1], whitened[:, -1]
        gram = h.mT @ h
        gram = gram + (_TINY * (gram.diagonal() + _TINY)).diag()
        coefficients, freedom = torch.linalg.solve(gram, h.mT @ y), len(h) - h.shape[1]
        variance = ((y - h @ coefficients).square().sum() / freedom).clamp_min(_TINY)
        value = -half_log_determinant - (gram.logdet() + freedom * (torch.log(2 * math.pi * variance) + 1)) / 2
        return Estimate(value, coefficients, variance) if value.isfinite() else None

    @torch.enable_grad()
    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        """The concentrated restricted log likelihood."""
        inputs = vector.detach().requires_grad_(), projection.detach().requires_grad_()
        if (estimate := self.estimate(*inputs)) is None:
            return Evaluation.failed(vector, projection)
        return Evaluation(estimate.value.detach(), *torch.autograd.grad(estimate.value, inputs, materialize_grads=True))

    def complete(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The vector with this level's rho and scale set to their closed forms."""
        if (estimate := self.estimate(vector, projection)) is None:
            return vector
        noise = self._alone.noise(vector[self.own]) * estimate.variance - NOISE_FLOOR
        vector = vector.clone()
        vector[self._rho] = estimate.coefficients[: len(self._rho)]
        vector[self._amplitudes] += estimate.variance.log() / 2
        vector[self._noise] = noise.clamp_min(_TINY).log() / 2
        return vector


class Restricted:
    """The sum of all levels' objectives. Only the projection and the relevance tie them together."""

    def __init__(self, problem: Problem) -> None:
        outputs, levels = range(len(problem.models)), range(problem.model.num_levels)
        self.levels = [Level(problem, output, level) for output in outputs for level in levels]

    def __call__(self, vector: Tensor, projection: Tensor) -> Evaluation:
        terms = [level(vector, projection) for level in self.levels]
        return Evaluation(*(torch.stack(parts).sum(0) for parts in zip(*terms, strict=True)))

    def complete(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The vector with every level's rho and scale set to their closed forms."""
        for level in self.levels:
            vector = level.complete(vector, projection)
        return vector


def _one_level(model: Model, level: int) -> Model:
    """A level's discrepancy as a model of its own. Its constant is among the regressors."""
    kernels = None if model.base_kernels is None else (model.base_kernels[level],)
    return replace(model, num_levels=1, constant=False, linear_rho=False, fixed_rho=None, base_kernels=kernels)
