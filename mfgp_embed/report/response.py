"""Plots of a scalar output's predictions: along its directions and its inputs, and against observed values."""

import math
from typing import Any

import numpy as np
import torch
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure
from scipy.interpolate import RectBivariateSpline

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.scores import Validation, predictions_of
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import chosen
from mfgp_embed.errors import SettingsError
from mfgp_embed.report import style
from mfgp_embed.report.scales import Scale, learned_map, output_scale
from mfgp_embed.report.slices import Coordinates, few_draws, numeric_inputs, predicted, ranked_output, typical_point
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, PALETTE, RED, band, bars, dots, label, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of

_RESPONSE_POINTS, _EFFECT_POINTS, _COLOURS = 64, 19, 14
_SURFACE_POINTS, _SURFACE_CELLS = 13, 40  # along each side: the predictions, and a spline's values between them
# Levels get a panel each when one of them would fill less than this share of a common axis, as in other units.
_LEAST_SHARE = 0.05
_RING = {"markersize": 10, "markerfacecolor": "none", "markeredgecolor": RED, "markeredgewidth": 1.3, "zorder": 5}
_NO_NUMBERS = "No numeric input of this model varies. Use plot_labels."


@styled
def plot_response(model: Fitted, output: str | int | None = None) -> Figure:
    """The output along its first direction: each level's runs, mean and 95% band. At most the top six levels.

    Both axes follow the learned scales, and suspect runs are ringed. Bars span two standard errors each way.
    """
    fit = fit_of(model)
    fitted, data = fit.output(output), fit.data
    if data.categories and not numeric_inputs(fit, fitted).any():
        raise SettingsError(_NO_NUMBERS)
    coordinates, runs = Coordinates(fit, fitted, 1), fitted.runs
    [steps], x = coordinates.grid(_RESPONSE_POINTS)
    errors = (data.y * torch.nan if data.y_se is None else data.y_se)[data.rows_in(fitted.name, runs)]
    columns = coordinates.of_runs[:, 0], runs.y, errors[:, fit.columns[fitted.name][0]], runs.levels, fitted.suspects
    along, y, se, levels, suspect = (each.cpu().numpy() for each in columns)
    shown = sorted({*levels.tolist(), fit.top})[-len(PALETTE) :]
    scaled = output_scale(fitted, shown).forward(y)
    spans = [np.ptp(own) for level in shown if len(own := scaled[~suspect & (levels == level)]) > 4]
    apart = any(0 < span < _LEAST_SHARE * np.ptp(scaled[~suspect]) for span in spans)
    rows = len(shown) if apart else 1
    figure, all_axes = panels(max(3.7, 1.1 * rows), rows)
    for rank, level in enumerate(reversed(shown)):
        axes, colour, own = all_axes[rank % rows], PALETTE[rank], levels == level
        band(axes, steps, predicted(fitted, x, level), colour, linewidth=1.1 if rank else 2)
        name = f"level {label(data.labels[level], 10)}" if fit.top else "runs"
        look = {"markersize": 3.6, "alpha": 0.65} if rank else {"zorder": 4}
        dots(axes, along[own], y[own], color=colour, label=f"{name} ({own.sum():,})", **look)
        known = own & np.isfinite(se)
        bars(axes, along[known], (y - 2 * se)[known], (y + 2 * se)[known], colour)
        dots(axes, along[own & suspect], y[own & suspect], **_RING)
    for axes, level in zip(all_axes, reversed(shown), strict=False):
        output_scale(fitted, [level] if apart else shown).apply(axes, "y", 3 if apart else 6)
        axes.set_xlim(steps[0], steps[-1])
        axes.tick_params(labelbottom=axes is all_axes[-1])
    all_axes[rows // 2].set_ylabel(label(fitted.name))
    all_axes[-1].set_xlabel("direction 1")
    figure.legend(loc="outside upper right", ncols=3 if max(len(str(each)) for each in data.labels) < 3 else 2)
    return figure


@styled
def plot_surface(model: Fitted, output: str | int | None = None) -> Figure:
    """The top level's mean over the first two directions, and its runs in the colours of their observed values."""
    fit = fit_of(model)
    fitted = fit.output(output)
    if numeric_inputs(fit, fitted).sum() < 2:
        raise SettingsError("A surface needs two inputs with numbers that vary, and this model has fewer.")
    coordinates, scale = Coordinates(fit, fitted, 2), output_scale(fitted)
    steps, x = coordinates.grid(_SURFACE_POINTS)
    surface = few_draws(fitted).mean(x.flatten(0, 1), fit.top).view(x.shape[:2])
    columns = surface, coordinates.of_runs, fitted.runs.y, fitted.runs.levels == fit.top, fitted.suspects
    mean, z, y, own, suspect = (each.cpu().numpy() for each in columns)
    fine = np.linspace(steps[:, 0], steps[:, -1], _SURFACE_CELLS).T
    mean = scale.inverse(RectBivariateSpline(*steps, scale.forward(mean))(*fine))
    colours: dict[str, Any] = {"levels": _COLOURS}
    ticks = None
    if scale.bends and (np.diff(bent := scale.spaced(mean.min(), mean.max(), _COLOURS + 1)) > 0).all():
        colours = {"levels": bent, "norm": FuncNorm((scale.forward, scale.inverse), bent[0], bent[-1])}
        ticks = scale.ticks(bent[0], bent[-1], 6)
    figure, [axes] = panels(3.7)
    filled = axes.contourf(*fine, mean.T, **colours)
    dots(axes, *z[~own].T, color="white", markersize=2, markeredgewidth=0, alpha=0.6)
    axes.scatter(z[own, 0], z[own, 1], s=24, c=filled.to_rgba(y[own]), edgecolors=INK, linewidths=0.6, zorder=3)
    dots(axes, z[suspect, 0], z[suspect, 1], **_RING)
    axes.set(xlabel="direction 1", ylabel="direction 2")
    style.colour_key(axes, filled, label=label(fitted.name), ticks=ticks)
    return figure


@styled
def plot_effects(model: Fitted, output: str | int | None = None, *, inputs: int = 6) -> Figure:
    """The top level's mean and 95% band as one input moves over its range, with the others at their medians.

    Labelled inputs stay at their most common labels.

    :param inputs: how many numeric ones to show, the most active first.
    """
    fit, fitted = ranked_output(model, output, or_curve=False)
    numeric, ends, inputs = numeric_inputs(fit, fitted), fitted.input_scaling, whole_number(inputs, "inputs", 1)
    if not (shown := [k for k in activity(fit, fitted).order if numeric[k]][:inputs]):
        raise SettingsError(_NO_NUMBERS)
    scales = [Scale(learned_map(fitted, fitted.model.inputs, k).at(k)) for k in shown]
    x = typical_point(fit).repeat(len(shown), _EFFECT_POINTS, 1)
    for points, k, scale in zip(x, shown, scales, strict=True):
        points[:, k] = x.new_tensor(scale.spaced(float(ends.lower[k]), float(ends.upper[k]), _EFFECT_POINTS))
    columns = 2 if len(shown) == 4 else min(len(shown), 3)
    predictions, rows = predicted(fitted, fit.data.with_fillers(x), fit.top), math.ceil(len(shown) / columns)
    figure, all_axes = panels(max(0.1 + 1.8 * rows, 2.6), len(shown), columns)
    for axes in all_axes[1:]:
        axes.sharey(all_axes[0])
    for k, axes in enumerate(all_axes):
        band(axes, x[k, :, shown[k]].cpu().numpy(), predictions[:, k])
        axes.set(xmargin=0, xlabel=style.fitted_label(fit.data.input_names[shown[k]], 3.4 / columns))
        scales[k].apply(axes, "x", 2 if columns > 2 else 3)
        axes.tick_params(labelleft=k % columns == 0)
    output_scale(fitted).apply(all_axes[0], "y", 4)
    figure.supylabel(label(fitted.name, 12 + 14 * rows), fontsize=10)
    return figure


@styled
def plot_parity(validation: Validation, output: str | int | None = None, *, model: Fitted | None = None) -> Figure:
    """A validation's predictions, with their 95% intervals, against what was observed.

    :param model: the one that was validated, for axes on the scale that it learned.
    """
    name = chosen(list(validation.predictions["output"].unique()), output, "output")
    table = predictions_of(validation, name)
    figure, [axes] = panels(3.7)
    ends = table[["observed", "mean"]].stack().agg(["min", "max"])
    axes.plot(ends, ends, color=MUTED, linewidth=0.9, linestyle="--")
    inside = table["observed"].between(table["lower"], table["upper"])
    for own, colour, words in ((table[inside], BLUE, "in the 95% interval"), (table[~inside], ORANGE, "outside it")):
        bars(axes, own["observed"], own["lower"], own["upper"], colour)
        dots(axes, own["observed"], own["mean"], color=colour, label=f"{words} ({len(own):,})")
    if model is not None and name not in fit_of(model).data.curves:
        for axis in "xy":
            output_scale(fit_of(model).output(name)).apply(axes, axis)
    axes.set(xlabel=f"observed {label(name)}", ylabel=f"predicted {label(name, 30)}")
    figure.legend(loc="outside upper right", ncols=2)
    return figure
