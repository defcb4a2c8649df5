"""A study's report: one HTML file with the recommended design, the progress and the runs."""

import itertools
import math
import os
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.reliability.assessment import Assessment
from mfgp_embed.report.rendering import Card, Finding, Tone, cell, write_page
from mfgp_embed.report.study_plots import History, plot_constraint, plot_front, plot_progress
from mfgp_embed.report.study_reliability import reliability_cards, reliability_findings, tabulate_reliable

_LIKELY = 0.9


def write_study_page(
    path: str | os.PathLike[str],
    history: History,
    recommendation: pd.DataFrame | None,
    budget: float | None,
    found: Assessment | None,
) -> None:
    """Write a page that needs no network. `recommendation` and `found` are a model's answers, if there are any."""
    record, goal, inputs = history.record, history.goal, list(history.inputs)
    findings = (
        reliability_findings(history, recommendation, found) if goal.scatters else _findings(history, recommendation)
    )
    write_page(
        path,
        "study.html",
        title=_title(goal),
        limits=[_limit(name, *ends) for name, ends in goal.limits.items()],
        spent=float(record["cost"].max()) if len(record) else 0.0,
        budget=budget,
        levels=[(name, int((record["level"] == level).sum())) for level, name in enumerate(history.labels)],
        findings=[*findings, *_failures(record)],
        cards=[*(reliability_cards(history, found) if found else ()), *_cards(history, recommendation)],
        several=len(goal.aims) > 1,
        scatters=goal.scatters,
        designs=None if recommendation is None else tabulate(recommendation, goal, inputs, history.best_runs()),
        runs=_runs(history),
    )


def _title(goal: Goal) -> str:
    if goal.estimates:
        return f"Estimate the probability of failure in {', '.join(goal.limits)}"
    parts = [
        f"{'maximize' if aim.sign > 0 else 'minimize'} {name}"
        if aim.target is None
        else f"bring {name} to {cell(aim.target)}"
        for name, aim in goal.aims.items()
    ]
    text = ", ".join([*parts, *(f"learn {name}" for name in (*goal.learned, *goal.curves))])
    return text[0].upper() + text[1:] + ", allowing for scatter" * goal.scatters


def _limit(name: str, lower: float, upper: float) -> str:
    if math.isfinite(lower) and math.isfinite(upper):
        return f"{name} from {cell(lower)} to {cell(upper)}"
    return f"{name} at least {cell(lower)}" if math.isfinite(lower) else f"{name} at most {cell(upper)}"


def _interval(row: Mapping[Any, Any], name: str, show: Callable[[float], str] = cell) -> str:
    return f"{show(row[f'{name}_lower'])} to {show(row[f'{name}_upper'])}" if row[f"{name}_sd"] else "as run"


def _findings(history: History, best: pd.DataFrame | None) -> Iterator[Finding]:
    goal, record, rows = history.goal, history.record, history.best()
    if best is not None and len(goal.aims) == 1:
        row, [name] = best.iloc[0], goal.aims
        detail = f"That is a prediction, with the 95% interval {_interval(row, name)}." * bool(row[f"{name}_sd"])
        detail += f" The chance of meeting the constraints is {row['chance_feasible']:.0%}." * bool(goal.limits)
        detail += " It has been run at the top level." if row["confirmed"] else " Confirm it by a top-level run."
        tone: Tone = "bad" if row["chance_feasible"] < 0.5 else "caution"
        tone = "good" if row["confirmed"] and row["chance_feasible"] >= _LIKELY else tone
        headline = f"The recommended design has {name} = {cell(row[f'{name}_mean'])}."
        yield Finding("Design", tone, headline, detail)
    elif best is not None:
        detail = f"Of these, {best['confirmed'].sum()} have been run at the top level. The rest are predictions."
        if goal.limits:
            detail += f" The least chance of meeting the constraints is {best['chance_feasible'].min():.0%}."
        tone = "bad" if best["chance_feasible"].max() < 0.5 else "plain"
        headline = f"The predicted Pareto front is shown by {len(best)} design{'s' * (len(best) != 1)}."
        yield Finding("Front", tone, headline, detail)
    if goal.aims and not len(rows):
        reason = "meets the constraints" if (history.at_top & ~record["failed"]).any() else "has succeeded"
        yield Finding("Best run", "bad", f"No top-level run {reason}.", "")
    elif len(goal.aims) == 1:
        [name], number = goal.aims, record["number"].iloc[rows[0]]
        first = history._replace(values=history.values.where(record["origin"] != "suggested"))
        detail = "No top-level run before the suggested ones was feasible."
        if len(before := first.best()):
            detail = f"The best before the suggested runs was {cell(history.values[name].iloc[before[0]])}."
        detail *= bool((record["origin"] == "suggested").any())
        which = f"Run {number}" if number else "An earlier run"
        yield Finding("Best run", "plain", f"{which} gave {name} = {cell(history.values[name].iloc[rows[0]])}.", detail)
    elif goal.aims:
        headline = f"Of {history.at_top.sum()} top-level runs, {len(rows)} are feasible and not dominated by another."
        yield Finding("Best runs", "plain", headline, "")


def _failures(record: pd.DataFrame) -> Iterator[Finding]:
    failed = record[record["failed"]]
    if len(failed):
        detail = f"The most common reason was that {failed['fault'].mode()[0]}."
        yield Finding("Failures", "caution", f"{len(failed)} of {len(record)} runs failed.", detail)
    elif len(record):
        partial = record["fault"].count()
        yield Finding("Failures", "good", "No run failed.", f"{partial} gave only some outputs." * bool(partial))


def _cards(history: History, best: pd.DataFrame | None) -> Iterator[Card]:
    goal = history.goal
    if len(goal.aims) == 1 and not goal.scatters:
        caption = "Each run is drawn at the cost spent when it ended. Only feasible top-level runs count as best."
        yield Card("Best value against cost", plot_progress(history), caption)
    elif goal.aims and not goal.scatters:
        caption = "The volume that the feasible top-level runs dominate, counted from just below the worst of them."
        yield Card("The front's growth against cost", plot_progress(history), caption)
    for across, up in itertools.combinations(goal.aims, 2):
        caption = "Lines through the predicted front are 95% intervals."
        yield Card(f"The front: {up} against {across}", plot_front(history, best, across, up), caption)
    for name, ends in goal.limits.items():
        caption = f"A feasible run has {_limit(name, *ends)}."
        caption += " Runs are meant to lie near the limit, on both sides." * goal.scatters
        yield Card(
            f"The {'limit' if goal.estimates else 'constraint'} on {name}", plot_constraint(history, name), caption
        )


def tabulate(
    best: pd.DataFrame, goal: Goal, inputs: Sequence[str], runs: Sequence[dict], show: Callable[[float], str] = cell
) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of a recommended front, or of the one design beside `runs`. `show` formats the outputs."""
    if goal.scatters:
        return tabulate_reliable(best, goal, inputs, show)
    designs = best.to_dict("records")
    rows: list[list[Any]]

    def predicted(row: Mapping[Any, Any], name: str) -> list[str]:
        return [show(row[f"{name}_mean"]), _interval(row, name, show)]

    if len(goal.aims) == 1:
        rows = [[name, *predicted(designs[0], name), *(show(run[name]) for run in runs)] for name in goal.outputs]
        for name in inputs:
            own, *others = (None if pd.isna(row[name]) else row[name] for row in [*designs, *runs])
            rows.append([name, own, "", *others])
        return ["", "recommended", "95% interval", *["best run"] * len(runs)], rows
    chances, rows = ["chance_feasible"] * bool(goal.limits) + ["chance_on_front"], []
    for position, row in enumerate(designs, 1):
        outputs = [each for name in goal.outputs for each in predicted(row, name)]
        status = [*(f"{row[name]:.0%}" for name in chances), "yes" if row["confirmed"] else "no"]
        rows.append([str(position), *outputs, *status, *map(row.get, inputs)])
    header = [words for name in goal.outputs for words in (name, "95% interval")]
    return ["design", *header, *(name.replace("_", " ") for name in chances), "run", *inputs], rows


def _runs(history: History) -> tuple[list[str], list[list[Any]]]:
    rows, values, goal = [], history.values.to_numpy().tolist(), history.goal
    for run, own, feasible in zip(history.record.itertuples(), values, goal.feasible(history.values), strict=True):
        note = "" if feasible or not goal.limits else "breaks a limit"
        note = note if pd.isna(run.fault) else f"{'failed: ' * run.failed}{run.fault}"
        rows.append([run.number or "earlier", history.labels[run.level], run.cost, *own, note])
    return ["run", "level", "cost so far", *history.values, ""], rows
