"""The findings, plots and table of a study whose inputs scatter."""

import math
from collections.abc import Callable, Iterator, Sequence
from typing import Any

import numpy as np
import pandas as pd
from matplotlib.figure import Figure

from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.reliability.assessment import CRASH, Assessment
from mfgp_embed.report.failure_plots import plot_distribution, plot_shares
from mfgp_embed.report.rendering import Card, Finding, Tone, cell, number
from mfgp_embed.report.study_plots import History
from mfgp_embed.report.style import BLUE, panels, styled


def reliability_findings(history: History, best: pd.DataFrame | None, found: Assessment | None) -> Iterator[Finding]:
    """The probability of each failure, or the recommended design's objectives and reliabilities."""
    goal = history.goal
    if best is not None:
        means = ", ".join(f"{words} of {cell(best[column].iloc[0])}" for words, column, _ in _objectives(goal))
        which = "The recommended design" if len(best) == 1 else f"The first of {len(best)} designs on the front"
        yield Finding("Design", "plain", f"{which} has {means}.", "That is a prediction, over the inputs' scatter.")
        for name in goal.limits:
            value, interval = _reliability(best.iloc[0], name, goal)
            met = best[f"{name}_reliability_lower"].iloc[0] >= 1 - goal.risk
            detail = f"The model's 95% interval is {interval}, and {1 - goal.risk:g} is required."
            headline = f"A share of {value} of the parts meets the constraint on {name}."
            yield Finding("Reliability", "good" if met else "bad", headline, detail)
    elif found:
        for (name, side), row in found.failure.probabilities.drop(CRASH, errors="ignore").iterrows():
            event = f"{name} {side} its limit" if name in goal.limits else f"passing {name} {side}"
            detail = f"Its 95% interval is {number(row['lower'])} to {number(row['upper'])}."
            tone: Tone = "caution" if name in history.unreached() else "plain"
            detail += " The top-level runs have not reached the limit." * (tone == "caution")
            yield Finding("Probability", tone, f"The probability of {event} is {number(row['estimate'])}.", detail)
    if found and found.crash:
        detail = "It is not counted as safe: each interval allows for it."
        yield Finding("Crashes", "caution", f"A probability of {number(found.crash)} lies where runs fail.", detail)


def reliability_cards(history: History, found: Assessment) -> Iterator[Card]:
    """For each limit: its estimate against cost, the output's distribution, and the inputs' shares."""
    records, scalars = history.estimates, [output.name for output in found.fit.outputs]
    for name, ends in history.goal.limits.items():
        sides = {side: end for side, end in zip(("below", "above"), ends, strict=True) if math.isfinite(end)}
        events = {side: f"{name} {side} {cell(end)}" for side, end in sides.items()}
        for side, event in events.items() if len(records) else ():
            figure = plot_estimates(records[(records["output"] == name) & (records["statistic"] == side)])
            yield Card(f"The probability of {event}", figure, "Each fit's estimate, with its 95% interval.")
        if name in scalars:
            figure = plot_distribution(
                found.fit, found.inputs, name, above=sides.get("above"), below=sides.get("below")
            )
            yield Card(f"The distribution of {name}", figure, "The model's prediction. Parts in the shade fail.")
        for side, event in events.items():
            if (name, side) in found.failure.shares.index:
                caption = "Each bar also gives its input's value at the most likely failure point."
                yield Card(f"The inputs' shares in {event}", plot_shares(found.failure, (name, side)), caption)


def tabulate_reliable(
    best: pd.DataFrame, goal: Goal, inputs: Sequence[str], show: Callable[[float], str] = cell
) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of the recommended designs, with two columns for each."""
    cells: dict[str, list[Any]] = {}
    for row in best.to_dict("records"):
        own: dict[str, list[Any]] = {
            words.removeprefix("a "): [
                show(row[column]),
                f"{show(row[f'{stem}_lower'])} to {show(row[f'{stem}_upper'])}",
            ]
            for words, column, stem in _objectives(goal)
        }
        own |= {f"reliability of {name}": _reliability(row, name, goal) for name in goal.limits}
        own |= {name: [None if pd.isna(row[name]) else row[name], ""] for name in inputs if name in row}
        cells = {name: cells.get(name, []) + pair for name, pair in own.items()}
    names = [f"design {k + 1}" for k in range(len(best))] if len(best) > 1 else ["recommended"]
    header = [words for name in names for words in (name, "95% interval")]
    return ["", *header], [[name, *own] for name, own in cells.items()]


def _objectives(goal: Goal) -> Iterator[tuple[str, str, str]]:
    """Each in words, its column, and the stem of its interval's columns."""
    for name in goal.aims:
        if name in goal.quantiles:
            yield f"a {goal.quantiles[name]:g} quantile of {name}", f"{name}_quantile", f"{name}_quantile"
        else:
            yield f"a mean {name}", f"{name}_mean", name


def _reliability(row: Any, name: str, goal: Goal) -> list[str]:
    """Its estimate and interval, with two digits of the risk that is allowed. None is rounded up to 1."""
    digits = 2 - math.floor(math.log10(goal.risk) + 1e-9)
    most, shares = 1 - 10.0**-digits, (row[f"{name}_reliability{end}"] for end in ("", "_lower", "_upper"))
    value, lower, upper = ("over " * bool(share > most) + f"{min(share, most):.{digits}f}" for share in shares)
    return [value, lower if lower == upper else f"{lower} to {upper}"]


@styled
def plot_estimates(records: pd.DataFrame) -> Figure:
    """One probability and its interval against the cost spent."""
    figure, [axes] = panels(3.2)
    cost, (estimate, lower, upper) = records["cost"], records[["estimate", "lower", "upper"]].to_numpy().T
    floor = (estimate[-1] or upper[-1]) / 300  # An early interval often reaches 0.
    axes.fill_between(cost, lower.clip(floor), upper.clip(floor), color=BLUE, alpha=0.15, linewidth=0)
    axes.vlines(cost, lower.clip(floor), upper.clip(floor), color=BLUE, alpha=0.4, linewidth=1)
    axes.plot(cost, np.where(estimate < floor, np.nan, estimate), color=BLUE, marker="o", markersize=4)
    axes.set(xlabel="cost spent", ylabel="probability", yscale="log")
    # The usual labels of a logarithmic axis are mathtext, which this style does not parse.
    is_narrow = bool(upper.max() < 10 * max(lower.min(), floor))
    axes.yaxis.set_major_formatter(lambda value, _: f"{value:.3g}")
    axes.yaxis.set_minor_formatter(lambda value, _: f"{value:.3g}" * is_narrow)
    return figure
