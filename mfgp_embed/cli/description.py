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
        "labels": {
            name: runs.inputs[name].value_counts()[own].to_dict() for name, own in runs.schema.categories.items()
        },
        "lacking_inputs": [{"level": runs.levels[level], "inputs": own} for level, own in runs.schema.lacking.items()],
        "standard_errors": dict(_standard_errors(runs)),
        "gradients": dict(_gradients(runs)),
        "curves": {pattern: _curve(runs, own) for pattern, own in runs.schema.curves.items()},
        "doubtful_inputs": runs.doubts,
        "conditional_inputs": {
            name: {key: own[key] for key in ("parent", "absent_at")} for name, own in runs.schema.conditions.items()
        },
        "units": runs.schema.units,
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
        if runs.y_se is not None and (columns := list(dict.fromkeys(filter(None, map(runs.schema.errors.get, own))))):
            yield name, {"columns": columns} | _statistics(runs.y_se[own])


def _gradients(runs: CheckedRuns) -> Iterator[tuple[str, dict[str, Any]]]:
    if runs.gradients is not None:
        for name, own in zip(runs.schema.scalars, runs.gradients.swapaxes(0, 1), strict=True):
            known = ~np.isnan(own)
            by_level = np.bincount(runs.index[known.any(axis=1)], minlength=len(runs.levels)).tolist()
            inputs = list(runs.inputs.columns[known.any(axis=0)])
            yield name, {"inputs": inputs, "runs_by_level": by_level} | _statistics(own)


def _curve(runs: CheckedRuns, columns: Sequence[str]) -> dict[str, Any]:
    grids = level_grids(runs.outputs[list(columns)].notna().to_numpy(), runs.index, len(runs.levels))
    places = coordinates(columns)
    return {
        "columns": columns,
        "points_by_level": grids.sum(axis=1).tolist(),
        "coordinate_range": places and [min(places), max(places)],
    }


def print_description(found: dict[str, Any], notes: Sequence[str], paths: Sequence[Path]) -> None:
    """Print the result of `describe`, after each file's notes."""
    for path, own in zip(paths, notes, strict=True):
        say(f"{path}: {own}")
    source = f", from the column {found['fidelity']!r}" if found["fidelity"] else ""
    say(
        f"Runs: {found['rows']:,}. Inputs: {len(found['inputs']):,}. Outputs: {len(found['outputs'])}. "
        f"Levels: {len(found['levels'])}{source}."
    )
    if found["nested"] is not None:
        say()
        levels = ([k, *one.values()] for k, one in enumerate(found["levels"]))
        say_table(["level", "label", "runs", "also run one level down"], levels)
        say(f"The design is {'nested' if found['nested'] else 'not nested'}.")
    roles = dict.fromkeys(found["inputs"], "input") | dict.fromkeys(found["outputs"], "output")
    roles |= dict.fromkeys(found.get("labels", ()), "labels") | dict.fromkeys(found.get("curves", ()), "curve")
    rows = [
        [name, roles[name], one["min"], one["max"], one["mean"], "; ".join(_remarks(found, name))]
        for name, one in found["columns"].items()
    ]
    say()
    say_table(["column", "role", "minimum", "maximum", "mean", ""], rows)
    dropped = [f"Left out: the column {one['name']!r} ({one['reason']})." for one in found["dropped_columns"]]
    failed = [
        f"Failed run: {paths[one['file']]}, row {one['row']} has no {listed(one['missing'])}."
        for one in found["failed_runs"]
    ]
    for lines in filter(None, (dropped, failed)):
        for line in ["", *lines[:_MOST_SHOWN]]:
            say(line)
        if len(lines) > _MOST_SHOWN:
            say(f"There are {len(lines):,} in all, which --json lists.")


def _remarks(found: dict[str, Any], name: str) -> Iterator[str]:
    """What is special about a column."""
    own = {key: entries.get(name) for key, entries in found.items() if isinstance(entries, dict)}
    if unit := own.get("units"):
        yield f"in {unit}"
    if counts := own.get("labels"):
        yield ", ".join([f"{label!r:.40} ({n:,})" for label, n in counts.items()][:10] + ["..."] * (len(counts) > 10))
    yield from (f"level {one['level']!r} lacks it" for one in found.get("lacking_inputs", ()) if name in one["inputs"])
    if one := own.get("conditional_inputs"):
        yield f"does not count where {one['parent']!r} is {listed(one['absent_at']) or 'blank'}"
    if one := own.get("standard_errors"):
        yield f"standard errors in {listed(one['columns'], 2)}, known in {one['count']:,} runs"
    if one := own.get("gradients"):
        yield f"gradients by {len(one['inputs']):,} of {len(found['inputs']):,} inputs, in {one['count']:,} runs"
    if one := own.get("curves"):
        yield f"{one['columns'][0]!r} to {one['columns'][-1]!r}, with {listed(one['points_by_level'])} points by level"
