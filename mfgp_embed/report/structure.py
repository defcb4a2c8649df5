"""Plots of what matters: the directions' loadings, and how many directions there are."""

import numpy as np
from matplotlib.figure import Figure

from mfgp_embed.analysis.sensitivity import directions_of, leading_count, require_variation
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, RULE, dots, fitted_label, inches, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

TOP_INPUTS = 16
SUPPORT = "posterior support (%)"
_MOST_PANELS, _MOST_SHARES = 4, 10
_ROW_INCHES, _NAME_INCHES = 0.18, 1.8


@styled
def plot_loadings(model: Fitted, output: str | int | None = None, *, inputs: int = TOP_INPUTS) -> Figure:
    """Loadings on up to four directions, with 95% intervals. A bar is pale where its interval includes zero.

    :param inputs: how many to show, the most active first.
    """
    fit = fit_of(model)
    fitted = require_variation(fit.output(output, or_curve=True))
    count = min(leading_count(fitted), _MOST_PANELS)
    found = directions_of(fit, fitted, count)
    names = found.activity.index[: whole_number(inputs, "inputs", 1)]
    labels, rows = [fitted_label(name, _NAME_INCHES) for name in names], np.arange(len(names))
    left = 0.3 + max(map(inches, labels))
    figure, all_axes = panels(max(0.82 + _ROW_INCHES * len(rows), 2.4), 1, count, gap=0.14, left=left)
    reach = 1.08 * found.loadings.filter(regex="^loading").abs().max(axis=None)
    tick = 0.5 if reach > 0.7 else float(f"{0.6 * reach:.1g}")
    for direction, axes in enumerate(all_axes, 1):
        table = found.loadings.loc[direction].loc[names]
        loading, lower, upper = (table[f"loading{end}"].to_numpy() for end in ("", "_lower", "_upper"))
        colours = [
            (BLUE if value >= 0 else ORANGE, 0.35 if unsure else 0.95)
            for value, unsure in zip(loading, lower * upper < 0, strict=True)
        ]
        axes.hlines(rows, 0, loading, colors=colours, linewidth=8.5)
        axes.hlines(rows, lower, upper, color=INK, linewidth=0.9)
        axes.axvline(0, color=RULE, linewidth=0.8, zorder=0)
        axes.set(xlim=(-reach, reach), ylim=(len(rows) - 0.4, -0.6), xlabel="loading", yticks=[])
        axes.set_title(f"direction {direction}" if count < 4 else f"dir. {direction}")
        axes.set_xticks([-tick, 0, tick], [f"\N{MINUS SIGN}{tick:g}", "0" if count < 3 else "", f"{tick:g}"])
        axes.spines["left"].set_visible(False)
    all_axes[0].set_yticks(rows, labels, color=INK, parse_math=False)
    all_axes[0].tick_params(axis="y", length=0)
    return figure


@styled
def plot_dimension(model: Fitted, output: str | int | None = None) -> Figure:
    """Each direction's share, and if the fit chose the dimension, the posterior's support for each, or its BIC."""
    fit = fit_of(model)
    fitted = require_variation(fit.output(output, or_curve=True))
    count = min(fitted.subspace.directions.shape[1], _MOST_SHARES)
    shares = 100 * directions_of(fit, fitted, count).shares
    kind, scores = dimension_scores(fitted)
    figure, all_axes = panels(2.6, 1, 1 + bool(scores), gap=0.85, left=0.62, top=0.2)
    axes, dim = all_axes[0], fitted.dim
    axes.bar(shares.index, shares["share"], 0.62, color=[BLUE if k <= dim else RULE for k in shares.index])
    axes.vlines(shares.index, shares["share_lower"], shares["share_upper"], color=INK, linewidth=0.9)
    axes.set(xticks=shares.index, xlabel="direction", ylabel="share (%)", ylim=(0, 102))
    if scores:
        axes, dims, values = all_axes[1], np.array(list(scores)), np.array(list(scores.values()))
        if kind == SUPPORT:
            axes.bar(dims, 100 * values, 0.62, color=[BLUE if k == dim else RULE for k in dims])
            axes.set(ylim=(0, 102))
        else:
            axes.plot(dims, values, color=MUTED, linewidth=1, marker="o", markersize=4)
            dots(axes, dims[dims == dim], values[dims == dim], color=BLUE, markersize=10)
            axes.margins(0.15)
        axes.set(xticks=dims, xlabel="dimension d", ylabel=kind)
    return figure


def dimension_scores(output: FittedOutput) -> tuple[str, dict[int, float]]:
    """What the dimensions are compared by, and its value for each that has one."""
    rows = output.notes["dimensions"]
    if output.model.embedding.ordered:
        kind, key = SUPPORT, "score"
    elif "objective" in output.notes or all(row.get("score", row["bic"]) == row["bic"] for row in rows):
        kind, key = "BIC", "bic"
    else:  # The chains of format 1 were chosen by pilots.
        kind, key = "predictive score", "score"
    return kind, {row["dim"]: row[key] for row in rows if row[key] is not None}
