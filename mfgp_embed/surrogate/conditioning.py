"""A fit that knows further runs: the checks of those runs, and what a cheap one is expected to gain."""

from dataclasses import replace

import torch
from torch import Tensor

from mfgp_embed.errors import DataError, SettingsError, warn
from mfgp_embed.execution.tasks import Seed
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.surrogate.fit import Fit
from mfgp_embed.surrogate.further_runs import extended, group_size, nearest_runs
from mfgp_embed.surrogate.training_data import TrainingData

MOST_TOGETHER = 3000
"""Analyses, exports and joint samples need all further runs together, and take at most this many."""

# Runs are doubted if the median of this many lies this many standard deviations from its prediction.
_CHECKED_RUNS, _CHECKED_DRAWS, _DOUBTFUL = 30, 8, 5.0
_GAIN_DESIGNS = 24


def condition(fit: Fit, runs: TrainingData) -> Fit:
    """The fit that knows these runs too. The dearest levels join its own runs, as far as they fit in one group."""
    runs = _usable(fit, runs)
    _warn_if_contradicted(replace(fit.thinned(_CHECKED_DRAWS), further=None), runs)
    runs = runs if fit.further is None else fit.further.joined(runs)
    at_or_above = runs.levels.bincount(minlength=fit.top + 1).flip(0).cumsum(0).flip(0)
    apart = at_or_above[runs.levels] > group_size(fit.data)
    return replace(_knowing(fit, runs[~apart]), further=runs[apart] if apart.any() else None)


@torch.inference_mode(False)
def whole(fit: Fit, x: Tensor | None = None) -> Fit:
    """The fit with its further runs among its own: all, or if they are too many, those nearest to the points."""
    if (runs := fit.further) is None:
        return fit
    if x is not None and len(runs.x) > MOST_TOGETHER:
        runs = nearest_runs(fit.data, runs, x)
    if len(runs.x) > MOST_TOGETHER:
        raise SettingsError(
            f"This needs {len(runs.x):,} of the model's further runs at once, and the limit is {MOST_TOGETHER:,}. "
            "Predictions have no such limit. For anything else, condition the model on fewer runs."
        )
    return _knowing(fit, runs)


def cheap_run_gain(fit: Fit, name: str, level: int) -> float:
    """The share of an output's or a curve's error at a new design that the model expects a run there to leave."""
    output, data = fit.by_name[name].thinned(_CHECKED_DRAWS), fit.data
    generator, inputs = Seed(("new designs",)).generator(data.x.device), data.known_values()
    # Each input is that of a random run. Few designs are taken, so that they say little about one another.
    drawn = [own[torch.randint(len(own), [_GAIN_DESIGNS], generator=generator, device=own.device)] for own in inputs]
    x, y = data.with_fillers(torch.stack(drawn, 1)), data.y.new_full((_GAIN_DESIGNS, data.y.shape[1]), torch.nan)
    y[:, fit.columns[name]] = output.sample(x, level, False, 1, generator)[..., 0]
    runs = replace(data, x=x, y=y, levels=data.levels.new_full([len(x)], level), y_se=None, gradients=None)
    before, after = (each.mixture(x, fit.top, False).sd for each in (output, extended(output, data, runs)))
    return float(((after / before.max()).norm() / (before / before.max()).norm()).clamp_max(1))


def _knowing(fit: Fit, runs: TrainingData) -> Fit:
    outputs = [extended(each, fit.data, runs) for each in fit.outputs]
    curves = [extended(each, fit.data, runs) for each in fit.curves]
    return replace(fit, data=fit.data.joined(runs), outputs=outputs, curves=curves, further=None)


def _usable(fit: Fit, runs: TrainingData) -> TrainingData:
    """The runs, less the values at a level of which the fit learned nothing."""
    y = runs.y.clone()
    if fit.settings.output_transform == "log" and (y <= 0).any():
        raise DataError("The model takes the logarithm of its outputs, so the further runs must be positive.")
    for output, columns in zip(fit.described, fit.columns.values(), strict=True):
        unknown = ~torch.isin(runs.levels, output.runs.levels)
        for level in runs.levels[unknown & y[:, columns].isfinite().any(1)].unique().tolist():
            warn(
                f"The fit of {output.name!r} used no run at level {fit.data.labels[level]!r}, so it cannot tell what "
                "such runs imply, and they are left out. Fit again to use them."
            )
        y[:, columns] = y[:, columns].masked_fill(unknown[:, None], torch.nan)
    return replace(runs, y=y)[y.isfinite().any(1)]


def _warn_if_contradicted(fit: Fit, runs: TrainingData) -> None:
    for level in runs.levels.unique().tolist():
        own = runs[runs.levels == level]
        own = own[evenly_spaced(len(own.x), _CHECKED_RUNS, own.x.device)]
        mean, sd = own.y.new_tensor(fit.moments(own.x, level, True, own.y_se)).reshape(2, *own.y.shape)
        for name, columns in fit.columns.items():
            if (score := float(((own.y - mean) / sd)[:, columns].abs().nanmedian())) > _DOUBTFUL:
                warn(
                    f"The further runs of {name!r} at level {fit.data.labels[level]!r} lie typically {score:.3g} "
                    "standard deviations from what the model expects. Check their level and units, or fit again."
                )
