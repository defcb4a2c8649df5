"""Nested designs, where every run is repeated at the level below, so that the levels can be fitted one by one.

Given the values below it, a level is y = H beta + e, where e has the covariance v R. H holds a column of ones and
the values below, so beta holds the intercept and rho. With p columns in H, and n runs:

    beta = (H' R^-1 H)^-1 H' R^-1 y,        v = (y - H beta)' R^-1 (y - H beta) / (n - p),
    -2 log L = log |R| + log |H' R^-1 H| + (n - p) (log(2 pi v) + 1).

R is the level's own covariance with its noise, at any scale: v takes the scale up.
"""

import math
from dataclasses import replace
from typing import Any, NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import DataError
from mfgp_embed.gp.blocks import split_into_blocks
from mfgp_embed.gp.likelihood import Evaluation
from mfgp_embed.gp.runs import Runs
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.link import Link
from mfgp_embed.model.model import Model
from mfgp_embed.model.noise import NOISE_FLOOR
from mfgp_embed.model.parameters import Role, Values
from mfgp_embed.model.terms.constant import Constant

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
            fewest = (
                1 + model.has(Constant) + (level > 0) * ((model.link.fixed is None) + model.link.sloped * model.dim)
            )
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
        where, declared = model.layout.unpack(problem.indices[output]), self._alone.layout.parameters
        own = {name: where[name] for name in declared if declared[name].role != Role.RHO}
        for name, positions in own.items():
            if "base_parameter" in declared[name].axes:
                first = sum(_one_level(model, lower).layout.parameters[name].size for lower in range(level))
                own[name] = positions[first : first + declared[name].size]
            else:
                own[name] = (positions[level] if "level" in declared[name].axes else positions).flatten()
        self.own, self._noise = torch.cat(list(own.values())), problem.positions(Role.NOISE)[output, [level]]
        amplitudes = torch.cat([own[name] for name in own if declared[name].is_amplitude])
        self._amplitudes = amplitudes[amplitudes != self._noise]
        links = [role for role in (Role.RHO, Role.RHO_SLOPE) if level and role in model.layout]
        rho = [problem.positions(role)[output, level - 1].flatten() for role in links]
        self._rho = torch.cat([self.own[:0], *rho])

        runs = Runs(runs.x, model.output({}).at(runs.levels)(runs.y), runs.levels)
        mine = runs[runs.levels == level]
        self._x, self._y, self._below = mine.x, mine.y, values_below(runs, level)
        if level and model.link.fixed is not None:
            self._y = self._y - model.link.fixed[level - 1] * self._below
        self._blocks = split_into_blocks(Runs(mine.x, mine.y, torch.zeros_like(mine.levels)))

    def _regressors(self, values: Values, projection: Tensor) -> Tensor:
        model, below = self._model, self._below[:, None]
        columns = [below[:, :0]]
        if self._level and model.link.fixed is None:
            columns.append(below)
        if self._level and model.link.sloped:
            columns.append(below * (self._alone.read(values, self._x)[1][0] @ projection))
        if model.has(Constant):
            columns.append(torch.ones_like(below))
        return torch.cat(columns, 1)

    def estimate(self, vector: Tensor, projection: Tensor) -> Estimate | None:
        """The closed forms at these lengthscales and this ratio of noise to signal; `None` if R is singular."""
        model, values = self._alone, self._alone.layout.values(vector[self.own])
        table = torch.column_stack([self._regressors(values, projection), self._y])
        parts, half_log_determinant = [], vector.new_zeros(())
        for block in self._blocks:
            terms, noise = model.embed(values, projection, block.x, block.levels), model.noise.by_level(values)
            factor, info = torch.linalg.cholesky_ex(model.covariance(values, terms, terms) + noise[block.levels].diag())
            if info:
                return None
            parts.append(torch.linalg.solve_triangular(factor, table[block.numbers], upper=False))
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
            return Evaluation(vector.new_tensor(-math.inf), torch.zeros_like(vector), torch.zeros_like(projection))
        return Evaluation(estimate.value.detach(), *torch.autograd.grad(estimate.value, inputs, materialize_grads=True))

    def complete(self, vector: Tensor, projection: Tensor) -> Tensor:
        """The vector with this level's rho and scale set to their closed forms."""
        if (estimate := self.estimate(vector, projection)) is None:
            return vector
        noise = (
            self._alone.noise.by_level(self._alone.layout.values(vector[self.own])) * estimate.variance - NOISE_FLOOR
        )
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
    embedding: Any = model.embedding
    if hasattr(embedding, "kernels"):
        model = model.with_embedding(replace(embedding, kernels=(embedding.kernels[level],)))
    return replace(model.without(Constant), num_levels=1, link=Link())
