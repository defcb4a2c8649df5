"""Starting a fit where an earlier one ended."""

from dataclasses import replace

import torch

from mfgp_embed.errors import SettingsError
from mfgp_embed.inference.mcmc.effort import effort_for
from mfgp_embed.inference.problem import Problem
from mfgp_embed.inference.starts.points import Starts, initial_hyperparameters, leading_columns
from mfgp_embed.model.parameters import Role
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.devices import copy_to
from mfgp_embed.surrogate.output import FittedOutput

# The chains keep their tuning only if the two fits have this share of their runs in common.
_LEAST_KEPT = 0.8


def warm_start(problem: Problem, earlier: list[FittedOutput], settings: ModelSettings) -> tuple[Problem, Starts]:
    """The problem at the earlier fit's dimension, and the ends of that fit's chains with their tuning.

    Whatever the two models have in common is carried over, but for the outliers, whose rows may have changed.
    """
    first, model = earlier[0], problem.model
    if (
        settings.dim == "auto"
        and settings.embedding
        and not (model.embedding.ordered and first.model.embedding.ordered)
    ):
        problem = problem.with_dim(first.dim).with_models(
            lambda own: own.with_embedding(replace(own.embedding, ordered=False))
        )
    elif model.embedding.ordered:
        problem = problem.with_dim(min(model.dim, first.model.dim))
    model = problem.model
    roles = Role.RELEVANCE, Role.LENGTHSCALE, Role.RHO, Role.RHO_SLOPE
    same_terms = all((role in model.layout) == (role in first.model.layout) for role in roles)
    dims = range(first.dim, first.model.dim + 1) if settings.dim != "auto" else [model.dim]
    if model.dim not in dims or model.num_levels != first.model.num_levels or not same_terms:
        raise SettingsError("The fit to start from has another dimension, other levels or other terms in its model.")
    kept = [[getattr(each, name) for each in earlier] for name in ("model", "runs", "draws", "tuning")]
    models, runs, ends, tunings = copy_to(kept, model.device)
    if any(each.dim != models[0].dim for each in models):
        raise SettingsError("The fit to start from has another dimension for each output, so they cannot share one.")
    source, vectors, projections = Problem(tuple(models), tuple(runs)), [], []
    lasts = source.join([draws.vectors[:, -1] for draws in ends])
    for last, projection in zip(lasts, ends[0].projections[:, -1], strict=True):
        if model.dim < first.model.dim:
            last, projection = leading_columns(source, last, projection)
        problem.carry_over(vector := initial_hyperparameters(problem), source, last)
        vectors.append(vector * (1 - problem.gather(lambda parameter: parameter.discrete)))
        projections.append(projection[:, : model.dim])
    tuning = tunings[0] if _tuning_holds(problem, earlier, settings) else {}
    return problem, Starts(torch.stack(vectors), torch.stack(projections), lasts.new_zeros(len(lasts)), tuning)


def _tuning_holds(problem: Problem, earlier: list[FittedOutput], settings: ModelSettings) -> bool:
    """Whether the tuning comes from a whole warm-up on nearly the same runs, and no outliers must be found again."""
    for runs, output in zip(problem.runs, earlier, strict=True):
        kept = int(torch.isin(runs.y, output.runs.y.to(runs.y)).sum())
        if kept < _LEAST_KEPT * max(len(runs), len(output.runs)) or output.suspects.any():
            return False
    sweeps, rows = earlier[0].tuning["origin"].tolist() if "origin" in earlier[0].tuning else (0, 0)
    return sweeps >= effort_for(settings.effort, problem.model.input_dim).warmup and rows >= _LEAST_KEPT * problem.rows
