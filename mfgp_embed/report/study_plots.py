"""Plots of a study: the best result against the cost spent, and the Pareto front."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure

from mfgp_embed.next_runs.front import hypervolume, non_dominated
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, TEAL, dots, label, panels, styled

# The hypervolume's reference point lies below the worst feasible run by this share of those runs' range.
_MARGIN = 0.1
_PALE = "#b3bdc8"


class History(NamedTuple):
    """A study's runs, in the order that they ended.

    :param record: of each run, its `number`, `level` index, `origin`, whether it `failed`, its `fault`, and the
        `cost` spent up to its end.
    :param labels: of the levels.
    :param estimates: a row for each fit and limit of a study that estimates, with the `cost` so far.
    """

    inputs: pd.DataFrame
    values: pd.DataFrame
    record: pd.DataFrame
    goal: Goal
    labels: list[Any]
    estimates: pd.DataFrame = pd.DataFrame()

    @property
    def at_top(self) -> np.ndarray:
        """`(n,)` whether runs are at the top level."""
        return self.record["level"].to_numpy() == len(self.labels) - 1

    @property
    def eligible(self) -> np.ndarray:
        """`(n,)` whether runs are at the top level and feasible."""
        return self.at_top & self.goal.feasible(self.values)

    def unreached(self) -> list[str]:
        """The outputs with a limit that the top-level runs do not lie on both sides of."""
        top = self.values[self.at_top]
        return [
            name
            for name, ends in self.goal.limits.items()
            if not all(top[name].min() <= end <= top[name].max() for end in filter(np.isfinite, ends))
        ]

    def best(self) -> np.ndarray:
        """The row of the best eligible run, or the rows of their Pareto front with the best first objective first.

        There is none if the inputs scatter, since a run is then one part and no design.
        """
        rows = np.flatnonzero(self.eligible)
        if not len(rows) or not self.goal.aims or self.goal.scatters:
            return rows[:0]
        merits = self.goal.merits(self.values.iloc[rows])
        front = non_dominated(torch.tensor(merits)).numpy()
        rows = rows[front][np.argsort(-merits[front, 0], kind="stable")]
        return rows if len(self.goal.aims) > 1 else rows[:1]

    def best_runs(self) -> list[dict[Any, Any]]:
        """The inputs and outputs of those rows."""
        return self.inputs.join(self.values).iloc[self.best()].to_dict("records")

    def progress(self) -> tuple[np.ndarray, np.ndarray]:
        """At each eligible run, the cost so far and the best value, or the front's share of its final hypervolume."""
        rows = np.flatnonzero(self.eligible)
        cost, merits = self.record["cost"].to_numpy()[rows], self.goal.merits(self.values.iloc[rows])
        if merits.shape[1] == 1 or not len(rows):
            leaders = [rows[merits[: count + 1, 0].argmax()] for count in range(len(rows))]
            return cost, self.values[next(iter(self.goal.aims))].to_numpy()[leaders]
        extent = np.ptp(merits, axis=0)
        scaled = torch.tensor((merits - merits.min(0)) / np.where(extent > 0, extent, 1))
        reference, volumes = scaled.new_full(extent.shape, -_MARGIN), [0.0]
        for count in range(1, len(rows) + 1):
            grew = non_dominated(scaled[:count])[-1]
            volumes.append(hypervolume(scaled[:count], reference) if grew else volumes[-1])
        return cost, np.array(volumes[1:]) / volumes[-1]


@styled
def plot_progress(history: History) -> Figure:
    """The best feasible top-level result against the cost spent."""
    figure, [axes] = panels(3.5, top=0.5)
    cost, best = history.progress()
    spent, several = history.record["cost"].to_numpy(), len(history.goal.aims) > 1
    if not several:
        name = next(iter(history.goal.aims))
        _runs(axes, history, spent, history.values[name].to_numpy())
        if (target := history.goal.aims[name].target) is not None:
            axes.axhline(target, color=TEAL, linewidth=1, linestyle=":", label="target")
    if len(cost):
        words = "hypervolume" if several else "best so far"
        axes.step([*cost, spent[-1]], [*best, best[-1]], where="post", color=INK, linewidth=1.5, label=words)
    return _against_cost(figure, history, "share of the final hypervolume" if several else label(name))


@styled
def plot_constraint(history: History, name: str) -> Figure:
    """A constrained output against the cost spent, with its limits."""
    figure, [axes] = panels(3.5, top=0.5)
    _runs(axes, history, history.record["cost"].to_numpy(), history.values[name].to_numpy())
    for position, limit in enumerate(filter(np.isfinite, history.goal.limits[name])):
        axes.axhline(limit, color=INK, linewidth=1, label=None if position else "limit")
    return _against_cost(figure, history, label(name))


@styled
def plot_front(history: History, front: pd.DataFrame | None, across: str, up: str) -> Figure:
    """Two objectives of the runs, and the predicted front with its 95% intervals."""
    figure, [axes] = panels(3.5, top=0.5)
    _runs(axes, history, history.values[across].to_numpy(), history.values[up].to_numpy())
    if front is not None:
        x, y = (front[f"{name}_mean"].to_numpy() for name in (across, up))
        look: dict[str, Any] = {"color": TEAL, "alpha": 0.5, "linewidth": 1}
        axes.hlines(y, front[f"{across}_lower"], front[f"{across}_upper"], **look)
        axes.vlines(x, front[f"{up}_lower"], front[f"{up}_upper"], **look)
        dots(axes, x, y, color=TEAL, marker="D", markersize=3.8, label="predicted front", zorder=1.9)
    axes.set(xlabel=label(across), ylabel=label(up))
    figure.legend(loc="upper right", ncols=3)
    return figure


def _runs(axes: Axes, history: History, x: np.ndarray, y: np.ndarray) -> None:
    known, top, eligible = np.isfinite(x) & np.isfinite(y), history.at_top, history.eligible
    kinds: list[tuple[np.ndarray, str, dict[str, Any]]] = [
        (~top, "cheaper run", {"color": _PALE, "markersize": 4}),
        (top & ~eligible, "breaks a limit", {"color": ORANGE}),
        (eligible, "feasible run" if history.goal.limits else "run", {"color": BLUE}),
    ]
    for rows, words, look in kinds:
        if (rows := rows & known).any():
            dots(axes, x[rows], y[rows], label=words, **look)


def _against_cost(figure: Figure, history: History, ylabel: str) -> Figure:
    [axes], record = figure.axes, history.record
    axes.set(xlabel="cost spent", ylabel=ylabel)
    if (record["origin"] == "suggested").any() and (first := record["origin"] == "design").any():
        axes.axvline(record["cost"][first].max(), color=MUTED, linewidth=0.9, linestyle="--", label="first design done")
    if axes.get_legend_handles_labels()[0]:
        figure.legend(loc="upper right", ncols=3)
    return figure
