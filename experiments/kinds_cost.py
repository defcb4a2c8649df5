"""What gradients, a curve and a field cost at default settings, beside the same table with one scalar output.

    python experiments/kinds_cost.py [--only gradients curve field] [--out results/kinds_cost.csv]

The gradients' table has 100 runs of 85 inputs. The curve has 100 points and the field 10,000, both with 250 cheap and
50 expensive runs of 10 inputs. Each fit has a process of its own. The time is the processor's, for fitting,
and the memory is the process's peak, with a prediction at 200 points. Rows are saved as they come.
"""

import argparse
import resource
import time
import warnings
from concurrent.futures import ProcessPoolExecutor
from multiprocessing import get_context
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
from printing import print_table
from saved_rows import SavedRows
from scoring import error

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import MfgpWarning

GRADIENT_RUNS, CURVE_RUNS, TEST_RUNS = 100, (250, 50), 200
POINTS = {"curve": 100, "field": 10_000}

Table = tuple[dict[str, Any], np.ndarray, np.ndarray]
"""The arguments of `fit`, and the test inputs and values."""


def gradient_table(used: bool) -> Table:
    """Two directions, and a weak quadratic in all the others. Each gradient is 10% wrong."""
    rng = np.random.default_rng(0)
    axes, curvatures = np.linalg.qr(rng.normal(size=(85, 85)))[0], 0.3 / np.arange(1, 86)
    x = rng.uniform(-1.7, 1.7, (GRADIENT_RUNS + TEST_RUNS, 85))
    z = x @ axes
    y, slopes = np.sin(1.5 * z[:, 0]) + z[:, 0] * z[:, 1] / 2 + z**2 @ curvatures, 2 * z * curvatures
    slopes[:, :2] += np.column_stack([1.5 * np.cos(1.5 * z[:, 0]) + z[:, 1] / 2, z[:, 0] / 2])
    gradients = slopes @ axes.T * (1 + 0.1 * rng.normal(size=x.shape))
    train, test = slice(GRADIENT_RUNS), slice(GRADIENT_RUNS, None)
    return {"X": x[train], "y": y[train], "gradients": gradients[train] if used else None}, x[test], y[test]


def curve_table(points: int, whole: bool) -> Table:
    """A bump that moves, on a slope. The scalar is its value at the middle."""
    rng, grid, runs = np.random.default_rng(0), np.linspace(0, 1, points), sum(CURVE_RUNS)
    levels = np.repeat([0, 1, 1], [*CURVE_RUNS, TEST_RUNS])
    x = rng.uniform(-1.7, 1.7, (len(levels), 10))
    place, height, slope = (x @ np.linalg.qr(rng.normal(size=(10, 3)))[0]).T[..., None]
    bump = np.exp(0.3 * height - ((grid - 0.5 - 0.1 * place) / 0.15) ** 2)
    y = bump + 0.2 * slope * grid + levels[:, None] * (0.2 * bump + 0.05 * height * grid**2)
    y = pd.DataFrame(y).add_prefix("u@") if whole else pd.Series(y[:, points // 2])
    arguments = {"X": x[:runs], "y": y[:runs], "fidelity": levels[:runs], "curves": ["u@*"] * whole}
    return arguments, x[runs:], y[runs:].to_numpy()


def measure(kind: str, used: bool) -> dict[str, float]:
    """Fit the table of this kind, with the kind or as a plain scalar."""
    warnings.simplefilter("ignore", MfgpWarning)
    arguments, new, truth = gradient_table(used) if kind == "gradients" else curve_table(POINTS[kind], used)
    start = time.process_time()
    model = MultiFidelityGP(n_jobs=1, progress=False).fit(**arguments)
    seconds = time.process_time() - start
    mean, _, lower, upper = model.predict_interval(new, noise=True)
    found = {"error": error(mean, truth), "coverage": float(np.mean((lower <= truth) & (truth <= upper)))}
    return found | {"seconds": seconds, "GB": resource.getrusage(resource.RUSAGE_SELF).ru_maxrss / 1e6}


def in_own_process(kind: str, used: bool) -> dict[str, float]:
    """So that the peak memory is this fit's."""
    with ProcessPoolExecutor(1, get_context("spawn")) as pool:
        return pool.submit(measure, kind, used).result()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--only", nargs="+", choices=["gradients", *POINTS], default=["gradients", *POINTS])
    parser.add_argument("--out", type=Path, default=Path("results/kinds_cost.csv"))
    given = parser.parse_args()
    rows = SavedRows(given.out, ["table", "fit"], ["error", "coverage", "seconds", "GB"])
    for kind in given.only:
        table = "gradients" if kind == "gradients" else "curve"  # the field's scalar is the curve's
        for fit, own in (("scalar", table), (kind, kind)):
            if (table, fit) not in rows:
                rows.add((table, fit), in_own_process(own, fit != "scalar"))
    found = rows.table()
    scalars = found[found["fit"] == "scalar"].set_index("table")["seconds"]
    print_table(found.assign(**{"time ratio": found["seconds"] / found["table"].map(scalars)}))


if __name__ == "__main__":
    main()
