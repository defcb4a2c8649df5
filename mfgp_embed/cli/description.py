"""What `check` says of the runs that were read, as JSON and as text."""

import math
from collections.abc import Iterator, Sequence
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.data.curves import level_grids
from mfgp_embed.data.names import listed
from mfgp_embed.data.patterns import coordinates
from mfgp_embed.data.runs import CheckedRuns

_MOST_SHOWN = 20


def describe(runs: CheckedRuns) -> dict[str, Any]:
    """What was read. It says nothing of the file's form, so that two savings of one table can be compared."""
    counts, shared = runs.count_runs(), runs.count_shared()
    outputs = runs.schema.groups
    columns = {name: _statistics(column) for name, column in runs.inputs.items()}
    kinds = {
        "labels": {name: runs.inputs[name].value_counts()[own].to_dict() for name, own in runs.categories.items()},
        "lacking_inputs": [{"level": runs.levels[level], "inputs": own} for level, own in runs.lacking.items()],
        "standard_errors": dict(_standard_errors(runs)),
        "gradients": dict(_gradients(runs)),
        "curves": {pattern: _curve(runs, own) for pattern, own in runs.curves.items()},
        "doubtful_inputs": runs.doubts,
        "conditional_inputs": {
            name: {key: own[key] for key in ("parent", "absent_at")} for name, own in runs.conditions.items()
        },
        "units": runs.units,
    }
    return {
        "rows": len(runs.index),
        "inputs": list(runs.inputs),
        "outputs": list(outputs),
        "fidelity": runs.fidelity,
        "levels": [
            {"label": label, "rows": rows, "shared_with_level_below": both}
            for label, rows, both in zip(runs.levels, counts, [None, *shared], strict=True)
        ],
        "nested": shared == counts[1:] if shared else None,
        "columns": columns | {name: _statistics(runs.outputs[own]) for name, own in outputs.items()},
        "dropped_columns": [{"name": name, "reason": reason} for name, reason in runs.dropped],
        "failed_runs": [{"file": run.file, "row": run.row, "missing": run.outputs} for run in runs.failed],
    } | {key: found for key, found in kinds.items() if found}


def _statistics(cells: Any) -> dict[str, Any]:
    """Of (n,) or (n, P) cells. `count` is the number of runs that have a value, and is all that labels have."""
    frame = pd.DataFrame(cells)
    count, values = int(frame.notna().any(axis=1).sum()), frame.select_dtypes(float).to_numpy()
    if not len(values := values[~np.isnan(values)]):
        return {"min": None, "max": None, "mean": None, "count": count}
    low, high = float(values.min()), float(values.max())
    mean = math.fsum((values / len(values)).tolist())  # the same in any order of rows, and it cannot overflow
    return {"min": low, "max": high, "mean": min(max(mean, low), high), "count": count}


def _standard_errors(runs: CheckedRuns) -> Iterator[tuple[str, dict[str, Any]]]:
    for name, own in runs.schema.groups.items():
        if runs.y_se is not None and (columns := list(dict.fromkeys(filter(None, map(runs.error_columns.get, own))))):
            yield name, {"columns": columns} | _statistics(runs.y_se[own])


def _gradients(runs: CheckedRuns) -> Iterator[tuple[str, dict[str, Any]]]:
    if runs.gradients is not None:
        for name, own in zip(runs.schema.scalars, runs.gradients.swapaxes(0, 1), strict=True):
            known = ~np.isnan(own)
            by_level = np.bincount(runs.index[known.any(axis=1)], minlength=len(runs.levels)).tolist()
            inputs = list(runs.inputs.columns[known.any(axis=0)])
            yield name, {"inputs": inputs, "runs_by_level": by_level} | _statistics(own)


def _curve(runs: CheckedRuns, columns: list[str]) -> dict[str, Any]:
    grids = level_grids(runs.outputs[columns].notna().to_numpy(), runs.index, len(runs.levels))
    places = coordinates(columns)
    return {
        "columns": columns,
        "points_by_level": grids.sum(axis=1).tolist(),
        "coordinate_range": places and [min(places), max(places)],
    }


def print_description(found: dict[str, Any], notes: Sequence[Sequence[str]], paths: Sequence[Path]) -> None:
    """Print the result of `describe`, after each file's notes."""
    for path, own in zip(paths, notes, strict=True):
        say(f"{path}: {' '.join(own)}")
    source = f", from the column {found['fidelity']!r}" if found["fidelity"] else ""
    say(
        f"Runs: {found['rows']:,}. Inputs: {len(found['inputs']):,}. Outputs: {len(found['outputs'])}. "
        f"Levels: {len(found['levels'])}{source}."
    )
    if found["nested"] is not None:
        say()
        rows = (
            [k, str(one["label"]), one["rows"], one["shared_with_level_below"]] for k, one in enumerate(found["levels"])
        )
        say_table(["level", "label", "runs", "also run one level down"], rows)
        say(f"The design is {'nested' if found['nested'] else 'not nested'}.")
    roles = dict.fromkeys(found["inputs"], "input") | dict.fromkeys(found["outputs"], "output")
    roles |= dict.fromkeys(found.get("labels", ()), "labels") | dict.fromkeys(found.get("curves", ()), "curve")
    say()
    ranges = ([name, roles[name], one["min"], one["max"], one["mean"]] for name, one in found["columns"].items())
    say_table(["column", "role", "minimum", "maximum", "mean"], ranges)
    if lines := [*_kinds(found), *_left_out(found, paths)]:
        say()
    for line in lines:
        say(line)


def _kinds(found: dict[str, Any]) -> Iterator[str]:
    def by_level(counts: list[int]) -> str:
        parts = [f"{n:,} at level {one['label']!r}" for n, one in zip(counts, found["levels"], strict=True)]
        return f" ({', '.join(parts)})" * (len(counts) > 1)

    for name, counts in found.get("labels", {}).items():
        shown = [f"{label!r:.40} ({count:,})" for label, count in counts.items()]
        more = f" and {len(shown) - 10:,} more" * (len(shown) > 10)
        yield f"Labels of {name!r}, with their runs: {', '.join(shown[:10])}{more}."
    for one in found.get("lacking_inputs", ()):
        yield f"The level {one['level']!r} lacks {listed(one['inputs'])}."
    for name, one in found.get("conditional_inputs", {}).items():
        yield f"The input {name!r} does not count where {one['parent']!r} is {listed(one['absent_at']) or 'blank'}."
    if units := [f"{name} in {unit}" for name, unit in found.get("units", {}).items()]:
        yield f"Units: {', '.join(units[:_MOST_SHOWN])}{', ...' * (len(units) > _MOST_SHOWN)}."
    for name, one in found.get("standard_errors", {}).items():
        sizes = f", from {one['min']:.4g} to {one['max']:.4g}" if one["count"] else ""
        runs = f"{one['count']:,} of {found['columns'][name]['count']:,} runs"
        yield f"Standard errors of {name!r}: in {listed(one['columns'], 2)}, known in {runs}{sizes}."
    for name, one in found.get("gradients", {}).items():
        inputs, runs = f"{len(one['inputs']):,} of {len(found['inputs']):,}", by_level(one["runs_by_level"])
        yield f"Gradients of {name!r}: by {inputs} inputs, in {one['count']:,} runs{runs}."
    for name, one in found.get("curves", {}).items():
        columns, grids = one["columns"], one["points_by_level"]
        points = f"{len(columns):,} points{by_level(grids) * (min(grids) < len(columns))}"
        yield f"Curve {name!r}: {points}, from {columns[0]!r} to {columns[-1]!r}."


def _left_out(found: dict[str, Any], paths: Sequence[Path]) -> Iterator[str]:
    dropped, failed = found["dropped_columns"], found["failed_runs"]
    for column in dropped[:_MOST_SHOWN]:
        name = f"the column {column['name']!r}" if column["name"] else "a column"
        yield f"Left out: {name} ({column['reason']})."
    if len(dropped) > _MOST_SHOWN:
        yield f"{len(dropped):,} columns are left out in all; --json lists them."
    for run in failed[:_MOST_SHOWN]:
        yield f"Failed run: {paths[run['file']]}, row {run['row']} has no {', '.join(map(repr, run['missing']))}."
    if len(failed) > _MOST_SHOWN:
        yield f"There are {len(failed):,} failed runs in all; --json lists them."
