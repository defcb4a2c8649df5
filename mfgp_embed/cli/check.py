"""`mfgp-embed check`: how a table of runs is read, without fitting it."""

import math
from collections.abc import Sequence
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

import typer

from mfgp_embed.cli.config import TableSettings
from mfgp_embed.cli.flags import with_flags
from mfgp_embed.cli.messages import say, say_table
from mfgp_embed.cli.writing import format_json

if TYPE_CHECKING:
    import pandas as pd

    from mfgp_embed.tables import Runs

_MOST_FAILED_SHOWN = 20


@with_flags(TableSettings, argument="runs")
def check(
    as_json: Annotated[bool, typer.Option("--json", help="Print JSON, with no file path in it.")] = False, **flags: Any
) -> None:
    """Show how a table of runs is read, without fitting it."""
    from mfgp_embed.tables.columns import warn_of_constant_levels
    from mfgp_embed.tables.levels import warn_if_reversed

    settings = TableSettings.check(flags)
    runs = settings.read_runs()
    warn_if_reversed(runs.index, runs.levels)
    warn_of_constant_levels(runs.outputs, runs.index, runs.levels)
    if as_json:
        print(format_json(_describe(runs)), end="", flush=True)
    else:
        _print_description(_describe(runs), runs.notes, settings.runs)


def _describe(runs: "Runs") -> dict[str, Any]:
    """What was read. It says nothing of the file's form, so that two savings of one table can be compared."""
    counts, shared = runs.count_runs(), runs.count_shared()
    return {
        "rows": len(runs.index),
        "inputs": list(runs.inputs),
        "outputs": list(runs.outputs),
        "fidelity": runs.fidelity,
        "levels": [
            {"label": label, "rows": rows, "shared_with_level_below": both}
            for label, rows, both in zip(runs.levels, counts, [None, *shared], strict=True)
        ],
        "nested": shared == counts[1:] if shared else None,
        "columns": {name: _statistics(column) for name, column in [*runs.inputs.items(), *runs.outputs.items()]},
        "dropped_columns": [{"name": name, "reason": reason} for name, reason in runs.dropped],
        "failed_runs": [{"file": run.file, "row": run.row, "missing": run.outputs} for run in runs.failed],
    }


def _statistics(column: "pd.Series") -> dict[str, Any]:
    values = column.dropna().to_numpy()
    low, high = float(values.min()), float(values.max())
    mean = math.fsum((values / len(values)).tolist())  # the same in any order of rows, and it cannot overflow
    return {"min": low, "max": high, "mean": min(max(mean, low), high), "count": len(values)}


def _print_description(found: dict[str, Any], notes: Sequence[Sequence[str]], paths: Sequence[Path]) -> None:
    for path, own in zip(paths, notes, strict=True):
        say(f"{path}: {' '.join(own)}")
    source = f", from the column {found['fidelity']!r}" if found["fidelity"] else ""
    say(
        f"Runs: {found['rows']:,}. Inputs: {len(found['inputs']):,}. Outputs: {len(found['outputs'])}. "
        f"Levels: {len(found['levels'])}{source}."
    )
    if found["nested"] is not None:
        say()
        say_table(
            ["level", "label", "runs", "also run one level down"],
            (
                [i, str(one["label"]), one["rows"], one["shared_with_level_below"]]
                for i, one in enumerate(found["levels"])
            ),
        )
        say(f"The design is {'nested' if found['nested'] else 'not nested'}.")
    say()
    say_table(
        ["column", "role", "minimum", "maximum", "mean"],
        (
            [name, "output" if name in found["outputs"] else "input", one["min"], one["max"], one["mean"]]
            for name, one in found["columns"].items()
        ),
    )
    failed = found["failed_runs"]
    if found["dropped_columns"] or failed:
        say()
    for column in found["dropped_columns"]:
        say(f"Left out: {'the column ' + repr(column['name']) if column['name'] else 'a column'} ({column['reason']}).")
    for run in failed[:_MOST_FAILED_SHOWN]:
        say(f"Failed run: {paths[run['file']]}, row {run['row']} has no {', '.join(map(repr, run['missing']))}.")
    if len(failed) > _MOST_FAILED_SHOWN:
        say(f"There are {len(failed):,} failed runs in all; --json lists them.")
