"""Plots of an output over its leading directions."""

import numpy as np
import torch
from matplotlib.figure import Figure
from torch import Tensor

from mfgp_embed.analysis.intervals import ENDS
from mfgp_embed.errors import SettingsError
from mfgp_embed.gp.mixture import Mixture
from mfgp_embed.report.style import INK, PALETTE, dots, label, panels, styled
from mfgp_embed.surrogate.estimator import MultiFidelityGP
from mfgp_embed.surrogate.output import FittedOutput

# Enough for the eye. A band costs a factorisation per draw, so a table of more than _MANY_RUNS gets fewer draws.
_CURVE_POINTS, _CURVE_DRAWS, _MANY_RUNS = 120, 20, 1000
_GRID, _SURFACE_DRAWS = 32, 12
# Levels get a panel each when one of them would fill less than this share of a common axis, as in other units.
_LEAST_SHARE = 0.05
_MOST_LEVELS = len(PALETTE)


@styled
def plot_response(model: MultiFidelityGP, output: str | int | None = None) -> Figure:
    """The output along its first direction: each level's runs, mean and 95% band. At most the top six levels."""
    fitted = model._output(output)
    runs = fitted.runs
    z = _coordinates(fitted, 1)
    grid = _span(z[:, 0], _CURVE_POINTS)
    y = runs.y.cpu().numpy()
    along, steps, levels = z[:, 0].cpu().numpy(), grid.cpu().numpy(), runs.levels.cpu().numpy()
    shown = range(len(model.levels_))[-_MOST_LEVELS:]
    apart = any(0 < np.ptp(own) < _LEAST_SHARE * np.ptp(y) for level in shown if len(own := y[levels == level]) > 4)
    legend_rows = (len(shown) + 2) // 3
    figure, all_axes = panels(
        max(3.7, 1.1 * len(shown) * apart), len(shown) if apart else 1, top=0.18 + 0.22 * legend_rows
    )
    for level, mixture in zip(shown, _curves(fitted, _points_at(fitted, grid[:, None]), shown), strict=True):
        below_top = shown[-1] - level
        axes, colour = all_axes[below_top if apart else 0], PALETTE[below_top]
        lower, upper = mixture.quantiles(ENDS).T.cpu().numpy()
        axes.fill_between(steps, lower, upper, color=colour, alpha=0.12 if below_top else 0.2, linewidth=0)
        axes.plot(steps, mixture.mean.cpu().numpy(), color=colour, linewidth=1.1 if below_top else 2, zorder=3)
        own = levels == level
        look = {"markersize": 3.6, "alpha": 0.65} if below_top else {"zorder": 4}
        name = f"level {label(model.levels_[level], 10)}" if len(shown) > 1 else "runs"
        dots(axes, along[own], y[own], color=colour, label=f"{name} ({own.sum():,})", **look)
        axes.set_xlim(steps[0], steps[-1])
        axes.tick_params(labelbottom=axes is all_axes[-1])
    all_axes[len(all_axes) // 2].set_ylabel(label(fitted.name))
    all_axes[-1].set_xlabel("direction 1")
    figure.legend(loc="upper right", ncols=3)
    return figure


@styled
def plot_surface(model: MultiFidelityGP, output: str | int | None = None) -> Figure:
    """The top level's mean over the first two directions, and its runs in the colours of their observed values."""
    fitted, top = model._output(output), model._level(None)
    if not has_surface(fitted):
        raise SettingsError("A surface needs two inputs that vary, and this model has fewer. Use plot_response.")
    z = _coordinates(fitted, 2)
    first, second = _span(z[:, 0], _GRID), _span(z[:, 1], _GRID)
    mean = fitted.thinned(_SURFACE_DRAWS).mean(_points_at(fitted, torch.cartesian_prod(first, second)), top)
    surface, own = mean.reshape(_GRID, _GRID).T.cpu().numpy(), fitted.runs.levels == top
    observed = fitted.runs.y[own].cpu().numpy()
    figure, [axes] = panels(3.7, left=0.6, right=1.05, top=0.25)
    filled = axes.contourf(first.cpu().numpy(), second.cpu().numpy(), surface, levels=14, cmap="viridis")
    if not own.all():
        dots(axes, *z[~own].T.cpu().numpy(), color="white", markersize=2, markeredgewidth=0, alpha=0.6)
    along, across = z[own].T.cpu().numpy()
    axes.scatter(along, across, s=24, c=filled.to_rgba(observed), edgecolors=INK, linewidths=0.6, zorder=3)
    axes.set(xlabel="direction 1", ylabel="direction 2")
    bar = figure.colorbar(filled, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label=label(fitted.name))
    bar.ax.spines["outline"].set_visible(False)
    return figure


def has_surface(output: FittedOutput) -> bool:
    """Whether there is a second direction to plot against."""
    return int(output.input_scaling.gain.count_nonzero()) > 1


def _curves(output: FittedOutput, x: Tensor, levels: range) -> list[Mixture]:
    """Each level's predictions at raw points, for which each draw is factorised once."""
    draws = max(round(_CURVE_DRAWS * min(_MANY_RUNS / len(output.runs), 1) ** 2), 1)
    few = output.thinned(draws)
    return [few.mixture(x, level, False) for level in levels]


def _coordinates(output: FittedOutput, count: int) -> Tensor:
    return output.input_scaling(output.runs.x) @ output.subspace.directions[:, :count]


def _span(values: Tensor, points: int) -> Tensor:
    low, high = float(values.min()), float(values.max())
    margin = 0.03 * (high - low) or 1.0
    return torch.linspace(low - margin, high + margin, points, dtype=values.dtype, device=values.device)


def _points_at(output: FittedOutput, z: Tensor) -> Tensor:
    """Raw inputs that have these `(m, k)` coordinates.

    The other directions follow their regression on these over the runs, so that correlated inputs stay among the runs.
    """
    runs, scaling = output.input_scaling(output.runs.x), output.input_scaling
    known = _coordinates(output, z.shape[1])
    slopes = torch.linalg.pinv(known - known.mean(0)) @ (runs - runs.mean(0))
    standardised = runs.mean(0) + (z - known.mean(0)) @ slopes
    return scaling.centre + torch.where(scaling.gain > 0, standardised / scaling.gain, 0.0)
