"""The experiments' configs, their data, and their fits, which are kept on disk."""

import json
import sys
import time
import warnings
from pathlib import Path
from typing import Any, Literal, NamedTuple

import joblib
import numpy as np
from pydantic import Field

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import Example, example1, example2, turbine, wing_stand_in
from mfgp_embed.errors import MfgpWarning
from mfgp_embed.settings import Checked, Count, ModelSettings

EXAMPLES = {"example1": example1, "example2": example2}
TABLES = {"turbine": turbine, "wing": wing_stand_in}
QUICK_SIZES, QUICK_TEST, QUICK_INPUTS = (20, 12, 6), 20, 6
QUICK_SETTINGS = {"effort": "quick", "chains": 1, "warmup": 2, "draws": 3, "max_iterations": 1}


class Experiment(Checked):
    """A config. `model` holds the settings that all of its methods share."""

    data: Literal["example1", "example2", "turbine", "wing"]
    seed: int = 0
    dims: list[Count] = Field(min_length=1)
    model: dict[str, Any] = Field({})
    methods: dict[str, dict[str, Any]] = Field(min_length=1)
    baselines: bool = False


class Data(NamedTuple):
    """Runs to fit, and top-level runs to test on. `truth` is there if the function is known."""

    X: np.ndarray
    y: np.ndarray  # (n, outputs)
    fidelity: np.ndarray
    X_test: np.ndarray
    y_test: np.ndarray
    names: list[str]
    truth: Example | None


class Fit(NamedTuple):
    """A fitted model, with the test inputs as it takes them."""

    method: str
    model: MultiFidelityGP
    X_test: np.ndarray
    seconds: float
    warned: list[str]

    @property
    def dim(self) -> int:
        return self.model.dim_[0]


def load_data(experiment: Experiment, quick: bool) -> Data:
    """The experiment's runs; with `quick`, a few of them."""
    if experiment.data in TABLES:
        train, test = TABLES[experiment.data]()
        inputs, outputs = train.columns[:-3], list(train.columns[-2:])
        if quick:
            train, test, inputs = train[::10], test[:QUICK_TEST], inputs[-QUICK_INPUTS:]
        levels = (train["fidelity"] == test["fidelity"].iloc[0]).astype(int)
        columns = train[inputs], train[outputs], levels, test[inputs], test[outputs]
        return Data(*(each.to_numpy() for each in columns), outputs, None)
    example = EXAMPLES[experiment.data](experiment.seed, *([QUICK_SIZES] if quick else []))
    test = slice(QUICK_TEST if quick else None)
    return Data(
        example.X,
        example.y[:, None],
        example.fidelity,
        example.X_test[test],
        example.y_test[test, None],
        ["y"],
        example,
    )


def fit_all(
    experiment: Experiment, data: Data, folder: Path, quick: bool, refit: bool, jobs: int
) -> tuple[list[Fit], list[Fit]]:
    """Each method at each dimension, and the baselines."""

    def fit(method: str, data: Data, settings: dict[str, Any]) -> Fit:
        settings = {"seed": experiment.seed} | experiment.model | settings | (QUICK_SETTINGS if quick else {})
        path = folder / f"{experiment.data}-{joblib.hash((settings, data[:3]))}.safetensors"
        notes = path.with_suffix(".json")
        if refit or not notes.exists():
            print(f"Fitting {experiment.data}: {method}, d = {settings.get('dim', 'all')}", file=sys.stderr, flush=True)
            model = MultiFidelityGP.from_settings(ModelSettings.check(settings | {"n_jobs": jobs}))
            with warnings.catch_warnings(record=True) as caught:
                warnings.simplefilter("always", MfgpWarning)
                start = time.perf_counter()
                model.fit(data.X, data.y, data.fidelity)
                seconds = time.perf_counter() - start
            model.save(path)
            warned = sorted({each.category.__name__ for each in caught if issubclass(each.category, MfgpWarning)})
            notes.write_text(json.dumps({"seconds": seconds, "warned": warned}))
        return Fit(method, MultiFidelityGP.load(path), data.X_test, **json.loads(notes.read_text()))

    methods = experiment.methods.items()
    fits = [fit(name, data, settings | {"dim": dim}) for dim in experiment.dims for name, settings in methods]
    if not experiment.baselines:
        return fits, []
    plain = {"method": "paper", "embedding": False}
    baselines = [fit("no projection", data, plain)]
    if data.truth is not None:
        top, subspace = data.fidelity == data.fidelity.max(), data.truth.subspace
        alone = data._replace(
            X=data.X[top] @ subspace, y=data.y[top], fidelity=data.fidelity[top], X_test=data.X_test @ subspace
        )
        baselines.append(fit("one level, true W", alone, plain))
    return fits, baselines
