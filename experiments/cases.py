"""A folder of cases: each is a folder with `train.csv`, and `test.csv` with held-out runs of the top level.

A column `fidelity` holds the levels. `peers.json`, beside the cases, may name their outputs and give errors that peers
reached earlier, as {case: {output: {peer: error}}}. An output such as `Cp@*` is a curve of all the columns that match.
"""

import json
from collections.abc import Sequence
from fnmatch import fnmatchcase
from pathlib import Path
from typing import Any, NamedTuple

import numpy as np
import pandas as pd

from mfgp_embed.data.levels import index_levels, order_levels

LEVEL = "fidelity"


class Problem(NamedTuple):
    """What a method is given: `(n, D)` inputs, `(n,)` values and level indices, and `(p, D)` points to predict."""

    x: np.ndarray
    y: np.ndarray
    levels: np.ndarray
    new: np.ndarray


class Case(NamedTuple):
    """`outputs` has the columns of each output, and `recorded` its errors in `peers.json`."""

    folder: Path
    train: pd.DataFrame
    test: pd.DataFrame
    outputs: dict[str, list[str]]
    recorded: dict[str, dict[str, float]]

    @property
    def inputs(self) -> list[str]:
        """The columns of both tables that are no output, level, standard error (NAME_se) or gradient (d_NAME_d_*)."""
        results = [name for columns in self.outputs.values() for name in columns]
        others = {LEVEL, *results, *(f"{name}_se" for name in results)}
        gradients = tuple(f"d_{name}_d_" for name in results)
        return [
            name for name in self.train if name in self.test and name not in others and not name.startswith(gradients)
        ]

    def raw(self, output: str) -> tuple[dict[str, Any], pd.DataFrame]:
        """The arguments of our `fit`, with all that the table knows of this output, and the test inputs."""
        columns, train = self.outputs[output], self.train
        arguments = {"X": train[self.inputs], "y": train[columns], "fidelity": train.get(LEVEL)}
        arguments["curves"] = [output] * (len(columns) > 1)
        errors, slopes = [f"{name}_se" for name in columns], [f"d_{output}_d_{name}" for name in self.inputs]
        for argument, names in (("y_se", errors), ("gradients", slopes)):
            if train.columns.isin(names).any():
                arguments[argument] = train.reindex(columns=names).to_numpy()
        return arguments, self.test.dropna(subset=columns)[self.inputs]

    def arrays(self, output: str) -> tuple[Problem, np.ndarray]:
        """The runs that have this output, with y as `(n, columns)`, and the test values. Each label is a column."""
        columns = self.outputs[output]
        train, test = self.train.dropna(subset=columns), self.test.dropna(subset=columns)
        x = pd.get_dummies(pd.concat([train[self.inputs], test[self.inputs]])).to_numpy(float)
        labels = train.get(LEVEL, np.zeros(len(train)))
        levels = index_levels(labels, order_levels(labels))
        problem = Problem(x[: len(train)], train[columns].to_numpy(float), levels, x[len(train) :])
        return problem, test[columns].to_numpy(float)


def case_names(folder: Path) -> list[str]:
    """The folders that have both tables."""
    return sorted(path.parent.name for path in folder.glob("*/train.csv") if path.with_name("test.csv").exists())


def read_cases(folder: Path, names: Sequence[str] = (), outputs: Sequence[str] = ()) -> list[Case]:
    """The named cases, or all of them. `outputs` serves those that `peers.json` does not describe."""
    if not (present := case_names(folder)):
        raise SystemExit(f"{folder} holds no case: a folder with train.csv and test.csv.")
    if unknown := [name for name in names if name not in present]:
        raise SystemExit(f"{folder} has no case {unknown[0]!r}. It has {', '.join(present)}.")
    known = json.loads((folder / "peers.json").read_text()) if (folder / "peers.json").exists() else {}
    cases = []
    for name in dict.fromkeys(names or present):
        train, test = (pd.read_csv(folder / name / file) for file in ("train.csv", "test.csv"))
        shared, recorded = [column for column in train if column in test or column == LEVEL], known.get(name, {})
        chosen = list(recorded) or [output for output in outputs if _columns(output, shared)]
        if not chosen:
            chosen = _guess_outputs(shared, list(train))
            print(f"{name}: taking {', '.join(chosen)} for the outputs. Name others with --output.")
        columns = {output: _columns(output, shared) for output in chosen}
        if missing := [output for output, own in columns.items() if not own]:
            raise SystemExit(f"{folder / name}: train.csv or test.csv lacks the output {missing[0]!r}.")
        cases.append(Case(folder / name, train, test, columns, recorded))
    return cases


def _columns(output: str, names: list[str]) -> list[str]:
    return [output] if output in names else [name for name in names if "*" in output and fnmatchcase(name, output)]


def _guess_outputs(shared: list[str], train: list[str]) -> list[str]:
    """The first that exist of: curves, columns with standard errors or gradients, those after the level, the last."""
    curves = list(dict.fromkeys(f"{name.partition('@')[0]}@*" for name in shared if "@" in name))
    marked = [name for name in shared if any(each == f"{name}_se" or each.startswith(f"d_{name}_d_") for each in train)]
    after = shared[shared.index(LEVEL) + 1 :] if LEVEL in shared[1:] else []
    return curves or marked or after or [name for name in shared if name != LEVEL][-1:]
