"""Plots of the sampler's draws."""

import numpy as np
from matplotlib.figure import Figure

from mfgp_embed.errors import SettingsError
from mfgp_embed.report.style import BLUE, INK, PALETTE, RULE, dots, inches, label, panels, styled
from mfgp_embed.surrogate.fit import Fitted, fit_of
from mfgp_embed.surrogate.output import FittedOutput

_MOST_BINS = 24


@styled
def plot_rho(model: Fitted, output: str | int | None = None) -> Figure:
    """The posterior of each level's mean slope on the one below, with its mean and 95% interval.

    For a curve it is that of the leading coefficient, as are the traces.
    """
    fit = fit_of(model)
    fitted, labels = fit.output(output, or_curve=True), [label(each, 8) for each in fit.data.labels]
    if len(labels) == 1:
        raise SettingsError("A model of one level has no rho. Fit with `fidelity` to relate several levels.")
    draws = fitted.rho_draws.flatten(0, 1).cpu().numpy()
    mean, (lower, upper) = draws.mean(0), np.transpose(fitted.rho_interval)
    rows = np.arange(len(mean))
    names = [f"{labels[row]} \N{RIGHTWARDS ARROW} {labels[row + 1]}" for row in rows]
    figure, [axes] = panels(max(2.6, 0.7 + 0.45 * len(rows)), left=0.6 + max(map(inches, names)), top=0.2)
    for row, own in enumerate(draws.T):
        if np.ptp(own) > 1e-9 * np.abs(own).max():
            counts, edges = np.histogram(own, min(_MOST_BINS, round(1.5 * len(own) ** 0.5)))
            axes.stairs(row + 0.75 * counts / counts.max(), edges, baseline=row, fill=True, color=BLUE, alpha=0.3)
    axes.hlines(rows, lower, upper, color=INK, linewidth=1.6)
    dots(axes, mean, rows, color=BLUE, markersize=9)
    axes.axvline(0, color=RULE, linewidth=1, zorder=0)
    axes.set_yticks(rows, names, color=INK, parse_math=False)
    axes.set(xlabel="rho", ylabel="levels", ylim=(-0.2, len(rows) - 0.15))
    axes.use_sticky_edges = False
    return figure


@styled
def plot_traces(model: Fitted, output: str | int | None = None) -> Figure:
    """Each chain's draws of the log likelihood, and of the top level's rho, noise and prediction at a fixed point."""
    fit = fit_of(model)
    fitted = fit.output(output, or_curve=True)
    if not has_traces(fitted):
        raise SettingsError("A point estimate has no traces. Fit with method='mcmc' and more than one draw.")
    draws = fitted.draws
    traces = {
        "log lik.": draws.log_likelihood[..., 0],
        "prediction": draws.probes[:, :, 0, 0],
        "noise sd": fitted.noise_sd_draws[..., -1],
    }
    if fitted.model.num_levels > 1 and fitted.model.link.fixed is None:
        traces["rho"] = fitted.rho_draws[..., -1]
    figure, all_axes = panels(3.7, len(traces), gap=0.16, left=0.85, top=0.2)
    for axes, (name, chains) in zip(all_axes, traces.items(), strict=True):
        for k, chain in enumerate(chains.cpu().numpy()):
            axes.plot(np.arange(1, len(chain) + 1), chain, color=PALETTE[k % len(PALETTE)], linewidth=0.8, alpha=0.85)
        axes.set(ylabel=name, xlim=(1, chains.shape[1]))
        axes.yaxis.set_label_coords(-0.16, 0.5)
        if axes is not all_axes[-1]:
            axes.set_xticks([])
    all_axes[-1].set_xlabel("draw")
    return figure


def has_traces(output: FittedOutput) -> bool:
    """Whether there is more than one draw in a chain."""
    return output.draws.vectors.shape[1] > 1
