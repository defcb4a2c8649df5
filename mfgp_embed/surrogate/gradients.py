"""From the user's gradients to a metric on the inputs, and to the slopes that a fit observes.

A fit cannot afford every component of every gradient, so it observes the slopes along the leading eigenvectors of the
gradients' outer product. All components shape the metric.
"""

import math
from collections.abc import Sequence
from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.errors import warn
from mfgp_embed.gp.runs import Runs, root_mean_squares
from mfgp_embed.model.gradients import Gradients
from mfgp_embed.model.model import Model
from mfgp_embed.surrogate.gradient_check import find_contradiction
from mfgp_embed.surrogate.training_data import TrainingData

MOST_ROWS = 2000
"""Predictions condition on at most this many values and slopes, or on one slope a run if that is more."""

# In standard deviations of the transformed inputs. The slope errs by half of this times the curvature, and rounding in
# its variance grows as the inverse square.
_STEP = 0.005
_MOST_FOLDS = 40
_LEAST_SPREAD = 1e-6
# Gradients are checked between runs with the same labels, where there are such.
_LABEL_DISTANCE = 100.0


def usable_gradients(data: TrainingData, output: int, rows: Tensor) -> Tensor | None:
    """`(n, D)` gradients at some rows, or `None` if there are none.

    Those that contradict the values draw a warning and are NaN, like those in a labelled, constant or lacking input.
    """
    if data.gradients is None:
        return None
    gain, labelled = data.input_scaling.gain, rows.new_tensor(data.labelled)
    runs = data.runs(output, rows)
    usable = (gain > 0).index_fill(0, labelled, False) & data.has[runs.levels]
    gradients = data.gradients[rows, data.scalars.index(output)].where(usable, math.nan)
    for level, label in enumerate(data.labels):
        own, where = runs.levels == level, f" at level {label!r}" * (len(data.labels) > 1)
        while fault := find_contradiction(runs[own], gradients[own], gain.index_fill(0, labelled, _LABEL_DISTANCE)):
            column, factor = fault
            gradients[own, slice(None) if column is None else column] = math.nan
            which = "gradients" if column is None else f"derivatives in {data.input_names[column]!r}"
            warn(
                f"The {which} of {data.output_names[output]!r}{where} contradict its values, which change by "
                f"{factor:.3g} times what they imply. The fit leaves them out. "
                f"Check their {'sign' if factor < 0 else 'unit'}."
            )
    return gradients if gradients.isfinite().any() else None


def with_gradients(
    models: Sequence[Model], all_runs: Sequence[Runs], gradients: Sequence[Tensor | None], stretch: bool
) -> tuple[tuple[Model, ...], tuple[Runs, ...]]:
    """The models and runs of outputs that share a projection, with their `(n, D)` raw gradients added."""
    scaled = [
        None if own is None else _scaled(model, runs, own)
        for model, runs, own in zip(models, all_runs, gradients, strict=True)
    ]
    if not (known := [each[each.isfinite().any(1)] for each in scaled if each is not None]):
        return tuple(models), tuple(all_runs)
    part = Gradients(_STEP, *_metric(torch.cat(known))) if stretch else Gradients(_STEP)
    all_runs = [
        runs if raw is None or own is None else _with_slopes(model, runs, raw, own)
        for model, runs, raw, own in zip(models, all_runs, gradients, scaled, strict=True)
    ]
    return tuple(replace(model, gradients=part) for model in models), tuple(all_runs)


def _scaled(model: Model, runs: Runs, gradients: Tensor) -> Tensor:
    """The gradients on the process's scale, with a mean square of 1 at each level."""
    output = model.output.at_start.at(runs.levels).log_jacobian(runs.y)
    scaled = gradients * (output[:, None] - model.inputs.at_start.log_jacobian(runs.x)).exp()
    sizes = root_mean_squares(scaled.square().nanmean(1).sqrt(), runs.levels, model.num_levels)
    return scaled / sizes[runs.levels, None].clamp_min(1e-150)


def _eigenvectors(gradients: Tensor) -> Tensor:
    """`(D, D)` those of the outer product, the leading one first."""
    return torch.linalg.eigh(gradients.mT @ gradients)[1].flip(-1)


def _metric(gradients: Tensor) -> tuple[Tensor, Tensor]:
    """The eigenvectors and log eigenvalues. An input without any derivative keeps its own axis and a typical size."""
    has = gradients.isfinite().any(0)
    own = gradients[:, has]
    own, count = own.where(own.isfinite(), own.nanmean(0)), int(has.sum())
    identity = torch.eye(len(has)).to(own)
    axes = torch.cat([identity[:, has] @ _eigenvectors(own), identity[:, ~has]], 1)
    spread = _held_out_spread(own)
    spread = (spread / spread.mean()).nan_to_num(1.0).clamp_min(_LEAST_SPREAD)
    return axes, torch.nn.functional.pad(spread.log(), (0, len(has) - count))


def _held_out_spread(gradients: Tensor) -> Tensor:
    """The mean square of held-out gradients along each eigenvector of the others. The sample's own eigenvalues are too
    far apart, and are zero beyond the number of gradients."""
    (count, inputs), folds = gradients.shape, min(len(gradients), _MOST_FOLDS)
    rank, total = min(count - math.ceil(count / folds), inputs), torch.zeros_like(gradients[0])
    if not rank:
        return torch.ones_like(total)
    for fold in range(folds):
        held = torch.arange(count, device=gradients.device) % folds == fold
        axes = torch.linalg.svd(gradients[~held], full_matrices=False)[2][:rank]
        along = (gradients[held] @ axes.mT).square().sum(0)
        total[:rank] += along
        total[rank:] += (gradients[held].square().sum() - along.sum()).clamp_min(0) / max(inputs - rank, 1)
    return total.sort(descending=True).values


def _with_slopes(model: Model, runs: Runs, gradients: Tensor, scaled: Tensor) -> Runs:
    """Each run's steps lie among the inputs that its gradient has."""
    known = gradients.isfinite()
    count = min(max((MOST_ROWS - len(runs)) // int(known.any(1).sum()), 1), int(known.sum(1).max()))
    directions = runs.x.new_zeros(len(runs), count, model.input_dim)
    patterns, pattern_of = known.unique(dim=0, return_inverse=True)
    for k, has in enumerate(patterns):
        axes = torch.eye(len(has)).to(scaled)[:, has] @ _eigenvectors(scaled[:, has].nan_to_num())
        directions[pattern_of == k, : axes.shape[1]] = axes.mT[:count]
    # Steps go either way in turn, so that the error from the curvature averages out.
    turns = torch.arange(len(runs)).to(scaled)[:, None] + torch.arange(count).to(scaled)
    directions = directions * (1 - 2 * (turns % 2))[..., None]
    slopes = model.inputs.at_start.log_jacobian(runs.x).exp().unsqueeze(1)
    steps = (_STEP * directions / slopes).where(directions != 0, 0.0)
    changes = (steps * gradients.nan_to_num().unsqueeze(1)).sum(-1)
    return replace(runs, steps=steps, changes=changes.where(directions.any(-1), math.nan))
