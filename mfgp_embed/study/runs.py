"""The record of one run, and which of the runs' values can be used."""

from collections.abc import Sequence
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Literal

import numpy as np

from mfgp_embed.data.far_values import are_codes, find_far_values
from mfgp_embed.errors import warn

if TYPE_CHECKING:
    from mfgp_embed.study.specification import Specification

# A far value of the first size is no result, and neither is any value of the second, whose square a fit cannot sum.
_HUGE, _OVERFLOWING = 1e20, 1e150


@dataclass(eq=False)
class Run:
    """A run at the raw inputs x. It is `queued` until it has been handed out, and has `failed` if no output is usable.

    :param number: from 1, in the order planned. Earlier runs, which cost nothing, have 0.
    :param values: all that it gave, by column.
    :param rejected: the columns whose values stand for failure.
    :param fault: why the simulator gave no value, or not all.
    :param finished: how many runs had ended when this one did, with itself.
    :param retry: whether a run that failed in an outage is to be done again, or has been.
    """

    x: list[float]
    level: int
    origin: Literal["earlier", "design", "suggested", "told"]
    number: int = 0
    status: Literal["queued", "pending", "done", "failed"] = "queued"
    values: dict[str, float] = field(default_factory=dict)
    rejected: list[str] = field(default_factory=list)
    fault: str | None = None
    finished: int = 0
    retry: Literal["due", "done"] | None = None

    @property
    def usable(self) -> dict[str, float]:
        """Its values, less the rejected ones."""
        return {name: value for name, value in self.values.items() if name not in self.rejected}

    @property
    def reason(self) -> str | None:
        """Why it lacks outputs."""
        for name in self.rejected:
            return f"its output {name!r} is {self.values[name]:g}, which stands for failure"
        return self.fault or ("it has no output" if self.status == "failed" else None)


def screen(study: "Specification", runs: Sequence[Run], noticed: set[tuple[str, float]]) -> None:
    """Set which values of ended runs stand for failure, and so their statuses.

    Without `failed_value`, they are the far values that are huge or a usual code, such as -9999. Any far value draws a
    warning, unless it is among those `noticed`.
    """
    declared, levels = study.settings.failed_value, np.array([run.level for run in runs])
    with np.errstate(over="ignore"):  # a solver in single precision writes 1e30 as 1.00000002e30
        codes = {*(declared or ()), *np.array(declared or (), np.float32).tolist()}
    for run in runs:
        run.rejected = [name for name, value in run.values.items() if value in codes or abs(value) > _OVERFLOWING]
    for name in study.outputs:
        values = np.array([np.nan if name in run.rejected else run.values.get(name, np.nan) for run in runs])
        for row in np.flatnonzero(find_far_values(values, levels)).tolist():
            value, advice = values[row], "If that stands for failure, stop the study and give it as 'failed_value'."
            if declared is None and (abs(value) >= _HUGE or are_codes(values[[row]])[0]):
                runs[row].rejected.append(name)
                advice = "It is taken for a failure. If it is a result, set 'failed_value' to []."
            if (name, value) not in noticed:
                which = f"Run {runs[row].number}" if runs[row].number else "An earlier run"
                warn(f"{which} gave {name} = {value:g}, which is far from the other runs' values. {advice}")
                noticed.add((name, value))
    for run in runs:
        run.status = "done" if study.outputs_among(list(usable := run.usable)).keys() & usable else "failed"
