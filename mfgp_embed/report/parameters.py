"""Plots of what a fit learned: its directions, its dimension and rho, and the chains that drew them."""

from itertools import cycle, pairwise

import numpy as np
from matplotlib.figure import Figure

from mfgp_embed.analysis.sensitivity import directions_of, leading_count
from mfgp_embed.data.arrays import whole_number
from mfgp_embed.errors import SettingsError
from mfgp_embed.report.slices import ranked_output
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, PALETTE, RULE, dots, label, named_rows, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of

_MOST_PANELS, _MOST_SHARES = 4, 10


@styled
def plot_loadings(model: Fitted, output: str | int | None = None, *, inputs: int = 16) -> Figure:
    """Loadings on up to four directions, with 95% intervals. A bar is pale where its interval includes zero.

    :param inputs: how many to show, the most active first.
    """
    fit, fitted = ranked_output(model, output)
    found = directions_of(fit, fitted, min(leading_count(fitted), _MOST_PANELS))
    names = found.activity.index[: whole_number(inputs, "inputs", 1)]
    figure, all_axes = named_rows(names, len(found.shares))
    reach, rows = 1.08 * found.loadings.filter(regex="^loading").abs().max(axis=None), range(len(names))
    tick = 0.5 if reach > 0.7 else float(f"{0.6 * reach:.1g}")
    for direction, axes in enumerate(all_axes, 1):
        loading, lower, upper = found.loadings.loc[direction].loc[names].filter(regex="^loading").to_numpy().T
        opacities = np.where(lower * upper < 0, 0.35, 0.95)
        axes.hlines(rows, 0, loading, colors=np.where(loading < 0, ORANGE, BLUE).tolist(), alpha=opacities, linewidth=9)
        axes.hlines(rows, lower, upper, color=INK, linewidth=0.9)
        axes.axvline(0, color=RULE, linewidth=0.8, zorder=0)
        title = f"{'direction' if len(all_axes) < _MOST_PANELS else 'dir.'} {direction}"
        axes.set(xlim=(-reach, reach), xticks=[-tick, tick], xlabel="loading", title=title)
    return figure


@styled
def plot_dimension(model: Fitted, output: str | int | None = None) -> Figure:
    """Each direction's share, and if the fit chose the dimension, the posterior's support for each, or its BIC."""
    fit, fitted = ranked_output(model, output)
    shares = 100 * directions_of(fit, fitted, min(fitted.subspace.directions.shape[1], _MOST_SHARES)).shares
    rows = fitted.notes["dimensions"]
    if fitted.model.embedding.ordered:
        kind, key = "posterior support", "score"
    elif "objective" in fitted.notes or all(row.get("score", row["bic"]) == row["bic"] for row in rows):
        kind, key = "BIC", "bic"
    else:  # The chains of format 1 were chosen by pilots.
        kind, key = "predictive score", "score"
    scores = {row["dim"]: row[key] for row in rows if row[key] is not None}
    figure, [axes, *others] = panels(2.6, 1 + bool(scores), 1 + bool(scores))
    axes.bar(shares.index, shares["share"], 0.62, color=[BLUE if k <= fitted.dim else RULE for k in shares.index])
    axes.vlines(shares.index, shares["share_lower"], shares["share_upper"], color=INK, linewidth=0.9)
    axes.set(xticks=shares.index, xlabel="direction", ylabel="share (%)", ylim=(0, 102))
    for axes in others:
        axes.plot(list(scores), list(scores.values()), color=MUTED, linewidth=1, marker="o", markersize=4)
        dots(axes, fitted.dim, scores.get(fitted.dim, np.nan), color=BLUE, markersize=10)
        axes.set(xticks=list(scores), xlabel="dimension d", ylabel=kind, xmargin=0.15, ymargin=0.1)
    return figure


@styled
def plot_rho(model: Fitted, output: str | int | None = None) -> Figure:
    """The posterior of each level's mean slope on the one below, with its mean and 95% interval.

    For a curve it is that of the leading coefficient, as are the traces.
    """
    fit = fit_of(model)
    fitted, labels = fit.output(output, or_curve=True), [label(each, 8) for each in fit.data.labels]
    if not fit.top:
        raise SettingsError("A model of one level has no rho. Fit with `fidelity` to relate several levels.")
    draws, (lower, upper) = fitted.rho_draws.flatten(0, 1).cpu().numpy(), np.transpose(fitted.rho_interval)
    figure, [axes] = named_rows(map(" \N{RIGHTWARDS ARROW} ".join, pairwise(labels)))
    for row, own in enumerate(draws.T):
        if np.ptp(own) > 1e-9 * np.abs(own).max():
            counts, edges = np.histogram(own, "sqrt")
            axes.stairs(row - 0.45 * counts / counts.max(), edges, baseline=row, fill=True, color=BLUE, alpha=0.3)
    axes.hlines(range(fit.top), lower, upper, color=INK, linewidth=1.6)
    dots(axes, draws.mean(0), range(fit.top), color=BLUE, markersize=9)
    axes.axvline(0, color=RULE, linewidth=1, zorder=0)
    axes.set(xlabel="rho", ylim=(fit.top - 0.8, -0.5))
    return figure


@styled
def plot_traces(model: Fitted, output: str | int | None = None) -> Figure:
    """Each chain's draws of the log likelihood, and of the top level's rho, noise and prediction at a fixed point."""
    fitted = fit_of(model).output(output, or_curve=True)
    if (count := fitted.draws.vectors.shape[1]) == 1:
        raise SettingsError("A point estimate has no traces. Fit with method='mcmc' and more than one draw.")
    traces = {"log lik.": fitted.draws.log_likelihood[..., 0], "prediction": fitted.draws.probes[:, :, 0, 0]}
    traces["noise sd"] = fitted.noise_sd_draws[..., -1]
    if fitted.model.num_levels > 1 and fitted.model.link.fixed is None:
        traces["rho"] = fitted.rho_draws[..., -1]
    figure, all_axes = panels(3.7, len(traces))
    for axes, (name, chains) in zip(all_axes, traces.items(), strict=True):
        for chain, colour in zip(chains.cpu().numpy(), cycle(PALETTE)):
            axes.plot(range(1, count + 1), chain, color=colour, linewidth=0.8, alpha=0.85)
        axes.set(xlabel="draw", ylabel=name, xlim=(1, count))
        axes.xaxis.set_visible(axes is all_axes[-1])
        axes.locator_params("x", integer=True)
    figure.align_ylabels()
    return figure
