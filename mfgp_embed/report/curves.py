"""Plots of a curve or field: its runs, its predictions beside observed curves, and what matters along it."""

from typing import Any

import numpy as np
import pandas as pd
from matplotlib.axes import Axes
from matplotlib.collections import LineCollection
from matplotlib.figure import Figure

from mfgp_embed.analysis.activity import activity
from mfgp_embed.analysis.scores import Validation, predictions_of
from mfgp_embed.analysis.sensitivity import require_variation
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.data.names import chosen
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.errors import SettingsError
from mfgp_embed.gp.runs import evenly_spaced
from mfgp_embed.report.scales import PlainNumbers
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, PALETTE, fitted_label, inches, label, panels, styled
from mfgp_embed.surrogate.curves.fitted import FittedCurve
from mfgp_embed.surrogate.fit import Fit, Fitted, fit_of

TOP_ALONG, MOST_CURVES = 10, 30
# No screen shows more points of a curve than this.
_MOST_POINTS = 500
_RANKS = {"best": 0.0, "median": 0.5, "worst": 1.0}
_ROW_INCHES, _NAME_INCHES = 0.24, 1.6


class _Along:
    """The horizontal axis: the columns' coordinates, or else their positions.

    :ivar positions: of each column, by name.
    """

    def __init__(self, curve: FittedCurve) -> None:
        given = coordinates(curve.columns)
        self.positions = pd.Series(range(1, len(curve.columns) + 1) if given is None else given, curve.columns, float)
        self._name, ordered = "column" if given is None else "coordinate", np.unique(self.positions)
        # Frequencies and wavenumbers often grow by a constant factor.
        self._log = len(ordered) > 2 and ordered[0] > 0 and _unevenness(np.log(ordered)) < _unevenness(ordered) / 2

    def shown(self, table: pd.DataFrame) -> tuple[np.ndarray, pd.DataFrame]:
        """The positions and rows to draw, of a table whose index names columns of the curve."""
        positions = self.positions[table.index].sort_values(kind="stable")
        positions = positions.iloc[np.linspace(0, len(table) - 1, min(len(table), _MOST_POINTS)).round().astype(int)]
        return positions.to_numpy(), table.loc[positions.index]

    def apply(self, axes: Axes, labelled: bool = True) -> None:
        """Scale and name the axis."""
        if self._log:
            axes.set_xscale("log")
            axes.xaxis.set_major_formatter(PlainNumbers())
            axes.tick_params(axis="x", which="minor", labelbottom=False)
        axes.set_xlabel(self._name * labelled)
        axes.tick_params(labelbottom=labelled)
        axes.margins(x=0)


@styled
def plot_curve_runs(model: Fitted, output: str | int | None = None) -> Figure:
    """Up to 30 observed curves of each level, for at most the top six levels."""
    fit = fit_of(model)
    curve, data = _curve(fit, output), fit.data
    along, y = _Along(curve), data.y[:, data.curves[curve.name]]
    levels = data.levels[y.isfinite().any(1)].unique().tolist()[-len(PALETTE) :]
    figure, all_axes = panels(max(3.7, 1.1 * len(levels)), len(levels), gap=0.36)
    for axes, level, colour in zip(all_axes, reversed(levels), PALETTE, strict=False):
        own = y[(data.levels == level) & y.isfinite().any(1)]
        some = own[evenly_spaced(len(own), MOST_CURVES, own.device)].T.cpu().numpy()
        x, table = along.shown(pd.DataFrame(some, curve.columns).dropna(how="all"))
        lines = [np.column_stack([x, values])[np.isfinite(values)] for values in table.to_numpy().T]
        along.apply(axes, axes is all_axes[-1])
        axes.add_collection(LineCollection(lines, colors=colour, alpha=0.4, linewidths=0.7, rasterized=True))
        axes.autoscale_view()
        name = f"level {label(fit.data.labels[level], 20)}" if len(fit.data.labels) > 1 else "runs"
        axes.set_title(f"{name} ({len(own):,})", loc="right", color=MUTED, fontsize=9)
    figure.supylabel(label(curve.name), fontsize=10, x=0.01)
    return figure


@styled
def plot_curves(validation: Validation, model: Fitted, output: str | int | None = None) -> Figure:
    """The best, median and worst of a validation's predicted curves, with 95% bands, beside the observed ones.

    The right column takes the mean observed curve away, since that often hides how the runs differ.
    """
    fit = fit_of(model)
    curve = _curve(fit, output)
    along, table = _Along(curve), predictions_of(validation, curve.name)
    if table.empty:
        raise SettingsError(f"The validation has no predictions of {curve.name!r}.")
    ranked = ((table["mean"] - table["observed"]) ** 2).groupby("run").mean().sort_values(kind="stable").index
    runs = {ranked[round(rank * (len(ranked) - 1))]: words for words, rank in _RANKS.items()}
    centre = table.groupby("column")["observed"].mean()
    figure, all_axes = panels(max(1.05 + 1.1 * len(runs), 2.6), len(runs), 2, gap=0.6, row_gap=0.15, top=0.6, left=0.8)
    for k, (run, words) in enumerate(runs.items()):
        x, own = along.shown(table.loc[[run]].set_index("column")[["observed", "mean", "lower", "upper"]])
        for side, values in enumerate((own, own.sub(centre[own.index], axis=0))):
            axes = all_axes[2 * k + side]
            along.apply(axes, k == len(runs) - 1)
            _draw_prediction(axes, x, values, named=axes is all_axes[0])
        all_axes[2 * k].set_ylabel(words * (len(runs) > 1))
    all_axes[0].set_title(label(curve.name, 20))
    all_axes[1].set_title("less the mean curve")
    figure.legend(loc="upper right", ncols=3)
    return figure


@styled
def plot_activity(model: Fitted, output: str | int | None = None, *, inputs: int = TOP_ALONG) -> Figure:
    """Each input's activity at the top level, along a curve.

    :param inputs: how many to show, those with the greatest mean share first.
    """
    fit = fit_of(model)
    curve = _curve(fit, output)
    along, found = _Along(curve), activity(fit, require_variation(curve.overall))
    x, table = along.shown(100 * pd.DataFrame(found.along, found.columns, fit.data.input_names))
    table = table[table.mean().sort_values(ascending=False, kind="stable").index[: whole_number(inputs, "inputs", 1)]]
    labels, rows = [fitted_label(name, _NAME_INCHES) for name in table], np.arange(table.shape[1])
    left = 0.25 + max(map(inches, labels))
    figure, [axes] = panels(max(0.75 + _ROW_INCHES * len(rows), 2.4), left=left, right=0.85, top=0.2)
    along.apply(axes)
    edges = np.r_[x[0], (x[1:] + x[:-1]) / 2, x[-1]] if len(x) > 1 else x + np.array([-0.5, 0.5])
    look: dict[str, Any] = {"cmap": "Blues", "vmin": 0, "rasterized": True}
    mesh = axes.pcolormesh(edges, np.arange(len(rows) + 1) - 0.5, table.to_numpy().T, **look)
    axes.hlines(rows[1:] - 0.5, edges[0], edges[-1], color="white", linewidth=1.5)
    axes.set_yticks(rows, labels, color=INK, parse_math=False)
    axes.set(ylim=(len(rows) - 0.5, -0.5), frame_on=False)
    axes.tick_params(axis="y", length=0)
    bar = figure.colorbar(mesh, cax=axes.inset_axes((1.04, 0, 0.04, 1)), label="activity (%)")
    bar.ax.spines["outline"].set_visible(False)
    return figure


def _curve(fit: Fit, output: str | int | None) -> FittedCurve:
    """A curve by its pattern, or its position among the curves."""
    curves = {curve.name: curve for curve in fit.curves}
    return curves[chosen(list(curves), output, "curve")]


def _draw_prediction(axes: Axes, x: np.ndarray, values: pd.DataFrame, named: bool) -> None:
    axes.fill_between(x, values["lower"], values["upper"], color=BLUE, alpha=0.2, linewidth=0, label="95% band" * named)
    axes.plot(x, values["mean"], color=BLUE, linewidth=1.3, label="predicted" * named)
    axes.plot(x, values["observed"], color=ORANGE, linewidth=1, label="observed" * named)


def _unevenness(ordered: np.ndarray) -> float:
    steps = np.diff(ordered)
    return float(steps.std() / steps.mean())
