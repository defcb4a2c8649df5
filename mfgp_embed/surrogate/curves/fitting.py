"""Turning a curve into a few problems for the inference layer, and their answers into a fitted curve.

The leading coefficients get a model each. The later ones share a covariance, so that one factorisation serves them all
and a curve costs at most four fits.
"""

from dataclasses import replace
from itertools import pairwise
from typing import NamedTuple

import torch
from torch import Tensor

from mfgp_embed.errors import DataError
from mfgp_embed.gp.runs import root_mean_squares
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.transform import Transform
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.basis import MOST_MODES, Basis, find_basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.curves.grids import on_all_columns
from mfgp_embed.surrogate.curves.overall import describe_curve
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.own_parts import OwnParts
from mfgp_embed.surrogate.problems import Job, make_jobs
from mfgp_embed.surrogate.scaling import FEWEST_RUNS, OutputScaling
from mfgp_embed.surrogate.training_data import TrainingData

# The first coefficient of each group, and the end of the last.
_GROUPS = 0, 1, 2, 5, MOST_MODES
# Coefficients from this one on carry little of the variance, so their chains may be shorter.
_FULL_EFFORT = 2
_LESSER_EFFORT = {"quick": "quick", "standard": "quick", "thorough": "standard"}
# A scale clearly differs from another beyond this many standard errors.
_CLEARLY = 2.0
# A coefficient has no natural zero or sign to take a power of, and an outlier is a whole curve.
_SETTINGS = {"output_transform": "none", "noise_model": "gaussian", "link": "linear"}


class CurvePlan(NamedTuple):
    """A curve's basis, with its modes scaled to standardised coefficients, and a job for each group of those."""

    name: str
    columns: list[str]
    basis: Basis
    logged: bool
    jobs: list[tuple[Job, ModelSettings]]


class _Filled(NamedTuple):
    """The runs' `(n, P)` standard errors on the basis's scale, and what `on_all_columns` gives for their values."""

    se: Tensor
    values: Tensor
    ends_sd: Tensor
    unseen_variance: Tensor

    def along(self, axes: Tensor, basis: Basis, levels: Tensor) -> tuple[Tensor, Tensor]:
        """The `(n, k)` coefficients along `(k, P)` orthonormal axes, and their standard errors."""
        variances = self.se.where(self.se.isfinite(), basis.se[levels]).square()
        # The errors along a missing end are taken as fully correlated, which bounds what they add to a coefficient.
        se = (variances @ axes.mT.square() + (self.ends_sd @ axes.mT.abs()).square()).sqrt()
        return (self.values - basis.centre[levels]) @ axes.mT, se


def plan_curve(data: TrainingData, name: str, settings: ModelSettings, own: OwnParts) -> CurvePlan:
    """The plan for the curve with this pattern."""
    columns, logged = data.curves[name], settings.output_transform == "log"
    names, filled = [data.output_names[k] for k in columns], _filled(data, name, logged)
    rows = data.with_outputs(columns).rows_with_any()
    if not len(rows):
        raise DataError(f"The curve {name!r} has no value in any run.")
    levels, designs = data.levels[rows], data.x[rows].unique(dim=0, return_inverse=True)[1]
    typical = root_mean_squares(filled.se[rows], levels, len(data.labels))
    basis = find_basis(filled.values[rows], levels, designs, typical)
    axes = basis.modes[0]
    y, se = filled.along(axes, basis, data.levels)
    coefficients = replace(
        data,
        y=y,
        y_se=se if typical.any() or filled.ends_sd.any() else None,
        output_names=[name] + [f"{name}, coefficient {k + 1}" for k in range(1, len(axes))],
        gradients=None,
        curves={},
    )
    settings = settings.model_copy(update=_SETTINGS)
    groups = [range(first, min(stop, len(axes))) for first, stop in pairwise(_GROUPS) if first < len(axes)]
    jobs, scales = zip(*(_group_job(coefficients.with_outputs(group), settings, own) for group in groups), strict=True)
    modes = torch.cat(scales, -1).unsqueeze(-1) * axes
    basis = basis._replace(modes=modes, left_out_variance=basis.left_out_variance + filled.unseen_variance)
    lesser = settings.model_copy(update={"effort": _LESSER_EFFORT[settings.effort]})
    efforts = [settings if group.start < _FULL_EFFORT else lesser for group in groups]
    return CurvePlan(name, names, basis, logged, list(zip(jobs, efforts, strict=True)))


def coefficients_of(curve: FittedCurve, data: TrainingData) -> tuple[Tensor, Tensor]:
    """The `(n, k)` standardised coefficients of some runs in a fitted curve's basis, and their standard errors."""
    modes = curve.basis.modes
    scales = modes.norm(dim=-1)
    y, se = _filled(data, curve.name, curve.logged).along(modes[-1] / scales[-1, :, None], curve.basis, data.levels)
    return y / scales[data.levels], se / scales[data.levels]


def _filled(data: TrainingData, name: str, logged: bool) -> _Filled:
    columns = data.curves[name]
    values = data.y[:, columns]
    se = torch.full_like(values, torch.nan) if data.y_se is None else data.y_se[:, columns]
    if logged:
        values, se = values.log(), (se / values).log1p()
    names = [data.output_names[k] for k in columns]
    return _Filled(se, *on_all_columns(values, data.levels, len(data.labels), names))


def _group_job(data: TrainingData, settings: ModelSettings, own: OwnParts) -> tuple[Job, Tensor]:
    """The job of some coefficients, which are standardised here, and their `(L, k)` scales.

    They share rho, which noise in their scales would spoil. So the ratios between a coefficient's levels are those of
    the first, except as far as its own clearly differ.
    """
    [job] = make_jobs(data.with_outputs([0]), settings, own)
    (runs,), (rows,), (first,) = job.problem.runs, job.rows, job.scalings
    sizes = (data.y[rows] / first.scale[runs.levels, None]).square().mean(0).sqrt()
    scale = first.scale[:, None] * (sizes / sizes[0]).nan_to_num(1.0).clamp_min(1e-100)
    if settings.rho in ("learn", "linear"):
        counts = scale.new_tensor(runs.counts(len(scale)))[:, None]
        own_sizes = root_mean_squares(data.y[rows] / scale[runs.levels], runs.levels, len(scale)).clamp_min(1e-6).log()
        offsets, chance = own_sizes - own_sizes[:, :1], _CLEARLY * (2 * counts).rsqrt()
        scale = scale * (offsets - offsets.clamp(-chance, chance)).exp().where(counts >= FEWEST_RUNS, 1.0)
    y = data.y[rows] / scale[runs.levels]
    se = None if data.y_se is None else (data.y_se[rows] / scale[runs.levels]).square().mean(1).sqrt()
    runs = replace(runs, y=y[:, 0].clone(), se=se, companions=y[:, 1:].clone() if y.shape[1] > 1 else None)
    identity = Transform.identity(len(scale), scale)
    problem = Problem((replace(job.problem.model, output=identity),), (runs,), job.problem.langevin)
    return job._replace(problem=problem, scalings=[OutputScaling(identity.centre, identity.gain)]), scale


@torch.no_grad()
def finish_curve(plan: CurvePlan, groups: list[FittedOutput]) -> FittedCurve:
    """The curve, from the answers to its jobs."""
    all_weights = list(map(group_weights, groups))
    overall = describe_curve(plan.name, plan.basis, groups, all_weights)
    overall = replace(overall, notes=overall.notes | {"columns": plan.columns})
    return FittedCurve(plan.name, plan.columns, plan.basis, plan.logged, groups, all_weights, overall)


def group_weights(group: FittedOutput) -> Tensor:
    """`(S, n, coefficients)` K^-1 y of a group's leading coefficient and its companions."""
    weights = group.weights.unsqueeze(-1)
    if (companions := group.runs.companions) is None:
        return weights
    others = [torch.cholesky_solve(companions, batch.factor) for batch in group.batches()]
    return torch.cat([weights, torch.cat(others)], -1)
