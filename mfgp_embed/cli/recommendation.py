"""A recommended design or a Pareto front, as `suggest` and `optimize` print it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mfgp_embed.cli.messages import say, say_table

if TYPE_CHECKING:
    import pandas as pd

_MOST_INPUTS_SHOWN = 40


def say_recommendation(
    table: "pd.DataFrame", outputs: Sequence[str], constrained: bool, run: "pd.Series | None" = None
) -> None:
    """Print what `recommend` returned for a goal that is about `outputs`. One design stands beside the best `run`."""
    inputs = list(table.columns[: list(table.columns).index(f"{outputs[0]}_mean")])
    rows = table.to_dict("records")

    def interval(row: dict, name: str) -> str:
        mean, lower, upper = (row[f"{name}_{part}"] for part in ("mean", "lower", "upper"))
        return f"{mean:.5g} ({lower:.5g} to {upper:.5g})" if lower < upper else f"{mean:.5g}"

    if "chance_on_front" in table:
        say(f"The Pareto front has {len(rows)} design{'s' * (len(rows) != 1)}, shown with 95% intervals:")
        chances = ["chance_feasible"] * constrained + ["chance_on_front"]
        say_table(
            [*outputs, *(name.replace("_", " ") for name in chances), "run"],
            [
                [
                    *(interval(row, name) for name in outputs),
                    *(f"{row[name]:.0%}" for name in chances),
                    "yes" if row["confirmed"] else "no",
                ]
                for row in rows
            ],
        )
        return
    [row] = rows
    say(f"Recommended design, which has {'' if row['confirmed'] else 'not '}been run at the top level:")
    shown = {name: interval(row, name) for name in outputs} | {name: row[name] for name in inputs[:_MOST_INPUTS_SHOWN]}
    say_table(
        ["", "recommended (95% interval)", *["best run"] * (run is not None)],
        [
            [name, value, *([] if run is None else [f"{run[name]:.5g}" if name in outputs else run[name]])]
            for name, value in shown.items()
        ],
    )
    if hidden := inputs[_MOST_INPUTS_SHOWN:]:
        say(f"There are {len(hidden)} more inputs.")
    if constrained:
        say(f"Chance of meeting the constraints: {row['chance_feasible']:.0%}")
