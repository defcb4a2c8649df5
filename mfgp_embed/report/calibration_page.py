"""A calibration's report: its findings, prior against posterior, pairs, and the tests beside their predictions."""

import itertools
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfgp_embed.calibration import Calibration
from mfgp_embed.calibration.findings import number_format, prior_draws
from mfgp_embed.report.curves import along_curve
from mfgp_embed.report.rendering import Card, StrPath, write_page
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, RED, RULE, band, bars, dots, label, panels, styled

_BINS, _MOST_PAIRS, _PAIR_DRAWS, _MOST_CURVES = 40, 4, 800, 4
_FARTHEST = 10  # widths of the predictions' range. A test beyond that, such as a placeholder, would flatten the plot.
_STAGES = {"before": ("before_", ORANGE), "after": ("", BLUE)}  # each with the prefix of its columns


def write_calibration_page(result: Calibration, path: StrPath) -> None:
    """Write a page that needs no network."""
    write_page(path, "calibration.html", result=result, cards=_cards(result), form=number_format)


def _cards(result: Calibration) -> Iterator[Card]:
    caption = "Grey is the prior, and blue is the posterior. Each has its own height."
    yield Card("Prior and posterior", _posterior(result), caption)
    if len(result.parameters) > 1:
        caption = "Draws of the posterior. A thin, slanted band means that the tests determine only a combination."
        yield Card("The most correlated pairs", _pairs(result.samples), caption)
    caption = (
        "Before is the simulator under the prior. After is reality, with each test predicted from the others. "
        "Intervals are 95%, and include the noise. Red marks a test that no setting explains, unless it is "
        "too far off to draw."
    )
    for name, table in result.tests.eval("doubted = set_aside | beyond_reach").groupby("output", sort=False):
        plot = _scalar_tests if (table["column"] == name).all() else _curve_tests
        yield Card(f"The tests of {name}", plot(table, name), caption)


@styled
def _posterior(result: Calibration) -> Figure:
    """Each unknown's posterior over its prior."""
    samples, prior = result.samples, prior_draws(result.likelihood.unknowns).cpu().numpy()
    columns = 1 if samples.shape[1] <= 4 else 2
    height = 0.15 + 1.3 * -(-samples.shape[1] // columns)
    figure, grid = panels(height, samples.shape[1], columns)
    for axes, name, before in zip(grid, samples, prior.T, strict=True):
        for values, colour in ((before, RULE), (samples[name], BLUE)):
            counts, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [0.001, 0.999])))
            axes.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.85)
        axes.set(xlabel=label(name, 60 // columns), yticks=[])
        axes.spines["left"].set_visible(False)
    return figure


@styled
def _pairs(samples: pd.DataFrame) -> Figure:
    """Draws of the pairs of unknowns that are most correlated."""
    sizes, samples = samples.corr("spearman").abs().fillna(0), samples[:: max(len(samples) // _PAIR_DRAWS, 1)]
    pairs = sorted(itertools.combinations(samples, 2), key=lambda pair: -sizes.loc[pair])[:_MOST_PAIRS]
    figure, grid = panels(4.2, len(pairs), min(len(pairs), 2))
    for axes, (across, up) in zip(grid, pairs, strict=True):
        axes.plot(samples[across], samples[up], ".", color=BLUE, ms=2, alpha=0.4, rasterized=True)
        axes.set(xlabel=label(across, 20), ylabel=label(up, 20))
    return figure


@styled
def _scalar_tests(table: pd.DataFrame, name: str) -> Figure:
    figure, grid = panels(2.9, 2, 2)
    low, high = table["before_lower"].min(), table["before_upper"].max()
    near = table["measured"].between(low - _FARTHEST * (high - low), high + _FARTHEST * (high - low))
    table = table[near | ~table["set_aside"]]
    ends = table["measured"].agg(["min", "max"])
    grid[1].sharey(grid[0])
    grid[1].tick_params(labelleft=False)
    for axes, (title, (prefix, colour)) in zip(grid, _STAGES.items(), strict=True):
        axes.plot(ends, ends, color=MUTED, linewidth=0.9, linestyle="--")
        bars(axes, table["measured"], table[f"{prefix}lower"], table[f"{prefix}upper"], colour)
        for doubted, own in table.groupby("doubted"):
            dots(axes, own["measured"], own[f"{prefix}mean"], color=RED if doubted else colour)
        axes.set(title=title, xlabel=f"measured {label(name, 16)}")
    grid[0].set(ylabel=f"predicted {label(name, 20)}")
    return figure


@styled
def _curve_tests(table: pd.DataFrame, name: str) -> Figure:
    """The tests that are predicted worst."""
    worst = ((table["mean"] - table["measured"]) ** 2).groupby(table["test"]).mean().nlargest(_MOST_CURVES).index
    columns = table["column"].unique().tolist()
    figure, grid = panels(0.8 + 1.5 * len(worst), len(worst))
    for axes, test in zip(grid, sorted(worst), strict=True):
        own = table[table["test"] == test].set_index("column").reindex(columns)  # so that a gap breaks the lines
        own = along_curve(axes, columns, own, axes is grid[-1])
        for prefix, colour in _STAGES.values():
            band(axes, own.index, [own[prefix + end] for end in ("mean", "lower", "upper")], colour, linewidth=1)
        shade = RED if own["doubted"].any() else INK
        dots(axes, own.index, own["measured"], color=shade, markersize=2.5, markeredgewidth=0, clip_on=False)
        axes.set(ylabel=f"{label(name, 10)}, row {test}")
    figure.legend(grid[0].lines[:2], list(_STAGES), loc="outside upper right", ncols=2)
    return figure
