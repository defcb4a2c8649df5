"""Plots of what matters: the directions' loadings, and how many directions there are."""

import numpy as np
from matplotlib.figure import Figure

from mfgp_embed.analysis.intervals import whole_number
from mfgp_embed.analysis.sensitivity import directions_of, leading_count
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, RULE, dots, inches, label, panels, styled
from mfgp_embed.surrogate.estimator import MultiFidelityGP

TOP_INPUTS = 16
_MOST_PANELS, _MOST_SHARES = 4, 10
_ROW_INCHES, _NAME_INCHES = 0.18, 1.8


@styled
def plot_loadings(model: MultiFidelityGP, output: str | int | None = None, *, inputs: int = TOP_INPUTS) -> Figure:
    """Loadings on up to four directions, with 95% intervals. A bar is pale where its interval includes zero.

    :param inputs: how many to show, the most active first.
    """
    fitted = model._output(output)
    count = min(leading_count(fitted), _MOST_PANELS)
    found = directions_of(fitted, model.input_names_, count)
    names = found.activity.index[: whole_number(inputs, "inputs", 1)]
    labels, rows = [_fitted_label(name) for name in names], np.arange(len(names))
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
def plot_dimension(model: MultiFidelityGP, output: str | int | None = None) -> Figure:
    """Each direction's share, and the score of each dimension that was tried, if the fit chose among them."""
    fitted = model._output(output)
    count = min(fitted.subspace.directions.shape[1], _MOST_SHARES)
    shares = 100 * directions_of(fitted, model.input_names_, count).shares
    tried = [row for row in fitted.notes["dimensions"] if row.get("score", row["bic"]) is not None]
    figure, all_axes = panels(2.6, 1, 1 + bool(tried), gap=0.85, left=0.62, top=0.2)
    axes, dim = all_axes[0], fitted.dim
    axes.bar(shares.index, shares["share"], 0.62, color=[BLUE if k <= dim else RULE for k in shares.index])
    axes.vlines(shares.index, shares["share_lower"], shares["share_upper"], color=INK, linewidth=0.9)
    axes.set(xticks=shares.index, xlabel="direction", ylabel="share (%)", ylim=(0, 102))
    if tried:
        dims, scores = np.array([(row["dim"], row.get("score", row["bic"])) for row in tried]).T
        axes = all_axes[1]
        axes.plot(dims, scores, color=MUTED, linewidth=1, marker="o", markersize=4)
        dots(axes, dims[dims == dim], scores[dims == dim], color=BLUE, markersize=10)
        is_bic = all(row.get("score", row["bic"]) == row["bic"] for row in tried)
        axes.set(xticks=dims, xlabel="dimension d", ylabel="BIC" if is_bic else "predictive score")
        axes.margins(0.15)
    return figure


def _fitted_label(name: str) -> str:
    return next(text for most in range(32, 0, -1) if inches(text := label(name, most)) <= _NAME_INCHES)
