"""Plots of a curve or field: its runs, its predictions beside observed curves, and what matters along it."""

from collections.abc import Sequence

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.scores import Validation, predictions_of
from mfgp_embed.analysis.sensitivity import require_variation
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import chosen
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.errors import SettingsError
from mfgp_embed.report import style
from mfgp_embed.report.style import MUTED, ORANGE, PALETTE, label, panels, styled
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fitted, fit_of

_MOST_CURVES, _MOST_POINTS = 30, 500
_RANKS = {"best": 0.0, "median": 0.5, "worst": 1.0}


def along_curve(axes: Axes, columns: Sequence[str], table: pd.DataFrame, named: bool = True) -> pd.DataFrame:
    """Make the horizontal axis that of a curve's `columns`: their coordinates, or else their positions.

    :return: the rows to draw of a table whose index names some of the columns, with their places as the index.
    """
    given = coordinates(columns)
    places = pd.Series(given or range(1, len(columns) + 1), columns, float)
    ordered = np.unique(places)
    # Frequencies and wavenumbers often grow by a constant factor.
    if len(ordered) > 2 and ordered[0] > 0 and _unevenness(np.log(ordered)) < _unevenness(ordered) / 2:
        axes.set_xscale("log")
        axes.xaxis.set_major_formatter(style.Numbers())
    axes.set(xlabel=("coordinate" if given else "column") * named, xmargin=0)
    axes.tick_params(labelbottom=named)
    axes.tick_params(which="minor", labelbottom=False)
    return _some(table.set_axis(places[table.index]).sort_index(kind="stable"), _MOST_POINTS)


@styled
def plot_curve_runs(model: Fitted, output: str | int | None = None) -> Figure:
    """Up to 30 observed curves of each level, for at most the top six levels."""
    curve, data = _curve(model, output), fit_of(model).data
    runs = pd.DataFrame(data.y[:, data.curves[curve.name]].cpu().numpy(), data.levels.tolist(), curve.columns)
    levels = list(runs.dropna(how="all").groupby(level=0))[::-1][: len(PALETTE)]
    figure, all_axes = panels(max(3.7, 1.1 * len(levels)), len(levels))
    for axes, (level, own), colour in zip(all_axes, levels, PALETTE, strict=False):
        table = along_curve(axes, curve.columns, _some(own, _MOST_CURVES).T.dropna(how="all"), axes is all_axes[-1])
        for _, values in table.items():
            axes.plot(values.dropna(), color=colour, alpha=0.4, linewidth=0.7, rasterized=True)
        name = f"level {label(data.labels[level], 20)}" if len(data.labels) > 1 else "runs"
        axes.set_title(f"{name} ({len(own):,})", loc="right", color=MUTED, fontsize=9)
    figure.supylabel(label(curve.name), fontsize=10)
    return figure


@styled
def plot_curves(validation: Validation, model: Fitted, output: str | int | None = None) -> Figure:
    """The best, median and worst of a validation's predicted curves, with 95% bands, beside the observed ones.

    The right column takes the mean observed curve away, since that often hides how the runs differ.
    """
    curve = _curve(model, output)
    if (table := predictions_of(validation, curve.name)).empty:
        raise SettingsError(f"The validation has no predictions of {curve.name!r}.")
    ranked = ((table["mean"] - table["observed"]) ** 2).groupby("run").mean().sort_values(kind="stable").index
    runs = {ranked[round(rank * (len(ranked) - 1))]: words for words, rank in _RANKS.items()}
    centre = table.groupby("column")["observed"].mean()
    figure, all_axes = panels(max(1.05 + 1.1 * len(runs), 2.6), 2 * len(runs), 2)
    for k, (run, words) in enumerate(runs.items()):
        own = table.loc[[run]].set_index("column")[["mean", "lower", "upper", "observed"]]
        for axes, values in zip(all_axes[2 * k :], (own, own.sub(centre[own.index], axis=0)), strict=False):
            shown = along_curve(axes, curve.columns, values, k == len(runs) - 1)
            style.band(axes, shown.index, shown.to_numpy().T[:3], linewidth=1.3)
            axes.plot(shown["observed"], color=ORANGE, linewidth=1)
        all_axes[2 * k].set_ylabel(words * (len(runs) > 1))
    figure.align_ylabels()
    all_axes[0].set_title(label(curve.name, 20))
    all_axes[1].set_title("less the mean curve")
    figure.legend(all_axes[0].lines, ["predicted", "observed"], loc="outside upper right", ncols=2)
    return figure


@styled
def plot_activity(model: Fitted, output: str | int | None = None, *, inputs: int = 10) -> Figure:
    """Each input's activity at the top level, along a curve.

    :param inputs: how many to show, those with the greatest mean share first.
    """
    fit, curve = fit_of(model), _curve(model, output)
    found = activity(fit, require_variation(curve.overall))
    table = 100 * pd.DataFrame(found.along, found.columns, fit.data.input_names)
    names = table.mean().nlargest(whole_number(inputs, "inputs", 1)).index
    figure, [axes] = style.named_rows(names)
    shown = along_curve(axes, curve.columns, table[names])
    x, rows = shown.index.to_numpy(), np.arange(len(names) + 1) - 0.5
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] if len(x) > 1 else x + np.array([-0.5, 0.5])
    mesh = axes.pcolormesh(edges, rows, shown.T, cmap="Blues", vmin=0, rasterized=True)
    style.colour_key(axes, mesh, label="activity (%)")
    axes.hlines(rows, edges[0], edges[-1], color="white", linewidth=1.5)
    return figure


def _curve(model: Fitted, output: str | int | None) -> FittedCurve:
    """A curve by its pattern, or its position among the curves."""
    curves = {curve.name: curve for curve in fit_of(model).curves}
    return curves[chosen(list(curves), output, "curve")]


def _some(table: pd.DataFrame, most: int) -> pd.DataFrame:
    return table.iloc[np.linspace(0, len(table) - 1, min(len(table), most)).round().astype(int)]


def _unevenness(ordered: np.ndarray) -> float:
    return float(np.diff(ordered).std() / np.diff(ordered).mean())
