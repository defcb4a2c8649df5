"""A study's runs, and the folder that keeps them safe from a kill at any moment."""

import hashlib
import json
import math
import warnings
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from dataclasses import asdict, dataclass
from typing import Any, Literal

import numpy as np
import pandas as pd
import torch
from torch import Tensor

from mfgp_embed.data.names import listed
from mfgp_embed.errors import MfgpWarning
from mfgp_embed.files import write_atomically
from mfgp_embed.locking import lock_at, take
from mfgp_embed.study.first_design import affords, first_runs, sizes_of
from mfgp_embed.study.simulator import ENDINGS, RUNS, Outcome, StudyError
from mfgp_embed.study.specification import Specification
from mfgp_embed.tables import write_csv

STATE, TABLE, MODEL, REPORT, RECOMMENDED = (
    "state.json",
    "runs.csv",
    "model.safetensors",
    "report.html",
    "recommended.csv",
)
_LOCK, _FORMAT = ".study.lock", 1
# The other keys say how much to do and how, so a study can go on after they change.
_FIXED_KEYS = (
    "inputs",
    "levels",
    "simulator",
    "objectives",
    "constraints",
    "sizes",
    "runs",
    "input_constraints",
    "seed",
)


@dataclass
class Run:
    """A run at the raw inputs x. It is `queued` until it has been handed out.

    :param number: from 1, in the order planned. Earlier runs, which cost nothing, have 0.
    :param values: the outputs, of which a failed run has none and an earlier run may lack some.
    :param finished: how many runs had ended when this one did, with itself.
    """

    number: int
    x: list[float]
    level: int
    origin: Literal["earlier", "design", "suggested"]
    status: Literal["queued", "pending", "done", "failed"] = "queued"
    values: Sequence[float | None] | None = None
    fault: str | None = None
    finished: int = 0


class Journal:
    """Holds the runs, in memory and in `state.json` if the study has a folder. Change them only while it is `open`.

    :ivar changed: the keys that differ from when the study was last run, and may.
    :ivar fit: what the planner wants to remember of the saved model.
    :ivar region: and of its trust region.
    """

    def __init__(self, study: Specification) -> None:
        self._study, self._depth = study, 0
        self._lock = None if study.out is None else lock_at(study.out / _LOCK)
        x, levels, values = study.earlier_runs()
        self.runs = [Run(0, row, level, "earlier") for row, level in zip(x.tolist(), levels, strict=True)]
        for run, row in zip(self.runs, values, strict=True):
            run.status = "failed" if np.isnan(row).all() else "done"
            run.values = [None if np.isnan(value) else value for value in row.tolist()]
        self._keys = _keys(study, self.runs)
        self.changed: list[str] = []
        self.fit: dict[str, Any] = {}
        self.region: dict[str, Any] = {}
        self._planned = 0
        if study.out is None or not (study.out / STATE).exists():
            self._add_first_design()
        if study.out is not None:
            try:
                study.out.mkdir(parents=True, exist_ok=True)
            except OSError as error:
                raise study.fault(f"Cannot write to the folder {study.out}: {error.strerror}.") from None
            self._refuse_other_files()

    @contextmanager
    def open(self) -> Iterator[None]:
        """Lock the folder and take in what it holds, which another process may have added to."""
        if self._lock is not None and not take(self._lock, 0):
            raise StudyError(f"Another copy of the study is running in {self._study.out}. Wait for it, or stop it.")
        self._depth += 1
        try:
            if self._depth == 1:
                self._load()
            yield
        finally:
            self._depth -= 1
            if self._lock is not None:
                self._lock.release()

    def having(self, *statuses: str) -> list[Run]:
        """The runs with one of these statuses."""
        return [run for run in self.runs if run.status in statuses]

    def cost(self, runs: Sequence[Run]) -> float:
        """What these runs take from the budget."""
        return float(sum(self._study.costs[run.level] for run in runs if run.origin != "earlier"))

    def add(self, x: Tensor, level: int, origin: Literal["design", "suggested"]) -> Run:
        """Plan a run of the design `(D,)` x."""
        self._planned += 1
        self.runs.append(Run(self._planned, x.tolist(), level, origin))
        return self.runs[-1]

    def finish(self, run: Run, outcome: Outcome) -> None:
        """Enter how a run ended."""
        run.values, run.fault = outcome
        run.status = "failed" if outcome.fault else "done"
        run.finished = 1 + max(each.finished for each in self.runs)

    def keep_within_budget(self, *statuses: str) -> None:
        """Drop the latest runs with these statuses that a lowered budget no longer pays for."""
        for run in reversed(self.having(*statuses)):
            if not affords(self._study.settings.budget or math.inf, self.cost(self.runs)):
                self.runs.remove(run)

    def arrays(self, runs: Sequence[Run]) -> tuple[Tensor, list[int], np.ndarray]:
        """The runs' `(n, D)` inputs, levels and `(n, outputs)` values, with NaN for those that are missing."""
        space, count = self._study.space, len(self._study.outputs)
        x = torch.tensor([run.x for run in runs], dtype=torch.float64).view(-1, len(space.columns))
        values = np.array([run.values or [None] * count for run in runs], float).reshape(-1, count)
        return x, [run.level for run in runs], values

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The runs as users see them."""
        return self._study.table(*self.arrays(runs))

    def save(self) -> None:
        """Replace `state.json` in one step, and then `runs.csv`, which is only ever made from it."""
        if (out := self._study.out) is not None:
            state = {"format": _FORMAT, "study": self._keys, "planned": self._planned}
            state |= {"fit": self.fit, "region": self.region}
            write_atomically(out / STATE, json.dumps(state | {"runs": list(map(asdict, self.runs))}, allow_nan=False))
            try:
                write_csv(out / TABLE, self.table(self.having("done", "failed")))
            except PermissionError:  # as on Windows, while a spreadsheet shows it
                message = f"{out / TABLE} cannot be brought up to date. Close any program that has it open."
                warnings.warn(message, MfgpWarning, stacklevel=2)

    def _add_first_design(self) -> None:
        study = self._study
        x, levels = first_runs(study, sizes_of(study, [run.level for run in self.having("done")]))
        cost, budget = (
            self.cost([self.add(*each, "design") for each in zip(x, levels, strict=True)]),
            study.settings.budget,
        )
        if budget is not None and not affords(budget, cost):
            sizes = listed([levels.count(level) for level in range(len(study.costs))])
            raise study.fault(f"The first design, of sizes {sizes}, costs {cost:g}, but the budget is {budget:g}.")

    def _refuse_other_files(self) -> None:
        out = self._study.out
        assert out is not None
        for name in (TABLE, MODEL, REPORT, RECOMMENDED, RUNS, ENDINGS):
            if (out / name).exists() and not (out / STATE).exists():
                raise self._study.fault(
                    f"{out} holds {name} but no {STATE}, so it is not this study's to overwrite. Choose another 'out'."
                )

    def _load(self) -> None:
        out = self._study.out
        if out is None or not (out / STATE).exists():
            return
        try:
            state = json.loads((out / STATE).read_bytes())
            if state["format"] != _FORMAT:
                raise StudyError(f"{out / STATE} was written by another release of mfgp-embed. Go on with that one.")
            changed = [key for key, value in self._keys.items() if state["study"][key] != value]
            runs, planned, fit = [Run(**run) for run in state["runs"]], int(state["planned"]), dict(state["fit"])
            region = dict(state.get("region", {}))
        except (ValueError, LookupError, TypeError) as error:
            raise StudyError(
                f"{out / STATE} is damaged. To go on, give {out / TABLE} as 'runs' to a study with another 'out'."
            ) from error
        if fixed := [key for key in changed if key in _FIXED_KEYS]:
            raise self._study.fault(
                f"The study has changed since it was started in {out}: {listed(fixed)} must stay the same. Change it "
                f"back, or choose another 'out', and give {out / TABLE} as 'runs' to keep the runs that still apply."
            )
        self.changed = changed or self.changed
        self.runs, self._planned, self.fit, self.region = runs, planned, fit, region


def _keys(study: Specification, earlier: list[Run]) -> dict[str, Any]:
    """The study's keys as JSON, such that only a change of meaning shows."""
    settings, linear = study.settings, study.space.linear
    rows = json.dumps([[run.x, run.level, run.values] for run in earlier])
    keys = settings.model_dump(include={"simulator", "sizes", "seed", "budget", "timeout", "workers", "scheduler"}) | {
        "inputs": list(study.space.ranges.items()),
        "levels": list(zip(study.labels, study.costs, strict=True)),
        "objectives": [[name, study.goal.aims.get(name)] for name in settings.objectives or {}],
        "constraints": [[name, *map(str, ends)] for name, ends in study.goal.limits.items()],
        "input_constraints": [
            [f"{value:.12g}" for value in each.ravel()] for each in (linear.weights, linear.lower, linear.upper)
        ],
        "runs": hashlib.sha256(rows.encode()).hexdigest(),
        "model": study.model.model_dump(mode="json", exclude_defaults=True),
    }
    return dict(json.loads(json.dumps(keys, default=lambda value: value.item())))
