"""Write cases for `compare_peers.py` in which the expensive output is the square of the cheap one.

    python experiments/nonlinear_link.py FOLDER [--seeds 3] [--cheap 100] [--expensive 20]

The cheap output changes sign, so the levels are nearly uncorrelated and a linear link gains little from it. It is a
function of three of four inputs. The designs are not nested, and the noise has a standard deviation of 0.01.
"""

import argparse
from pathlib import Path

import numpy as np
import pandas as pd
from scipy.stats import qmc

INPUTS, NOISE, TEST_RUNS = ["x1", "x2", "x3", "x4"], 0.01, 300


def runs(count: int, level: int, rng: np.random.Generator) -> pd.DataFrame:
    """A Latin hypercube in the unit cube, at one level."""
    x = qmc.LatinHypercube(len(INPUTS), rng=rng).random(count)
    cheap = np.sin(2 * np.pi * (x[:, 0] + x[:, 1] / 2)) + (x[:, 2] - 0.5)
    return pd.DataFrame(x, columns=INPUTS).assign(fidelity=level, y=rng.normal(cheap**2 if level else cheap, NOISE))


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--cheap", type=int, default=100)
    parser.add_argument("--expensive", type=int, default=20)
    given = parser.parse_args()
    for seed in range(given.seeds):
        rng, case = np.random.default_rng(seed), given.folder / f"square_{seed}"
        case.mkdir(parents=True, exist_ok=True)
        pd.concat([runs(given.cheap, 0, rng), runs(given.expensive, 1, rng)]).to_csv(case / "train.csv", index=False)
        runs(TEST_RUNS, 1, rng).drop(columns="fidelity").to_csv(case / "test.csv", index=False)
        print(f"Wrote {case}")


if __name__ == "__main__":
    main()
