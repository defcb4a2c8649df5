"""Show that outputs with a common subspace find it from fewer runs when they share one projection.

    python experiments/shared_projection.py [--runs 20 30 45 70] [--seeds 5]

Three outputs of eight inputs depend on one plane, each through its own link function and with its own noise. The
table gives the largest angle to that plane, in degrees: the median over the seeds and the outputs.
"""

import argparse
import warnings
from collections.abc import Sequence

import numpy as np
from paper_fits import QUICK_SETTINGS
from paper_tables import largest_angle
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ConvergenceWarning

INPUTS, NOISE = 8, 0.1
# Short chains, since an angle needs far fewer draws than an interval does.
SETTINGS = {"chains": 1, "warmup": 50, "draws": 30}


def draw(seed: int, runs: int) -> tuple[np.ndarray, np.ndarray, np.ndarray]:
    """Inputs, three outputs, and the plane that they depend on."""
    rng = np.random.default_rng(seed)
    plane = np.linalg.qr(rng.standard_normal((INPUTS, 2)))[0]
    X = rng.standard_normal((runs, INPUTS))
    a, b = (X @ plane).T
    y = np.column_stack([np.sin(a) + b**2 / 2, np.tanh(b) + a * b / 2, np.cos(a - b) + (a + b) / 2])
    return X, rng.normal(y, NOISE), plane


def angles(seed: int, runs: int, **settings: object) -> list[float]:
    """Each output's largest angle to the true plane."""
    X, y, plane = draw(seed, runs)
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        model = MultiFidelityGP(dim=2, progress=False, **settings).fit(X, y)
    return [largest_angle(subspace, plane) for subspace in model.subspace_]


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--runs", type=int, nargs="+", default=[20, 30, 45, 70], help="table sizes to try")
    parser.add_argument("--seeds", type=int, default=5, help="fresh tables of each size")
    parser.add_argument("--quick", action="store_true", help="few sweeps; the results mean nothing")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one per core)")
    options = parser.parse_args(arguments)
    settings = (QUICK_SETTINGS if options.quick else SETTINGS) | {"n_jobs": options.jobs}

    rows = []
    for runs in options.runs:
        apart, shared = (
            np.median([angles(seed, runs, shared_projection=share, **settings) for seed in range(options.seeds)], 1)
            for share in (False, True)
        )
        print(f"{runs} runs, by seed: apart {apart.round(1)}, shared {shared.round(1)}", flush=True)
        wins = f"{np.sum(shared < apart)} of {options.seeds}"
        rows.append([runs, f"{np.median(apart):.1f}", f"{np.median(shared):.1f}", wins])
    print(f"\n{markdown(['runs', 'angle, apart', 'angle, shared', 'sharing is nearer'], rows)}")


if __name__ == "__main__":
    main()
