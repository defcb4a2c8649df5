"""What half-converged runs cost: fits to a clean table, and with 5% of its runs off by five standard deviations.

The table has 150 cheap and 40 expensive runs of a function of two directions among ten inputs, with 2% noise.

    python experiments/outliers.py [--seeds 5] [--jobs 2] [--gaussian]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from printing import print_table

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import MfgpWarning

COUNTS, INPUTS, SHARE, SIZE = (150, 40), 10, 0.05, 5.0


def measure(seed: int, gaussian: bool) -> dict[str, float]:
    """The errors on one draw of the data, and how many rows were named rightly and wrongly."""
    warnings.simplefilter("ignore", MfgpWarning)
    rng, levels = np.random.default_rng(seed), np.repeat([0, 1], COUNTS)
    directions = np.linalg.qr(rng.normal(size=(INPUTS, 2)))[0]

    def function(x: np.ndarray, level: np.ndarray | int) -> np.ndarray:
        a, b = (x @ directions).T
        return np.sin(1.5 * a) + a / 2 + 0.4 * b**2 + level * (0.3 * a + 0.2 * np.sin(b))

    X, test = (rng.uniform(-1.7, 1.7, (count, INPUTS)) for count in (len(levels), 1000))
    clean, truth = function(X, levels) + 0.02 * rng.normal(size=len(X)), function(test, 1)
    rows, spoilt = rng.choice(len(X), round(SHARE * len(X)), replace=False), clean.copy()
    spoilt[rows] += SIZE * clean.std() * rng.choice([-1, 1], len(rows))
    fits = {"clean": (clean, "auto"), "outliers": (spoilt, "auto")}
    fits |= {"outliers, Gaussian noise": (spoilt, "gaussian")} if gaussian else {}
    found = {}
    for name, (y, noise_model) in fits.items():
        model = MultiFidelityGP(noise_model=noise_model, n_jobs=1).fit(X, y, levels)
        found[name] = float(np.sqrt(np.mean((model.predict(test) - truth) ** 2)) / truth.std())
        named = set(model.summary()["outputs"]["y"]["suspect_rows"])
        if name == "outliers":
            found |= {"missed": len(set(rows) - named), "named wrongly": len(named - set(rows))}
    print(seed, found, flush=True)
    return found | {"ratio": found["outliers"] / found["clean"]}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    parser.add_argument("--gaussian", action="store_true", help="also fit the outliers with Gaussian noise")
    given = parser.parse_args()
    table = pd.DataFrame(Parallel(given.jobs)(delayed(measure)(seed, given.gaussian) for seed in range(given.seeds)))
    print_table(table.rename_axis("seed").reset_index())


if __name__ == "__main__":
    main()
