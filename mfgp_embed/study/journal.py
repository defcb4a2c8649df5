"""A study's runs, and the folder that keeps them safe from a kill at any moment."""

import hashlib
import itertools
import json
import math
from collections.abc import Iterator, Mapping, Sequence
from contextlib import contextmanager
from dataclasses import dataclass, field, replace
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd

from mfgp_embed.data.far_values import are_codes, find_far_values
from mfgp_embed.data.names import listed
from mfgp_embed.errors import warn
from mfgp_embed.execution.simulator import ENDINGS, RUNS, Outcome, StudyError, stored_values
from mfgp_embed.files import spare_name, write_atomically
from mfgp_embed.locking import lock_at, take
from mfgp_embed.next_runs.suggestion import affords
from mfgp_embed.report.study_plots import History
from mfgp_embed.study.first_design import first_runs
from mfgp_embed.study.specification import Run, Specification
from mfgp_embed.tables.writing import format_csv

STATE, TABLE, MODEL = "state.json", "runs.csv", "model.safetensors"
REPORT, RECOMMENDED, ESTIMATE = "report.html", "recommended.csv", "estimate.csv"
_LOCK, _FORMAT = ".study.lock", 2
# A study goes on after a change to these keys. A change to the first ones calls for a new fit.
_KEYS_OF_FITS = {"model", "failed_value", "se", "gradient", "curve"}
_FREE_KEYS = _KEYS_OF_FITS | {"budget", "timeout", "workers", "scheduler", "tolerance", "reliability", "quantile"}
# A far value of the first size is no result, and neither is any value of the second, whose square a fit cannot sum.
_HUGE, _OVERFLOWING = 1e20, 1e150


@dataclass
class State:
    """What `state.json` holds beside the runs.

    :param planned: how many runs have been given a number.
    :param tables: digests of what `runs.csv` may hold, if nobody has edited it.
    :param fit: the number of `runs` in the saved model, and the `runs_at_fresh_start` of its line of warm starts.
    :param region: the trust region's `reach`, and the `finished` of the last run that it has `judged`.
    :param estimates: a record for each fit and limit, with the `cost` so far and the probability's interval.
    """

    planned: int
    tables: list[str] = field(default_factory=list)
    fit: dict[str, Any] = field(default_factory=dict)
    region: dict[str, Any] = field(default_factory=dict)
    estimates: list[dict[str, Any]] = field(default_factory=list)


class Journal:
    """Holds the runs, in memory and in `state.json` if the study has a folder. Change them only while it is `open`.

    :param designs: runs to do in place of the study's earlier runs and first design. The budget is then their cost.
    :ivar changed: the keys that differ from when the study was last run, and may.
    """

    def __init__(self, study: Specification, designs: list[Run] | None = None) -> None:
        self.study, self.state, self.changed, self._noticed = study, State(0), list[str](), set[tuple[str, float]]()
        self.runs = study.earlier_runs() if designs is None else []
        self._keys, self.is_new = _keys(study, self.runs, designs), not (study.out and (study.out / STATE).exists())
        self.budget = self.cost(designs) if designs else study.settings.budget or math.inf
        if self.is_new:
            for name in (TABLE, MODEL, REPORT, RECOMMENDED, ESTIMATE, RUNS, ENDINGS):
                if study.out and (study.out / name).exists():
                    raise study.fault(
                        f"{study.out} holds {name} but no {STATE}, and may be yours. Choose another 'out'."
                    )
            self._screen(self.runs)
            for run in designs or first_runs(study, self.having("done"), within_budget=True):
                self.add(run)

    @contextmanager
    def open(self) -> Iterator[None]:
        """Lock the folder, and `save` if all goes well. Otherwise no run that may be unsaved looks as if entered."""
        with self._locked():
            before = [replace(run) for run in self.runs]
            try:
                yield
                self.save()
            except BaseException:
                self.runs = before
                raise

    @contextmanager
    def _locked(self) -> Iterator[None]:
        """Hold the folder, and take in what another process may have added to it."""
        if (out := self.study.out) is None:
            yield
            return
        try:
            out.mkdir(parents=True, exist_ok=True)
        except OSError as error:
            raise self.study.fault(f"Cannot write to the folder {out}: {error.strerror}.") from None
        if not take(lock := lock_at(out / _LOCK), 0):
            raise StudyError(f"Another copy of the study is running in {out}. Wait for it, or stop it.")
        try:
            if (out / STATE).exists():
                self._load(out)
            yield
        finally:
            lock.release()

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

    def affords(self, cost: float) -> bool:
        """Whether the budget pays for this much beside all the runs so far."""
        return affords(self.budget, self.cost(self.runs) + cost)

    def add(self, run: Run) -> Run:
        """Give a new run its number, and plan it."""
        run.number = self.state.planned = self.state.planned + 1
        self.runs.append(run)
        return run

    def finish(self, outcomes: Mapping[Run, Outcome]) -> None:
        """Enter how runs ended, in that order. Only then is a value judged against the others."""
        for run, (values, fault) in outcomes.items():
            run.values = {name: values[name] for name in self.study.columns(values) if name in values}
            run.fault, run.status, run.finished = fault, "done", 1 + max(each.finished for each in self.runs)
        self._screen(self.ended)

    def keep_within_budget(self, *statuses: str) -> None:
        """Drop the latest runs with these statuses that a lowered budget no longer pays for."""
        for run in reversed(self.having(*statuses)):
            if not self.affords(0):
                self.runs.remove(run)

    def table(self, runs: Sequence[Run]) -> pd.DataFrame:
        """The runs as users see them, with every column that any run has."""
        return self.study.table(runs, [name for run in self.runs for name in run.values])

    def history(self) -> History:
        """The runs in the order that they ended."""
        study, runs = self.study, sorted(self.ended, key=lambda run: run.finished)
        rows = [(run.number, run.level, run.origin, run.status, run.reason, self.cost([run])) for run in runs]
        record = pd.DataFrame(rows, columns=["number", "level", "origin", "status", "reason", "cost"])
        record["cost"], estimates = record["cost"].cumsum(), pd.DataFrame(self.state.estimates)
        return History(self.table(runs), record, study.goal, study.space.columns, study.labels, estimates)

    def save(self) -> None:
        """Replace `state.json` in one step, and then `runs.csv`, which is only ever made from it."""
        if (out := self.study.out) is None:
            return
        table = format_csv(self.table(self.ended))
        before = (out / TABLE).read_bytes() if (out / TABLE).exists() else b""
        if before and _digest(before) not in self.state.tables:
            write_atomically(copy := spare_name(out / TABLE, "edited"), before)
            warn(
                f"{out / TABLE} was edited, and the study does not read it. Your version is kept as {copy}. To use it, "
                "give it as 'runs' to a study with another 'out'."
            )
        self.state.tables = [_digest(table), _digest(before)]
        stored = {"format": _FORMAT, "study": self._keys, **vars(self.state), "runs": list(map(vars, self.runs))}
        write_atomically(out / STATE, json.dumps(stored, allow_nan=False))
        try:
            write_atomically(out / TABLE, table)
        except PermissionError:  # as on Windows, while a spreadsheet shows it
            warn(f"{out / TABLE} cannot be brought up to date. Close any program that has it open.")

    def _load(self, out: Path) -> None:
        try:
            stored = json.loads((out / STATE).read_bytes())
            if stored.pop("format") > _FORMAT:
                raise StudyError(f"{out / STATE} was written by a later release of mfgp-embed. Go on with that one.")
            keys, runs, outputs = stored.pop("study"), stored.pop("runs"), self.study.outputs
            changed = [key for key, value in self._keys.items() if keys.get(key) != value]
            runs = [Run(**run | {"values": stored_values(run["values"], outputs)}) for run in runs]
            state = State(**stored)
        except (ValueError, LookupError, TypeError, AttributeError) as error:
            raise StudyError(
                f"{out / STATE} is damaged. To go on, give {out / TABLE} as 'runs' to a study with another 'out'."
            ) from error
        if fixed := [key for key in changed if key not in _FREE_KEYS]:
            raise self.study.fault(
                f"The study has changed since it was started in {out}: {listed(fixed)} must stay the same. Change it "
                f"back, or choose another 'out', and give {out / TABLE} as 'runs' to keep the runs that still apply."
            )
        self.changed, self.runs, self.state = changed or self.changed, runs, state
        state.fit = state.fit if _KEYS_OF_FITS.isdisjoint(changed) else {}
        state.tables = state.tables or [_digest(format_csv(self.table(self.ended)))]  # Format 1 has none.
        self._screen(self.ended)

    def _screen(self, runs: Sequence[Run]) -> None:
        """Set which values of ended runs stand for failure, and so their statuses.

        Without `failed_value`, they are the far values that are huge or a usual code, such as -9999. Any far value
        draws one warning.
        """
        study, declared = self.study, self.study.settings.failed_value
        with np.errstate(over="ignore"):  # a solver in single precision writes 1e30 as 1.00000002e30
            codes = {*(declared or ()), *np.array(declared or (), np.float32).tolist()}
        for run in runs:
            run.rejected = [name for name, value in run.values.items() if value in codes or abs(value) > _OVERFLOWING]
        for name in study.outputs:
            values = np.array([np.nan if name in run.rejected else run.values.get(name, np.nan) for run in runs])
            for run in itertools.compress(runs, find_far_values(values, np.array([run.level for run in runs]))):
                value, advice = run.values[name], "If that stands for failure, stop and give it as 'failed_value'."
                if declared is None and (abs(value) >= _HUGE or are_codes(np.array([value]))[0]):
                    run.rejected.append(name)
                    advice = "It is taken for a failure. If it is a result, set 'failed_value' to []."
                if (name, value) not in self._noticed:
                    self._noticed.add((name, value))
                    which = f"Run {run.number}" if run.number else "An earlier run"
                    warn(f"{which} gave {name} = {value:g}, which is far from the other runs' values. {advice}")
        for run in runs:
            run.status = "failed" if run.usable.keys().isdisjoint(study.outputs_among(run.values)) else "done"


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
        for name, own in study.scatter.inputs.marginals.items()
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
