"""A study's runs, and the folder that keeps them safe from a kill at any moment."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.names import listed
from mfgp_embed.errors import warn
from mfgp_embed.execution.simulator import ENDINGS, RUNS, Outcome, StudyError, by_name
from mfgp_embed.files import write_atomically
from mfgp_embed.locking import lock_at, take
from mfgp_embed.next_runs.suggestion import affords
from mfgp_embed.study.first_design import first_runs
from mfgp_embed.study.runs import Run, screen
from mfgp_embed.study.specification import Specification
from mfgp_embed.tables.writing import format_csv

STATE, TABLE, MODEL = "state.json", "runs.csv", "model.safetensors"
REPORT, RECOMMENDED, ESTIMATE = "report.html", "recommended.csv", "estimate.csv"
_LOCK, _FORMAT = ".study.lock", 2
# A study goes on after a change to these keys. A change to the first ones calls for a new fit.
_KEYS_OF_FITS = {"model", "failed_value", "se", "gradient", "curve"}
_FREE_KEYS = _KEYS_OF_FITS | {"budget", "timeout", "workers", "scheduler", "tolerance", "reliability", "quantile"}


class Journal:
    """Holds the runs, in memory and in `state.json` if the study has a folder. Change them only while it is `open`.

    :param designs: runs to do in place of the study's earlier runs and first design. The budget is then their cost.
    :ivar changed: the keys that differ from when the study was last run, and may.
    :ivar fit: what the planner wants to remember of the saved model.
    :ivar region: and of its trust region.
    :ivar estimates: a record for each fit and limit, with the `cost` so far and the probability's interval.
    """

    def __init__(self, study: Specification, designs: list[Run] | None = None) -> None:
        self.study, self._depth, self._planned = study, 0, 0
        self._lock = None if study.out is None else lock_at(study.out / _LOCK)
        self.runs = study.earlier_runs() if designs is None else []
        self._keys = _keys(study, self.runs, designs)
        self.changed: list[str] = []
        self.fit: dict[str, Any] = {}
        self.region: dict[str, Any] = {}
        self.estimates: list[dict[str, Any]] = []
        self._tables: list[str] = []  # digests of what `runs.csv` may hold, if nobody has edited it
        self._noticed: set[tuple[str, float]] = set()
        if study.out is None or not (study.out / STATE).exists():
            screen(study, self.runs, self._noticed)
            self._refuse_other_files()
            for run in designs or first_runs(study, self.having("done"), within_budget=True):
                self.add(run)
        self.budget = self.cost(designs) if designs else study.settings.budget or math.inf

    @contextmanager
    def open(self) -> Iterator[None]:
        """Lock the folder and take in what it holds, which another process may have added to."""
        try:
            if out := self.study.out:
                out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.study.fault(f"Cannot write to the folder {out}: {error.strerror}.") from None
        if self._lock is not None and not take(self._lock, 0):
            raise StudyError(f"Another copy of the study is running in {self.study.out}. Wait for it, or stop it.")
        self._depth += 1
        try:
            if self._depth == 1 and out and (out / STATE).exists():
                self._load(out)
            yield
        finally:
            self._depth -= 1
            if self._lock is not None:
                self._lock.release()

    def having(self, *statuses: str) -> list[Run]:
        """The runs with one of these statuses."""
        return [run for run in self.runs if run.status in statuses]

    @property
    def ended(self) -> list[Run]:
        """The runs that have succeeded or failed."""
        return self.having("done", "failed")

    def cost(self, runs: Sequence[Run]) -> float:
        """What these runs take from the budget."""
        return float(sum(self.study.costs[run.level] for run in runs if run.origin != "earlier"))

    def add(self, run: Run) -> Run:
        """Give a new run its number, and plan it."""
        self._planned += 1
        run.number = self._planned
        self.runs.append(run)
        return run

    def finish(self, run: Run, outcome: Outcome) -> None:
        """Enter how a run ended."""
        columns = self.study.columns(list(outcome.values))
        run.values = {name: outcome.values[name] for name in columns if name in outcome.values}
        run.fault, run.status, run.finished = outcome.fault, "done", 1 + max(each.finished for each in self.runs)
        screen(self.study, self.ended, self._noticed)

    def keep_within_budget(self, *statuses: str) -> None:
        """Drop the latest runs with these statuses that a lowered budget no longer pays for."""
        for run in reversed(self.having(*statuses)):
            if not affords(self.budget, self.cost(self.runs)):
                self.runs.remove(run)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The runs as users see them, with every column that any run has."""
        return self.study.table(runs, [name for run in self.runs for name in run.values])

    def save(self) -> None:
        """Replace `state.json` in one step, and then `runs.csv`, which is only ever made from it."""
        if (out := self.study.out) is None:
            return
        table = format_csv(self.table(self.ended))
        before = (out / TABLE).read_bytes() if (out / TABLE).exists() else b""
        if before and _digest(before) not in self._tables:
            copy = next(path for k in itertools.count(1) if not (path := out / f"runs.edited-{k}.csv").exists())
            write_atomically(copy, before)
            warn(
                f"{out / TABLE} was edited, and the study does not read it. Your version is kept as {copy}. To use it, "
                "give it as 'runs' to a study with another 'out'."
            )
        self._tables = [_digest(table), _digest(before)]
        state = {"format": _FORMAT, "study": self._keys, "planned": self._planned, "tables": self._tables}
        state |= {
            "fit": self.fit,
            "region": self.region,
            "estimates": self.estimates,
            "runs": list(map(vars, self.runs)),
        }
        write_atomically(out / STATE, json.dumps(state, allow_nan=False))
        try:
            write_atomically(out / TABLE, table)
        except PermissionError:  # as on Windows, while a spreadsheet shows it
            warn(f"{out / TABLE} cannot be brought up to date. Close any program that has it open.")

    def _refuse_other_files(self) -> None:
        for name in (TABLE, MODEL, REPORT, RECOMMENDED, ESTIMATE, RUNS, ENDINGS):
            if (out := self.study.out) and (out / name).exists():
                raise self.study.fault(
                    f"{out} holds {name} but no {STATE}, so it is not this study's to overwrite. Choose another 'out'."
                )

    def _load(self, out: Path) -> None:
        try:
            state = json.loads((out / STATE).read_bytes())
            if state["format"] > _FORMAT:
                raise StudyError(f"{out / STATE} was written by a later release of mfgp-embed. Go on with that one.")
            changed = [key for key, value in self._keys.items() if state["study"].get(key) != value]
            runs = [Run(**run | {"values": by_name(run["values"], self.study.outputs)}) for run in state["runs"]]
            planned, fit, region = int(state["planned"]), dict(state["fit"]), dict(state.get("region", {}))
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise StudyError(
                f"{out / STATE} is damaged. To go on, give {out / TABLE} as 'runs' to a study with another 'out'."
            ) from error
        if fixed := [key for key in changed if key not in _FREE_KEYS]:
            raise self.study.fault(
                f"The study has changed since it was started in {out}: {listed(fixed)} must stay the same. Change it "
                f"back, or choose another 'out', and give {out / TABLE} as 'runs' to keep the runs that still apply."
            )
        self.changed, self.runs, self._planned, self.region = changed or self.changed, runs, planned, region
        self.estimates = state.get("estimates", [])
        self.fit = fit if _KEYS_OF_FITS.isdisjoint(changed) else {}
        self._tables = state.get("tables") or [_digest(format_csv(self.table(self.ended)))]
        screen(self.study, self.ended, self._noticed)


def _digest(content: bytes) -> str:
    return hashlib.sha256(content).hexdigest()


def _keys(study: Specification, earlier: list[Run], designs: list[Run] | None) -> dict[str, Any]:
    """The study's keys as JSON, such that only a change of meaning shows."""
    settings, linear = study.settings, study.space.linear

    def digest(runs: list[Run]) -> str:
        rows = [[run.x, run.level, list(map(run.values.get, study.outputs))] for run in runs]
        return _digest(json.dumps(rows).encode())

    # A distribution is known by a few rounded quantiles, which do not depend on how it is written.
    uncertain = {
        name: [f"{value:.7g}" for value in own.from_normal(np.array([-3.0, -1.0, 0.5, 3.0]))]
        for name, own in (study.scatter.inputs.marginals if study.scatter else {}).items()
    }
    as_given = {"simulator", "sizes", "seed", "conditions", "correlations", "scatter", "estimate", *_FREE_KEYS}
    keys = settings.model_dump(include=as_given) | {
        "inputs": [(name, uncertain.get(name, own)) for name, own in study.space.ranges.items()],
        "levels": list(zip(study.labels, study.costs, strict=True)),
        "objectives": [[name, study.goal.aims.get(name)] for name in settings.objectives or {}],
        "constraints": [[name, *map(str, ends)] for name, ends in study.goal.limits.items()],
        "input_constraints": [
            [f"{value:.12g}" for value in each.ravel()] for each in (linear.weights, linear.lower, linear.upper)
        ],
        "runs": digest(earlier),
        "designs": designs and digest(designs),
        "model": study.model.model_dump(mode="json", exclude_defaults=True),
    }
    return dict(json.loads(json.dumps(keys, default=lambda value: value.item())))
