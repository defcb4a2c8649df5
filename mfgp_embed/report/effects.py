"""The plot of what each of the top inputs does by itself."""

import math

import numpy as np
from matplotlib.figure import Figure
from matplotlib.ticker import MaxNLocator

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.sensitivity import require_variation
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.report.coordinates import few_draws, numeric_inputs, typical_point
from mfgp_embed.report.scales import PlainNumbers, Scale, input_scale, output_scale
from mfgp_embed.report.style import BLUE, WIDTH, fitted_label, label, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

TOP_EFFECTS = 6
_POINTS, _COLUMNS = 25, 3
_LEFT, _GAP, _ROW_GAP, _ROW_INCHES = 0.85, 0.2, 0.62, 1.15


@styled
def plot_effects(model: Fitted, output: str | int | None = None, *, inputs: int = TOP_EFFECTS) -> Figure:
    """The top level's mean and 95% band as one input moves over its range, with the others at their medians.

    Labelled inputs stay at their most common labels.

    :param inputs: how many numeric ones to show, the most active first.
    """
    fit = fit_of(model)
    fitted, top = require_variation(fit.output(output)), fit.top
    numeric = numeric_inputs(fitted)
    if not (varying := [column for column in activity(fit, fitted).order if numeric[column]]):
        raise SettingsError("No numeric input of this model varies. Use plot_labels.")
    shown = varying[: whole_number(inputs, "inputs", 1)]
    scales = [input_scale(fitted, column) for column in shown]
    grids = [_grid(fitted, column, scale) for column, scale in zip(shown, scales, strict=True)]
    x = typical_point(fitted).repeat(len(shown), _POINTS, 1)
    for points, column, grid in zip(x, shown, grids, strict=True):
        points[:, column] = x.new_tensor(grid)
    mixture = few_draws(fitted).mixture(x.flatten(0, 1), top, False)
    curves = np.array([each.cpu().numpy().reshape(-1, _POINTS) for each in (mixture.mean, *mixture.quantiles(ENDS).T)])

    columns = 2 if len(shown) == 4 else min(len(shown), _COLUMNS)
    rows = math.ceil(len(shown) / columns)
    height = max(0.1 + rows * (_ROW_INCHES + _ROW_GAP), 2.6)
    figure, all_axes = panels(height, rows, columns, gap=_GAP, row_gap=_ROW_GAP, left=_LEFT, top=0.2)
    vertical, first = output_scale(fitted, [top]), all_axes[0]
    for k, (axes, column, scale, grid) in enumerate(zip(all_axes, shown, scales, grids, strict=False)):
        if vertical:
            vertical.apply(axes, "y", 4)
        if k:
            axes.sharey(first)
        ticks = 2 if columns == _COLUMNS else 3
        if scale:
            scale.apply(axes, "x", ticks)
        else:
            axes.xaxis.set_major_locator(MaxNLocator(ticks + 1, steps=[1, 2, 5, 10]))
            axes.xaxis.set_major_formatter(PlainNumbers())
        mean, lower, upper = curves[:, k]
        axes.fill_between(grid, lower, upper, color=BLUE, alpha=0.2, linewidth=0)
        axes.plot(grid, mean, color=BLUE, linewidth=1.6)
        name = fitted_label(fit.data.input_names[column], (WIDTH - _LEFT) / columns - _GAP)
        axes.set(xlim=(grid[0], grid[-1]), xlabel=name)
        axes.tick_params(labelleft=k % columns == 0)
    for axes in all_axes[len(shown) :]:
        axes.remove()
    figure.supylabel(label(fitted.name, 12 + 14 * rows), fontsize=10, x=0.01, y=0.5 + 0.16 / height)
    return figure


def _grid(output: FittedOutput, column: int, scale: Scale | None) -> np.ndarray:
    ends = float(output.input_scaling.lower[column]), float(output.input_scaling.upper[column])
    return scale.spaced(*ends, _POINTS) if scale else np.linspace(*ends, _POINTS)
