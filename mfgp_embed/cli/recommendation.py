"""A recommended design or a Pareto front, as `suggest` and `optimize` print it."""

from collections.abc import Sequence
from typing import TYPE_CHECKING

from mfgp_embed.cli.messages import say, say_table

if TYPE_CHECKING:
    import pandas as pd

    from mfgp_embed.next_runs.goal import Goal

_MOST_INPUTS_SHOWN = 40


def say_recommendation(best: "pd.DataFrame", goal: "Goal", inputs: Sequence[str], runs: Sequence[dict] = ()) -> None:
    """Print what `recommend` returned. One design stands beside the best run, if `runs` holds that."""
    from mfgp_embed.report.study_page import tabulate

    if goal.scatters:
        say("Recommended, allowing for scatter. A reliability is the share of the parts that meet a constraint.")
        return say_table(*tabulate(best, goal, inputs[:_MOST_INPUTS_SHOWN], runs, "{:.5g}".format))
    if len(goal.aims) > 1:
        say(f"The Pareto front has {len(best)} design{'s' * (len(best) != 1)}:")
        return say_table(*tabulate(best, goal, [], runs, "{:.5g}".format))
    say(f"Recommended design, which has {'' if best['confirmed'][0] else 'not '}been run at the top level:")
    say_table(*tabulate(best, goal, inputs[:_MOST_INPUTS_SHOWN], runs, "{:.5g}".format))
    if hidden := inputs[_MOST_INPUTS_SHOWN:]:
        say(f"There are {len(hidden)} more inputs.")
    if goal.limits:
        say(f"Chance of meeting the constraints: {best['chance_feasible'][0]:.0%}")
