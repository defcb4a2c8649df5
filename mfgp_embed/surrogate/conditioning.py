"""Further runs, without sampling again: the same draws, conditioned on more rows.

That is exact for a few hundred runs. More would cost the cube of their number, so they are kept apart as
`Fit.further`, in groups of neighbours. A point is predicted from the fit's runs and the group nearest to it, which
holds any runs at its own design. The time is then linear in the number of runs and of points.
"""

from collections.abc import Iterator
from dataclasses import replace

import numpy as np
import torch
from scipy.spatial import KDTree
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.exact_runs import with_exact_runs
from mfgp_embed.gp.lower_levels import LowerLevelPredictor
from mfgp_embed.gp.runs import Runs, evenly_spaced
from mfgp_embed.model.model import Model
from mfgp_embed.model.outliers import OutlierNoise
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.curves.fitting import coefficients_of, group_weights
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.output import FittedOutput
from mfgp_embed.surrogate.training_data import TrainingData

GROUP_RUNS = 256
"""Up to this many further runs, or as many as the fit has, are conditioned on together."""

MOST_TOGETHER = 3000
"""Analyses, exports and joint samples need all further runs together, and take at most this many."""

# Runs are doubted if the median of this many lies this many standard deviations from its prediction.
_CHECKED_RUNS, _CHECKED_DRAWS, _DOUBTFUL = 30, 8, 5.0
_GAIN_DESIGNS = 24


def condition(fit: Fit, runs: TrainingData) -> Fit:
    """The fit that knows these runs too. The dearest levels join its own runs, as far as they fit in one group."""
    runs = _usable(fit, runs)
    _warn_if_contradicted(fit, runs)
    runs = runs if fit.further is None else fit.further.joined(runs)
    at_or_above = runs.levels.bincount(minlength=fit.top + 1).flip(0).cumsum(0).flip(0)
    apart = at_or_above[runs.levels] > _group_size(fit)
    return replace(_knowing(fit, runs[~apart]), further=runs[apart] if apart.any() else None)


@torch.inference_mode(False)
def whole(fit: Fit, x: Tensor | None = None, most: int | None = None) -> Fit:
    """The fit with its further runs among its own: all, or beyond the `most` those nearest to the points."""
    if (runs := fit.further) is None:
        return fit
    if x is not None and len(runs.x) > (MOST_TOGETHER if most is None else most):
        _, design_of_run, nearest = _nearest_designs(fit, runs, x)
        runs = runs[torch.from_numpy(np.isin(design_of_run, nearest))]
    if len(runs.x) > MOST_TOGETHER:
        raise SettingsError(
            f"This needs {len(runs.x):,} of the model's further runs at once, and the limit is {MOST_TOGETHER:,}. "
            "Predictions have no such limit. For anything else, condition the model on fewer runs."
        )
    return _knowing(fit, runs)


def by_group(fit: Fit, x: Tensor) -> Iterator[tuple[Tensor, Fit]]:
    """The indices of some of the points, each with a fit that has no further runs and that predicts them."""
    if (runs := fit.further) is None or not len(x):
        yield torch.arange(len(x), device=x.device), fit
        return
    tree, design_of_run, nearest = _nearest_designs(fit, runs, x)
    groups = -(-len(runs.x) // _group_size(fit))
    group_of_design = tree.indices.argsort() * groups // tree.n  # the tree's order keeps neighbours together
    of_run, of_point = (runs.levels.new_tensor(group_of_design[each]) for each in (design_of_run, nearest))
    for group in of_point.unique():
        yield (of_point == group).nonzero()[:, 0], _knowing(fit, runs[of_run == group])


def cheap_run_gain(fit: Fit, name: str, level: int) -> float:
    """The share of an output's or a curve's error at a new design that the model expects a run there to leave."""
    fit, data = fit.thinned(_CHECKED_DRAWS), fit.data
    generator, inputs = Seed(("new designs",)).generator(data.x.device), data.known_values()
    # Each input is that of a random run. Few designs are taken, so that they say little about one another.
    drawn = [own[torch.randint(len(own), [_GAIN_DESIGNS], generator=generator, device=own.device)] for own in inputs]
    x, output, columns = data.with_fillers(torch.stack(drawn, 1)), fit.by_name[name], fit.columns[name]
    y = x.new_full((len(x), data.y.shape[1]), torch.nan)
    y[:, columns] = output.sample(x, level, False, 1, generator).view(len(x), -1)
    runs = replace(data, x=x, y=y, levels=data.levels.new_full([len(x)], level), y_se=None, gradients=None)
    before, after = (each.mixture(x, fit.top, False).sd for each in (output, _knowing(fit, runs).by_name[name]))
    return float(((after / before.max()).norm() / (before / before.max()).norm()).clamp_max(1))


def _group_size(fit: Fit) -> int:
    return max(GROUP_RUNS, len(fit.data.x))


def _nearest_designs(fit: Fit, runs: TrainingData, x: Tensor) -> tuple[KDTree, np.ndarray, np.ndarray]:
    """The tree of the runs' designs, in the inputs that all of them have, with each run's and each point's nearest."""
    shared = fit.data.has[runs.levels.unique()].all(0)
    own, points = ((fit.data.input_scaling(each) * shared).cpu().numpy() for each in (runs.x, x))
    designs, design_of_run = np.unique(own, axis=0, return_inverse=True)
    tree = KDTree(designs)
    return tree, design_of_run.ravel(), tree.query(points)[1]


def _usable(fit: Fit, runs: TrainingData) -> TrainingData:
    """The runs, less the values at a level of which the fit learned nothing."""
    y = runs.y.clone()
    if fit.settings.output_transform == "log" and (y <= 0).any():
        raise DataError("The model takes the logarithm of its outputs, so the further runs must be positive.")
    for output in fit.described:
        columns, unknown = fit.columns[output.name], ~torch.isin(runs.levels, output.runs.levels)
        for level in runs.levels[unknown & y[:, columns].isfinite().any(1)].unique().tolist():
            warn(
                f"The fit of {output.name!r} used no run at level {fit.data.labels[level]!r}, so it cannot tell what "
                "such runs imply, and they are left out. Fit again to use them."
            )
        y[:, columns] = y[:, columns].masked_fill(unknown[:, None], torch.nan)
    return replace(runs, y=y)[y.isfinite().any(1)]


def _warn_if_contradicted(fit: Fit, runs: TrainingData) -> None:
    few = fit.thinned(_CHECKED_DRAWS)
    for level in runs.levels.unique().tolist():
        own = runs[runs.levels == level]
        own = own[evenly_spaced(len(own.x), _CHECKED_RUNS, own.x.device)]
        mean, sd = own.y.new_tensor(few.moments(own.x, level, True, own.y_se)).view(2, *own.y.shape)
        for name, columns in fit.columns.items():
            if (score := float(((own.y - mean) / sd)[:, columns].abs().nanmedian())) > _DOUBTFUL:
                warn(
                    f"The further runs of {name!r} at level {fit.data.labels[level]!r} lie typically {score:.3g} "
                    "standard deviations from what the model expects. Check their level and units, or fit again."
                )


@torch.no_grad()
def _knowing(fit: Fit, runs: TrainingData) -> Fit:
    """Exact conditioning. Each output's runs stay in the order that its data gives them."""
    old, data, outputs, curves = fit.data, fit.data.joined(runs), [], []
    for output, column in zip(fit.outputs, data.scalars, strict=True):
        rows = data.rows_in(output.name, output.runs)
        new = rows >= len(old.x)
        outputs.append(_extended(output, data.runs(column, rows)[new], new) if new.any() else output)
    for curve in fit.curves:
        curves.append(_extended_curve(curve, data, len(old.x)))
    return replace(fit, data=data, outputs=outputs, curves=curves, further=None)


def _extended_curve(curve: FittedCurve, data: TrainingData, first_new: int) -> FittedCurve:
    rows = data.with_outputs(data.curves[curve.name]).rows_with_any()
    rows = rows[torch.isin(data.levels[rows], curve.overall.runs.levels)]
    if not (new := rows >= first_new).any():
        return curve
    rows, sizes, groups = rows[new], [each.shape[-1] for each in curve.group_weights], []
    values, errors = (each[rows].split(sizes, 1) for each in coefficients_of(curve, data))
    for group, y, se in zip(curve.groups, values, errors, strict=True):
        companions, se = y[:, 1:] if y.shape[1] > 1 else None, se.square().mean(1).sqrt() if se.any() else None
        groups.append(
            _extended(group, Runs(data.x[rows], y[:, 0], data.levels[rows], se=se, companions=companions), new)
        )
    weights = groups[0].weights[torch.isin(groups[0].kept, curve.overall.kept)]
    overall = replace(curve.overall, runs=groups[0].runs, weights=weights)
    return replace(curve, groups=groups, group_weights=list(map(group_weights, groups)), overall=overall)


def _extended(output: FittedOutput, added: Runs, new: Tensor) -> FittedOutput:
    """The output with more runs, which take the places that are true in the mask `new`."""
    model, vectors = _with_room(output.model, output.draws.vectors, new)
    runs = _interleaved(output.runs, added, new)
    runs = runs if output.runs.exact is None else with_exact_runs(model, runs)
    if isinstance(guide := output.runs.guide, LowerLevelPredictor):
        linear, vector = _with_room(guide.model, guide.vector, new)
        runs = runs.guided(replace(guide, model=linear, runs=runs, vector=vector))
    return replace(output, model=model, draws=output.draws._replace(vectors=vectors)).given(runs)


def _interleaved(old: Runs, added: Runs, new: Tensor) -> Runs:
    """What only one of them has is 0 in the other, and a slope is unobserved."""
    first, second = ({"x": each.x, "y": each.y, "levels": each.levels, **each.extras} for each in (old, added))
    joined = {}
    for name, like in (first | second).items():
        joined[name] = like.new_full((len(new), *like.shape[1:]), torch.nan if name == "changes" else 0)
        for own, mask in ((first, ~new), (second, new)):
            if name in own:
                joined[name][mask] = own[name]
    return Runs(**joined)  # type: ignore[arg-type]


def _with_room(model: Model, vectors: Tensor, new: Tensor) -> tuple[Model, Tensor]:
    """The model and its draws, with an outlier's switch that is off for each new run."""
    if not isinstance(model.noise, OutlierNoise):
        return model, vectors
    values, batch = model.layout.unpack(vectors), vectors.shape[:-1]
    values["outlier"] = vectors.new_zeros(*batch, len(new)).masked_scatter(~new, values["outlier"])
    model = replace(model, noise=replace(model.noise, runs=len(new), suspects=()))
    return model, torch.cat([values[name].reshape(*batch, p.size) for name, p in model.layout.parameters.items()], -1)
