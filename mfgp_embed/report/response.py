"""Plots of an output over its leading directions."""

from typing import Any

import numpy as np
import torch
from matplotlib.axes import Axes
from matplotlib.colors import FuncNorm
from matplotlib.figure import Figure
from torch import Tensor

from mfgp_embed.errors import SettingsError
from mfgp_embed.inference.intervals import ENDS
from mfgp_embed.report.coordinates import Coordinates, few_draws, numeric_inputs
from mfgp_embed.report.label_effects import common_codes, labelled_inputs
from mfgp_embed.report.scales import PlainNumbers, RoundTicks, Scale, output_scale
from mfgp_embed.report.style import INK, MOST_VECTORS, PALETTE, RED, dots, label, panels, styled
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

_CURVE_POINTS, _GRID, _SURFACE_DRAWS, _COLOURS = 120, 32, 12, 14
# Levels get a panel each when one of them would fill less than this share of a common axis, as in other units.
_LEAST_SHARE = 0.05
_MOST_LEVELS, _MOST_LABELS = len(PALETTE), 6
_RING = {"markersize": 10, "markerfacecolor": "none", "markeredgecolor": RED, "markeredgewidth": 1.3, "zorder": 5}


@styled
def plot_response(model: Fitted, output: str | int | None = None) -> Figure:
    """The output along its first direction: each level's runs, mean and 95% band. At most the top six levels.

    Both axes follow the learned scales, and suspect runs are ringed. Bars span two standard errors each way.
    Dashed lines are the top level at up to five other labels of the most active labelled input.
    """
    fit = fit_of(model)
    fitted = fit.output(output)
    if not has_response(fitted):
        raise SettingsError("No numeric input of this model varies. Use plot_labels.")
    coordinates, few = Coordinates(fitted, 1), few_draws(fitted)
    grid = _span(coordinates.of_runs[:, 0], _CURVE_POINTS)
    x, steps = coordinates.points_at(grid[:, None]), grid.cpu().numpy()
    along, y, levels, suspect = (
        each.cpu().numpy() for each in (coordinates.of_runs[:, 0], fitted.runs.y, fitted.runs.levels, fitted.suspects)
    )
    se = _standard_errors(fit, fitted)
    # A constant cheap level has no runs in the fit, and nothing to show.
    top = fit.top
    shown = [k for k in range(top + 1) if k == top or (levels == k).any() or fitted.varies_at(k)][-_MOST_LEVELS:]
    apart = _needs_panels(y[~suspect], levels[~suspect], shown, output_scale(fitted, shown))
    suspect = suspect & np.isin(levels, shown)
    legend_rows = (len(shown) + suspect.any() + 2) // 3
    figure, all_axes = panels(
        max(3.7, 1.1 * len(shown) * apart), len(shown) if apart else 1, top=0.18 + 0.22 * legend_rows
    )
    for below_top, level in reversed(list(enumerate(reversed(shown)))):
        axes, colour, mixture = all_axes[below_top if apart else 0], PALETTE[below_top], few.mixture(x, level, False)
        if scale := output_scale(fitted, [level] if apart else shown):
            scale.apply(axes, "y", 3 if apart else 6)
        lower, upper = mixture.quantiles(ENDS).T.cpu().numpy()
        axes.fill_between(steps, lower, upper, color=colour, alpha=0.12 if below_top else 0.2, linewidth=0)
        axes.plot(steps, mixture.mean.cpu().numpy(), color=colour, linewidth=1.1 if below_top else 2, zorder=3)
        own = levels == level
        look = {"markersize": 3.6, "alpha": 0.65} if below_top else {"zorder": 4}
        name = f"level {label(fit.data.labels[level], 10)}" if top else "runs"
        dots(axes, along[own], y[own], color=colour, label=f"{name} ({own.sum():,})", **look)
        if (bars := own & np.isfinite(se)).any():
            ends = y[bars] - 2 * se[bars], y[bars] + 2 * se[bars]
            axes.vlines(
                along[bars], *ends, color=colour, alpha=0.5, linewidth=0.9, rasterized=bars.sum() > MOST_VECTORS
            )
        last = suspect.any() and level == levels[suspect].max()
        _mark_suspects(axes, along[own & suspect], y[own & suspect], label=f"suspect ({suspect.sum():,})" * int(last))
        axes.set_xlim(steps[0], steps[-1])
        axes.tick_params(labelbottom=axes is all_axes[-1])
    for labelled in labelled_inputs(fit, fitted)[:1]:
        column = fit.data.input_names.index(labelled)
        for code in common_codes(fitted, column)[1:_MOST_LABELS]:
            mean = few.mean(x.index_fill(1, code.new_tensor([column]), code.to(x)), top).cpu().numpy()
            all_axes[0].plot(steps, mean, color=PALETTE[0], linewidth=0.9, linestyle="--")
    all_axes[len(all_axes) // 2].set_ylabel(label(fitted.name))
    all_axes[-1].set_xlabel("direction 1" + " of the numeric inputs" * bool(fit.data.categories))
    figure.legend(loc="upper right", ncols=3)
    return figure


@styled
def plot_surface(model: Fitted, output: str | int | None = None) -> Figure:
    """The top level's mean over the first two directions, and its runs in the colours of their observed values."""
    fit = fit_of(model)
    fitted, top = fit.output(output), fit.top
    if not has_surface(fitted):
        raise SettingsError("A surface needs two inputs with numbers that vary, and this model has fewer.")
    coordinates = Coordinates(fitted, 2)
    z = coordinates.of_runs
    first, second = _span(z[:, 0], _GRID), _span(z[:, 1], _GRID)
    mean = few_draws(fitted, _SURFACE_DRAWS).mean(coordinates.points_at(torch.cartesian_prod(first, second)), top)
    surface, own = mean.reshape(_GRID, _GRID).T.cpu().numpy(), fitted.runs.levels == top
    observed, scale = fitted.runs.y[own].cpu().numpy(), output_scale(fitted, [top]) if np.ptp(surface) else None
    colours: dict[str, Any] = {"levels": _COLOURS, "cmap": "viridis"}
    if scale:
        ends = surface.min(), surface.max()
        colours["levels"] = np.r_[ends[0], scale.spaced(*ends, _COLOURS + 1)[1:-1], ends[1]]
        colours["norm"] = FuncNorm((scale.forward, scale.inverse), *ends)
    figure, [axes] = panels(3.7, left=0.6, right=1.05, top=0.25)
    filled = axes.contourf(first.cpu().numpy(), second.cpu().numpy(), surface, **colours)
    if not own.all():
        dots(axes, *z[~own].T.cpu().numpy(), color="white", markersize=2, markeredgewidth=0, alpha=0.6)
    along, across = z[own].T.cpu().numpy()
    axes.scatter(along, across, s=24, c=filled.to_rgba(observed), edgecolors=INK, linewidths=0.6, zorder=3)
    _mark_suspects(axes, *z[fitted.suspects].T.cpu().numpy())
    axes.set(xlabel="direction 1", ylabel="direction 2")
    ticks: dict[str, Any] = {"ticks": RoundTicks(scale, 6), "format": PlainNumbers()} if scale else {}
    bar = figure.colorbar(filled, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label=label(fitted.name), **ticks)
    bar.ax.spines["outline"].set_visible(False)
    return figure


def has_response(output: FittedOutput) -> bool:
    """Whether there is a direction to plot against."""
    return output.model.labels is None or bool(numeric_inputs(output).any())


def has_surface(output: FittedOutput) -> bool:
    """Whether there is a second direction to plot against."""
    return int(numeric_inputs(output).sum()) > 1


def _standard_errors(fit: Fit, output: FittedOutput) -> np.ndarray:
    """`(n,)` as the user gave them, with NaN where they are unknown."""
    data = fit.data
    if data.y_se is None:
        return np.full(len(output.runs), np.nan)
    return data.y_se[data.rows_in(output.name, output.runs), data.output_names.index(output.name)].cpu().numpy()


def _span(values: Tensor, points: int) -> Tensor:
    low, high = float(values.min()), float(values.max())
    margin = 0.03 * (high - low) or 1.0
    return torch.linspace(low - margin, high + margin, points, dtype=values.dtype, device=values.device)


def _mark_suspects(axes: Axes, x: np.ndarray, y: np.ndarray, **look: Any) -> None:
    if len(x):
        dots(axes, x, y, **_RING, **look)


def _needs_panels(y: np.ndarray, levels: np.ndarray, shown: list[int], scale: Scale | None) -> bool:
    y = scale.forward(y) if scale else y
    return any(0 < np.ptp(own) < _LEAST_SHARE * np.ptp(y) for level in shown if len(own := y[levels == level]) > 4)
