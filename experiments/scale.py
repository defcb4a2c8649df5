"""How the default fit's time, memory and error grow with ten times the cheap runs, or ten times the inputs.

    python experiments/wing_stand_in.py --out results/wing1600 --extra-cheap 1440
    python experiments/scale.py results/wing1600/train.csv [--only example2 wing] [--jobs 1]

The wing's 850 inputs are its own 85 and 765 that do nothing. Memory is the peak over this process and its workers.
"""

import argparse
import threading
import time
import warnings
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import psutil
from printing import print_table
from scoring import error

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import example2, wing_stand_in
from mfgp_embed.errors import MfgpWarning

Table = tuple[Any, Any, Any, Any, Any]
"""X, y and fidelity, then the test inputs and values."""


def example_tables() -> dict[str, Table]:
    """One draw of example 2, and the same without nine tenths of its cheapest runs."""
    large = example2(0, (2000, 100, 25))
    few = (large.fidelity > 0) | (np.arange(len(large.y)) < 200)
    return {
        name: (large.X[rows], large.y[rows], large.fidelity[rows], large.X_test, pd.Series(large.y_test))
        for name, rows in {"example 2": few, "example 2, 10 x cheap runs": slice(None)}.items()
    }


def wing_tables(larger: Path) -> dict[str, Table]:
    """The stand-in's lift-to-drag ratio: as shipped, with more cheap runs, and with more inputs."""
    (train, test), rng = wing_stand_in(), np.random.default_rng(0)

    def table(runs: pd.DataFrame, idle: int = 0) -> Table:
        inputs = (each.drop(columns=["fidelity", "lift_to_drag", "pitching_moment"]) for each in (runs, test))
        X, X_test = (np.hstack([each, rng.random((len(each), idle))]) for each in inputs)
        return X, runs["lift_to_drag"], runs["fidelity"], X_test, test["lift_to_drag"]

    more_runs, more_inputs = table(pd.read_csv(larger)), table(train, 765)
    return {"wing": table(train), "wing, 10 x cheap runs": more_runs, "wing, 10 x inputs": more_inputs}


def measure(name: str, table: Table, jobs: int) -> dict[str, Any]:
    """Fit, while a thread watches the memory."""
    done, sizes = threading.Event(), [0]

    def watch() -> None:
        while not done.wait(0.2):
            sizes.append(sum(each.memory_info().rss for each in [psutil.Process(), *psutil.Process().children()]))

    threading.Thread(target=watch, daemon=True).start()
    start = time.perf_counter()
    model = MultiFidelityGP(n_jobs=jobs).fit(*table[:3])
    seconds = time.perf_counter() - start
    done.set()
    mean, _, lower, upper = model.predict_interval(table[3], noise=name.startswith("wing"))
    [summary] = model.summary()["outputs"].values()
    row = {"table": name, "rows": len(table[1]), "d": model.dim_, "error": error(mean, table[4])}
    row |= {"coverage": float(table[4].between(lower, upper).mean()), "median_ess": summary["median_ess"]}
    row |= {"seconds": seconds, "GB": max(sizes) / 1e9}
    print(row, flush=True)
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("larger_wing", type=Path)
    parser.add_argument("--only", nargs="+", choices=["example2", "wing"], default=["example2", "wing"])
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", MfgpWarning)
    for group in given.only:
        tables = example_tables() if group == "example2" else wing_tables(given.larger_wing)
        found = pd.DataFrame(measure(name, table, given.jobs) for name, table in tables.items())
        print_table(found.assign(**{"time ratio": found["seconds"] / found["seconds"][0]}))


if __name__ == "__main__":
    main()
