"""Turning a curve into a few problems for the inference layer.

The leading coefficients get a model each. The later ones share a covariance, so that one factorisation serves them all
and a curve costs at most four fits.
"""

from collections.abc import Callable
from dataclasses import replace
from functools import partial
from itertools import pairwise

import torch
from torch import Tensor

from mfgp_embed.errors import DataError
from mfgp_embed.gp.runs import Runs, root_mean_squares
from mfgp_embed.inference.problem import Problem
from mfgp_embed.model.transform import Transform
from mfgp_embed.settings import ModelSettings
from mfgp_embed.surrogate.curves.basis import MOST_MODES, Basis, find_basis
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.curves.grids import on_all_columns
from mfgp_embed.surrogate.curves.overall import finish_curve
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


class _Filled:
    """A curve's runs on all of its columns, and on the basis's scale. `se` is `(n, P)`."""

    def __init__(self, data: TrainingData, name: str, logged: bool) -> None:
        columns, self._levels = data.curves[name], data.levels
        values, self.names = data.y[:, columns], [data.output_names[k] for k in columns]
        se = torch.full_like(values, torch.nan) if data.y_se is None else data.y_se[:, columns]
        values, self.se = (values.log(), (se / values).log1p()) if logged else (values, se)
        self.values, self.ends_sd, self.unseen = on_all_columns(values, data.levels, len(data.labels), self.names)

    def along(self, axes: Tensor, basis: Basis) -> tuple[Tensor, Tensor]:
        """The `(n, k)` coefficients along `(k, P)` orthonormal axes, and their standard errors."""
        variances = self.se.where(self.se.isfinite(), basis.se[self._levels]).square()
        # The errors along a missing end are taken as fully correlated, which bounds what they add to a coefficient.
        se = (variances @ axes.mT.square() + (self.ends_sd @ axes.mT.abs()).square()).sqrt()
        return (self.values - basis.centre[self._levels]) @ axes.mT, se


def plan_curve(
    data: TrainingData, name: str, settings: ModelSettings, own: OwnParts
) -> tuple[list[tuple[Job, ModelSettings]], Callable[[list[FittedOutput]], FittedCurve]]:
    """A job for each group of the coefficients of the curve with this pattern, and what makes it from their answers."""
    logged = settings.output_transform == "log"
    filled, rows = _Filled(data, name, logged), data.rows_of(data.curves[name])
    if not len(rows):
        raise DataError(f"The curve {name!r} has no value in any run.")
    levels, designs = data.levels[rows], data.x[rows].unique(dim=0, return_inverse=True)[1]
    typical = root_mean_squares(filled.se[rows], levels, len(data.labels))
    basis = find_basis(filled.values[rows], levels, designs, typical)
    y, se = filled.along(axes := basis.modes[0], basis)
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
    modes = torch.cat(scales, -1).unsqueeze(-1) * axes  # of the standardised coefficients
    basis = basis._replace(modes=modes, left_out_variance=basis.left_out_variance + filled.unseen)
    lesser = settings.model_copy(update={"effort": _LESSER_EFFORT[settings.effort]})
    efforts = [settings if group.start < _FULL_EFFORT else lesser for group in groups]
    return list(zip(jobs, efforts, strict=True)), partial(finish_curve, filled.names, basis, logged)


def runs_by_group(curve: FittedCurve, data: TrainingData, rows: Tensor) -> list[Runs]:
    """Some rows as runs of each of a fitted curve's groups."""
    scales, sizes = curve.basis.modes.norm(dim=-1), [group.all_weights.shape[-1] for group in curve.groups]
    found = _Filled(data, curve.name, curve.logged).along(curve.basis.modes[-1] / scales[-1, :, None], curve.basis)
    values, errors = ((each / scales[data.levels])[rows].split(sizes, 1) for each in found)
    return [_group_runs(data, rows, y, se if se.any() else None) for y, se in zip(values, errors, strict=True)]


def _group_runs(data: TrainingData, rows: Tensor, y: Tensor, se: Tensor | None) -> Runs:
    """From `(rows, k)` standardised coefficients, which have one standard error together."""
    se, others = None if se is None else se.square().mean(1).sqrt(), y[:, 1:].clone() if y.shape[1] > 1 else None
    return Runs(data.x[rows], y[:, 0].clone(), data.levels[rows], se=se, companions=others)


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
    se = None if data.y_se is None else data.y_se[rows] / scale[runs.levels]
    runs = _group_runs(data, rows, data.y[rows] / scale[runs.levels], se)
    identity = Transform.identity(len(scale), scale)
    problem = Problem((replace(job.problem.model, output=identity),), (runs,), job.problem.langevin)
    return job._replace(problem=problem, scalings=[OutputScaling(identity.centre, identity.gain)]), scale
