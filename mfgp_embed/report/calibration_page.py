"""A calibration's report: its findings, prior against posterior, pairs, and the tests beside their predictions."""

import os
from collections.abc import Iterator

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfgp_embed.calibration import Calibration
from mfgp_embed.calibration.findings import prior_draws
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.report.rendering import Card, number, write_page
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, RED, RULE, dots, label, panels, styled

_BINS, _MOST_PAIRED, _PAIR_DRAWS, _MOST_CURVES = 40, 4, 800, 4


def write_calibration_page(result: Calibration, path: str | os.PathLike[str]) -> None:
    """Write a page that needs no network."""
    tests, parameters = result.tests, result.parameters
    scalars = tests[tests["output"] == tests["column"]]
    notes = np.select([scalars["set_aside"], scalars["beyond_reach"]], ["set aside", "beyond reach"], "").tolist()
    values = scalars[["measured", "before_mean", "mean", "lower", "upper"]].map(number, form=".5g").to_numpy().tolist()
    rows = [
        [*key, *own, note] for *key, own, note in zip(scalars["test"], scalars["output"], values, notes, strict=True)
    ]
    write_page(
        path,
        "calibration.html",
        unknowns=list(parameters.index),
        tests=tests["test"].nunique(),
        outputs=list(tests["output"].unique()),
        findings=[each._replace(headline=f"{each.headline}.") for each in result.findings],
        parameters=(["input", *parameters], parameters.map(number, form=".4g").reset_index().to_numpy().tolist()),
        cards=list(_cards(result)),
        comparison=(["row", "output", "measured", "before", "after", "lower", "upper", ""], rows),
    )


def _cards(result: Calibration) -> Iterator[Card]:
    caption = "Grey is the prior, and blue is the posterior. Each has its own height."
    yield Card("Prior and posterior", plot_posterior(result), caption)
    if len(result.parameters) > 1:
        caption = "Draws of the posterior. A thin band means that the tests determine only a combination."
        yield Card(
            "Pairs",
            plot_pairs(result),
            caption + " These are the most correlated." * (len(result.parameters) > _MOST_PAIRED),
        )
    for name in result.tests["output"].unique():
        caption = (
            "Before is the simulator under the prior. After is reality, with each test predicted from the others. "
            "Intervals are 95%, and include the noise. Red marks a test that no setting explains."
        )
        yield Card(f"The tests of {name}", plot_tests(result, name), caption)


@styled
def plot_posterior(result: Calibration) -> Figure:
    """Each unknown's posterior over its prior."""
    samples, prior = result.samples, prior_draws(result.likelihood.unknowns).cpu().numpy()
    columns = 1 if samples.shape[1] <= 4 else 2
    rows = -(-samples.shape[1] // columns)
    figure, grid = panels(0.15 + 1.3 * rows, rows, columns, gap=0.35, row_gap=0.6, left=0.25, right=0.25, top=0.15)
    for axes, name, before in zip(grid, samples, prior.T, strict=False):
        for values, colour in ((before, RULE), (samples[name], BLUE)):
            counts, edges = np.histogram(values, _BINS, tuple(np.quantile(values, [0.001, 0.999])))
            axes.stairs(counts / counts.max(), edges, fill=True, color=colour, alpha=0.85)
        axes.set(xlabel=label(name, 60 // columns), yticks=[])
        axes.spines["left"].set_visible(False)
    for axes in grid[samples.shape[1] :]:
        axes.remove()
    return figure


@styled
def plot_pairs(result: Calibration) -> Figure:
    """Draws of each pair among the unknowns that are most correlated with another."""
    samples = result.samples
    strongest = (samples.corr("spearman").abs() - np.eye(samples.shape[1])).max().nlargest(_MOST_PAIRED)
    names = [name for name in samples if name in strongest.index]
    samples, count = samples[:: max(len(samples) // _PAIR_DRAWS, 1)], len(names) - 1
    figure, grid = panels(4.2, count, count, gap=0.15, top=0.15)
    for (row, column), axes in zip(np.ndindex(count, count), list(grid), strict=True):
        if column > row:
            axes.remove()
            continue
        axes.plot(samples[names[column]], samples[names[row + 1]], ".", color=BLUE, ms=2, alpha=0.4, rasterized=True)
        axes.set(xlabel=label(names[column], 48 // count), ylabel=label(names[row + 1], 42 // count))
        axes.xaxis.set_visible(row == count - 1)
        axes.yaxis.set_visible(column == 0)
    return figure


@styled
def plot_tests(result: Calibration, output: str) -> Figure:
    """One output's or curve's tests, against their predictions before the calibration and after it."""
    table = result.tests[result.tests["output"] == output]
    table = table.assign(doubted=table["set_aside"] | table["beyond_reach"])
    return (_scalar_tests if (table["column"] == output).all() else _curve_tests)(table, output)


def _scalar_tests(table: pd.DataFrame, name: str) -> Figure:
    figure, grid = panels(2.9, 1, 2, gap=0.15)
    measured = table["measured"]
    grid[1].sharey(grid[0])
    grid[1].tick_params(labelleft=False)
    for axes, prefix, title, colour in zip(grid, ("before_", ""), ("before", "after"), (ORANGE, BLUE), strict=True):
        axes.plot(*[[measured.min(), measured.max()]] * 2, color=MUTED, linewidth=0.9, linestyle="--")
        axes.vlines(measured, table[f"{prefix}lower"], table[f"{prefix}upper"], color=colour, alpha=0.5, linewidth=1)
        for own, shade in ((table[~table["doubted"]], colour), (table[table["doubted"]], RED)):
            dots(axes, own["measured"].to_numpy(), own[f"{prefix}mean"].to_numpy(), color=shade)
        axes.set(title=title, xlabel=f"measured {label(name, 16)}")
    grid[0].set(ylabel=f"predicted {label(name, 20)}")
    return figure


def _curve_tests(table: pd.DataFrame, name: str) -> Figure:
    """The tests that are predicted worst."""
    worst = ((table["mean"] - table["measured"]) ** 2).groupby(table["test"]).mean().nlargest(_MOST_CURVES).index
    columns = table["column"].unique().tolist()
    along = pd.DataFrame({"column": columns, "along": coordinates(columns) or range(len(columns))}).sort_values("along")
    figure, grid = panels(0.6 + 1.5 * len(worst), len(worst), row_gap=0.3, top=0.4, bottom=0.35)
    for axes, test in zip(grid, sorted(worst), strict=True):
        own = along.merge(table[table["test"] == test], how="left")  # so that a gap breaks the lines
        for prefix, words, colour in (("before_", "before", ORANGE), ("", "after", BLUE)):
            axes.fill_between(own["along"], own[f"{prefix}lower"], own[f"{prefix}upper"], color=colour, alpha=0.2, lw=0)
            axes.plot(own["along"], own[f"{prefix}mean"], color=colour, linewidth=1, label=words)
        shade = RED if own["doubted"].eq(True).any() else INK
        dots(axes, own["along"].to_numpy(), own["measured"].to_numpy(), color=shade, markersize=2.5, markeredgewidth=0)
        axes.set(ylabel=f"{label(name, 10)}, row {test}")
    figure.legend(handles=list(grid[0].lines[:2]), loc="upper right", ncols=2)
    return figure
