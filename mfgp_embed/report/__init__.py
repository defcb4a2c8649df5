"""Plots of a fitted model, and its report and explorer. Each plot is a new figure that pyplot knows nothing of."""

from mfgp_embed.report.curves import plot_activity, plot_curve_runs, plot_curves
from mfgp_embed.report.explorer.page import write_explorer
from mfgp_embed.report.failure_plots import plot_distribution, plot_shares
from mfgp_embed.report.labels import plot_labels
from mfgp_embed.report.page import write_report
from mfgp_embed.report.parameters import plot_dimension, plot_loadings, plot_rho, plot_traces
from mfgp_embed.report.response import plot_effects, plot_parity, plot_response, plot_surface

__all__ = [
    "plot_activity",
    "plot_curve_runs",
    "plot_curves",
    "plot_dimension",
    "plot_distribution",
    "plot_effects",
    "plot_labels",
    "plot_loadings",
    "plot_parity",
    "plot_response",
    "plot_rho",
    "plot_shares",
    "plot_surface",
    "plot_traces",
    "write_explorer",
    "write_report",
]
