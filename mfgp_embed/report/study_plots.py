"""A study's history, and plots of it: the outputs and estimates against the cost spent, and the Pareto front."""

from typing import Any, NamedTuple

import numpy as np
import pandas as pd
import torch
from matplotlib.axes import Axes
from matplotlib.figure import Figure
from scipy.stats import qmc

from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.report.style import BLUE, INK, MUTED, ORANGE, TEAL, Numbers, dots, label, panels, styled

_PALE = "#b3bdc8"
# A hypervolume is counted at this many points, above one that is worse than all runs by this share of their range.
_VOLUME_POINTS, _MARGIN = 2**14, 0.1


class History(NamedTuple):
    """A study's `runs`, in the order that they ended.

    :param record: of each run, its `number`, `level` index, `origin`, `status`, the `reason` why it lacks outputs, and
        the `cost` spent up to its end.
    :param labels: of the levels.
    :param estimates: a row for each fit and limit of a study that estimates, with the `cost` so far.
    """

    runs: pd.DataFrame
    record: pd.DataFrame
    goal: Goal
    inputs: list[str]
    labels: list[Any]
    estimates: pd.DataFrame

    @property
    def at_top(self) -> np.ndarray:
        """`(n,)` whether runs are at the top level."""
        return self.record["level"].to_numpy() == len(self.labels) - 1

    @property
    def judged(self) -> torch.Tensor:
        """`(n, K)` the outputs that decide how good a run is."""
        return torch.tensor(self.runs[self.goal.judged].to_numpy(float))

    @property
    def feasible(self) -> np.ndarray:
        """`(n,)` whether runs have every output that is judged, and keep to the limits."""
        return self.goal.violation(self.judged).numpy() == 0

    def unreached(self) -> list[str]:
        """The outputs with a limit that the top-level runs do not lie on both sides of."""
        top, limits = self.runs[self.at_top], self.goal.limits
        closed = [(name, end) for name in limits for end in filter(np.isfinite, limits[name])]
        return list({name: None for name, end in closed if not top[name].min() <= end <= top[name].max()})

    def best(self) -> pd.DataFrame:
        """The best feasible top-level run, or their front. There is none where a run is one part of many."""
        if not self.goal.aims or self.goal.scatters:
            return self.runs[:0]
        rows = self.goal.leaders(self.judged, torch.tensor(self.at_top & self.feasible)).tolist()
        return self.runs.iloc[rows if len(self.goal.aims) > 1 else rows[:1]]

    def progress(self, name: str) -> pd.Series:
        """An objective's best value so far at each feasible top-level run, by the cost spent."""
        values = self.runs[name].set_axis(self.record["cost"])[self.at_top & self.feasible]
        merits = self.goal.aims[name].merit(values)
        return values.where(merits == merits.cummax()).ffill()

    def hypervolumes(self) -> pd.Series:
        """The same for the volume that their front dominates, as a share of the last. There must be such a run."""
        merits = self.goal.merits(self.judged).numpy()[rows := self.at_top & self.feasible]
        unit = qmc.Sobol(merits.shape[1], scramble=False).random(_VOLUME_POINTS) * (1 + _MARGIN) - _MARGIN
        dominated = (merits[:, None] >= merits.min(0) + np.ptp(merits, axis=0) * unit).all(-1)
        volumes = np.logical_or.accumulate(dominated).sum(1)
        return pd.Series(volumes / volumes[-1], self.record["cost"][rows])


@styled
def plot_output(history: History, name: str) -> Figure:
    """The runs' values against the cost spent, with the output's limits and its best value so far."""
    figure, [axes] = panels(3.5)
    goal, record = history.goal, history.record
    _runs(axes, history, record["cost"], history.runs[name])
    if name in goal.aims and len(best := history.progress(name)) and not goal.scatters:
        _steps(axes, history, best, label="best so far")
    if name in goal.aims and (target := goal.aims[name].target) is not None:
        axes.axhline(target, color=TEAL, linewidth=1, linestyle=":", label="target")
    for position, limit in enumerate(filter(np.isfinite, goal.limits.get(name, ()))):
        axes.axhline(limit, color=INK, linewidth=1, label=None if position else "limit")
    if {"design", "suggested"} <= set(record["origin"]):
        end = record["cost"][record["origin"] == "design"].max()
        axes.axvline(end, color=MUTED, linewidth=0.9, linestyle="--", label="first design done")
    return _labelled(figure, "cost spent", name)


@styled
def plot_hypervolume(history: History) -> Figure:
    """How the front of the runs grew with the cost spent."""
    figure, [axes] = panels(3.5)
    _steps(axes, history, history.hypervolumes())
    return _labelled(figure, "cost spent", "share of the final hypervolume")


@styled
def plot_front(history: History, front: pd.DataFrame | None, across: str, up: str) -> Figure:
    """Two objectives of the runs, and the predicted front with its 95% intervals."""
    figure, [axes] = panels(3.5)
    _runs(axes, history, history.runs[across], history.runs[up])
    if front is not None:
        x, y = (front[f"{name}_mean"].to_numpy() for name in (across, up))
        axes.hlines(y, front[f"{across}_lower"], front[f"{across}_upper"], color=TEAL, alpha=0.5, linewidth=1)
        axes.vlines(x, front[f"{up}_lower"], front[f"{up}_upper"], color=TEAL, alpha=0.5, linewidth=1)
        dots(axes, x, y, color=TEAL, marker="D", markersize=3.8, label="predicted front", zorder=1.9)
    return _labelled(figure, across, up)


@styled
def plot_estimates(records: pd.DataFrame) -> Figure:
    """One probability and its interval against the cost spent."""
    figure, [axes] = panels(3.2)
    cost, (estimate, lower, upper) = records["cost"], records[["estimate", "lower", "upper"]].to_numpy().T
    floor = (estimate[-1] or upper[-1]) / 300  # An early interval often reaches 0.
    axes.vlines(cost, lower.clip(floor), upper.clip(floor), color=BLUE, alpha=0.4, linewidth=2)
    axes.plot(cost, np.where(estimate < floor, np.nan, estimate), color=BLUE, marker="o", markersize=4)
    axes.set(xlabel="cost spent", ylabel="probability", yscale="log")
    axes.yaxis.set_major_formatter(Numbers())
    axes.yaxis.set_minor_formatter(Numbers() if upper.max() < 10 * max(lower.min(), floor) else "")
    return figure


def _steps(axes: Axes, history: History, best: pd.Series, **look: Any) -> None:
    axes.step([*best.index, history.record["cost"].max()], [*best, best.iloc[-1]], where="post", color=INK, **look)


def _runs(axes: Axes, history: History, x: pd.Series, y: pd.Series) -> None:
    known, top, feasible = (x.notna() & y.notna()).to_numpy(), history.at_top, history.feasible
    kinds = {
        "cheaper run": (~top, _PALE),
        "breaks a limit": (top & ~feasible, ORANGE),
        "feasible run" if history.goal.limits else "run": (top & feasible, BLUE),
    }
    for words, (rows, colour) in kinds.items():
        if (rows := rows & known).any():
            dots(axes, x.to_numpy()[rows], y.to_numpy()[rows], label=words, color=colour)


def _labelled(figure: Figure, across: str, up: str) -> Figure:
    figure.axes[0].set(xlabel=label(across), ylabel=label(up))
    if figure.axes[0].get_legend_handles_labels()[0]:
        figure.legend(loc="outside upper right", ncols=3)
    return figure
