"""A study's report: one HTML file with its answer, its progress and its runs."""

import itertools
import math
from collections.abc import Callable, Iterator, Mapping, Sequence
from typing import Any

import pandas as pd

from mfgp_embed.calibration.findings import Finding, Tone
from mfgp_embed.next_runs.goal import Goal
from mfgp_embed.reliability.assessment import CRASH, Assessment
from mfgp_embed.report.failure_plots import plot_distribution, plot_shares
from mfgp_embed.report.rendering import Card, StrPath, cell, number, write_page
from mfgp_embed.report.study_plots import History, plot_estimates, plot_front, plot_hypervolume, plot_output

Show = Callable[[float], str]

_LIKELY, _VERBS = 0.9, {1.0: "maximize", -1.0: "minimize"}
_BLANK = {math.nan: None}  # an input that a design does not have


def write_study_page(
    path: StrPath, history: History, budget: float | None, designs: pd.DataFrame | None, found: Assessment | None
) -> None:
    """Write a page that needs no network. `designs` and `found` are a model's answers, if it has any."""
    goal, best = history.goal, history.best()
    header = {"title": _title(goal), "history": history, "budget": budget, "events": _events(goal)}
    findings, cards = [*_answers(history, designs, found), *_of_runs(history, best)], _cards(history, designs, found)
    table = None if designs is None else tabulate(designs, goal, history.inputs, best)
    write_page(path, "study.html", **header, findings=findings, cards=cards, designs=table, runs=_runs(history))


def tabulate(
    designs: pd.DataFrame, goal: Goal, inputs: Sequence[str], runs: pd.DataFrame, show: Show = cell
) -> tuple[list[str], list[list[Any]]]:
    """The header and rows of a front, or of the one design beside the best of the `runs`. `show` formats outputs."""
    entries = [_entries(row, goal, inputs, show) for row in designs.replace(_BLANK).to_dict("records")]
    if len(goal.aims) > 1:
        cells = [[f"{value} ({ends})" if ends else value for value, ends in own.values()] for own in entries]
        return ["design", *entries[0]], [[str(position), *own] for position, own in enumerate(cells, 1)]
    best = runs.assign(**{name: runs[name].map(show) for name in goal.outputs}).replace(_BLANK).to_dict("records")
    rows = [[name, *own, *(run.get(name, "") for run in best)] for name, own in entries[0].items()]
    return ["", "recommended", "95% interval", *["best run"] * len(best)], rows


def _entries(row: Mapping[Any, Any], goal: Goal, inputs: Sequence[str], show: Show) -> dict[str, tuple]:
    """A design's values, each with its interval if it has one, by their names in words."""

    def interval(column: str, form: Show) -> tuple[str, str]:
        lower, upper = (row[f"{column.removesuffix('_mean')}_{end}"] for end in ("lower", "upper"))
        is_exact = lower == upper and not goal.scatters
        return form(row[column]), "as run" if is_exact else f"{form(lower)} to {form(upper)}"

    def share(value: float) -> str:
        """With two digits of the risk that is allowed, and never rounded up to 1."""
        digits = 2 - math.floor(math.log10(goal.risk) + 1e-9)
        return f"over {1 - 10.0**-digits:.{digits}f}" if value > 1 - 10.0**-digits else f"{value:.{digits}f}"

    found: dict[str, tuple] = {}
    for name in goal.outputs:
        if name in goal.quantiles:
            found[f"{goal.quantiles[name]:g} quantile of {name}"] = interval(f"{name}_quantile", show)
        else:
            found[f"{'mean ' * goal.scatters}{name}"] = interval(f"{name}_mean", show)
    for name in goal.limits if goal.scatters else ():
        found[f"reliability of {name}"] = interval(f"{name}_reliability", share)
    for chance in filter(row.__contains__, ["chance_feasible"] * bool(goal.limits) + ["chance_on_front"]):
        found[chance.replace("_", " ")] = f"{row[chance]:.0%}", ""
    if "confirmed" in row:
        found["run at the top level"] = "yes" if row["confirmed"] else "no", ""
    return found | {name: (row[name], "") for name in inputs if name in row}


def _title(goal: Goal) -> str:
    if goal.estimates:
        return f"Estimate the probability of failure in {', '.join(goal.limits)}"
    words = [
        f"{_VERBS[aim.sign]} {name}" if aim.target is None else f"bring {name} to {cell(aim.target)}"
        for name, aim in goal.aims.items()
    ]
    text = ", ".join(words + [f"learn {name}" for name in (*goal.learned, *goal.curves)])
    return text[0].upper() + text[1:] + ", allowing for scatter" * goal.scatters


def _runs(history: History) -> tuple[list[str], list[list[Any]]]:
    outputs, rows = history.runs[history.goal.outputs], []
    for run, values, feasible in zip(history.record.itertuples(), outputs.values, history.feasible, strict=True):
        note = "breaks a limit" * (not feasible) if pd.isna(run.reason) else run.reason
        rows.append([run.number or "earlier", history.labels[run.level], run.cost, *values, note])
    return ["run", "level", "cost so far", *outputs, ""], rows


def _events(goal: Goal) -> list[tuple[str, str, float]]:
    """Each limit's output, the side on which it fails, and its value."""
    sides = [(name, *each) for name, ends in goal.limits.items() for each in zip(("below", "above"), ends, strict=True)]
    return [(name, side, end) for name, side, end in sides if math.isfinite(end)]


def _answers(history: History, designs: pd.DataFrame | None, found: Assessment | None) -> Iterator[Finding]:
    goal = history.goal
    if designs is not None:
        row, entries = designs.iloc[0], _entries(designs.to_dict("records")[0], goal, [], cell)
        values = ", ".join(f"{name} = {entries[name][0]}" for name in list(entries)[: len(goal.aims)])
        which = "The recommended design" if len(designs) == 1 else f"The first of {len(designs)} designs on the front"
        tone: Tone = "plain"
        detail = "That is a prediction, over the inputs' scatter."
        if not goal.scatters:
            chance = row["chance_feasible"]
            tone = "bad" if chance < 0.5 else "good" if row["confirmed"] and chance >= _LIKELY else "caution"
            detail = "It has been run at the top level." if row["confirmed"] else "Confirm it by a top-level run."
            detail += f" The chance of meeting the constraints is {chance:.0%}." * bool(goal.limits)
        yield Finding("Design", tone, f"{which} has {values}.", detail)
        for name in goal.limits if goal.scatters else ():
            (value, ends), met = entries[f"reliability of {name}"], row[f"{name}_reliability_lower"] >= 1 - goal.risk
            headline = f"A share of {value} of the parts meets the constraint on {name}."
            detail = f"The model's 95% interval is {ends}, and {1 - goal.risk:.15g} is required."
            yield Finding("Reliability", "good" if met else "bad", headline, detail)
    elif found:
        for (name, side), row in found.failure.probabilities.drop(CRASH, errors="ignore").iterrows():
            event = f"{name} {side} its limit" if name in goal.limits else f"passing {name} {side}"
            tone = "caution" if name in history.unreached() else "plain"
            detail = f"Its 95% interval is {number(row['lower'])} to {number(row['upper'])}."
            detail += " The top-level runs have not reached the limit." * (tone == "caution")
            yield Finding("Probability", tone, f"The probability of {event} is {number(row['estimate'])}.", detail)
    if found and found.crash:
        detail = "It is not counted as safe: each interval allows for it."
        yield Finding("Crashes", "caution", f"A probability of {number(found.crash)} lies where runs fail.", detail)


def _of_runs(history: History, best: pd.DataFrame) -> Iterator[Finding]:
    goal, record = history.goal, history.record
    if best.empty and goal.aims and not goal.scatters:
        yield Finding("Best run", "bad", f"No top-level run {'is feasible' if goal.limits else 'has succeeded'}.", "")
    if len(failed := record[record["status"] == "failed"]):
        detail = f"The most common reason was that {failed['reason'].mode()[0]}."
        yield Finding("Failures", "caution", f"{len(failed)} of {len(record)} runs failed.", detail)
    elif len(record):
        partial = record["reason"].count()
        yield Finding("Failures", "good", "No run failed.", f"{partial} gave only some outputs." * bool(partial))


def _cards(history: History, designs: pd.DataFrame | None, found: Assessment | None) -> Iterator[Card]:
    goal, records = history.goal, history.estimates
    for name, side, end in _events(goal) if found else ():
        assert found is not None
        event = f"{name} {side} {cell(end)}"
        if len(records):
            figure = plot_estimates(records[(records["output"] == name) & (records["statistic"] == side)])
            yield Card(f"The probability of {event}", figure, "Each fit's estimate, with its 95% interval.")
        if any(output.name == name for output in found.fit.outputs):
            figure = plot_distribution(found.fit, found.inputs, name, **{side: end})
            yield Card(f"The distribution of {name}", figure, "The model's prediction. Parts in the shade fail.")
        if (name, side) in found.failure.shares.index:
            caption = "Each bar also gives its input's value at the most likely failure point."
            yield Card(f"The inputs' shares in {event}", plot_shares(found.failure, (name, side)), caption)
    for across, up in itertools.combinations(goal.aims, 2):
        caption = "Lines through the predicted front are 95% intervals."
        yield Card(f"The front: {up} against {across}", plot_front(history, designs, across, up), caption)
    if len(goal.aims) > 1 and len(history.best()):
        caption = "The volume that the feasible top-level runs dominate."
        yield Card("The front against cost", plot_hypervolume(history), caption)
    for name in goal.limits if goal.scatters else goal.judged:
        caption = "Each run is drawn at the cost spent when it ended." + " Runs aim at the limit." * goal.scatters
        yield Card(f"{name} against cost", plot_output(history, name), caption)
