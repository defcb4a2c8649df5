"""What a useless cheap level costs: fits with one that is pure noise, or misleading, against the expensive runs alone.

The top level has 60 runs of a function of two directions among ten inputs. The misleading level is a smooth function
of two other directions. Both cheap levels have 150 runs, which include the expensive runs' inputs.

    python experiments/cheap_levels.py [--seeds 5] [--jobs 2]
"""

import argparse
import warnings

import numpy as np
import pandas as pd
from joblib import Parallel, delayed
from printing import print_table
from scoring import error

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import MfgpWarning

CHEAP, EXPENSIVE, INPUTS = 150, 60, 10


def link(z: np.ndarray) -> np.ndarray:
    return np.sin(1.5 * z[:, 0]) + z[:, 0] / 2 + 0.4 * z[:, 1] ** 2


def errors(seed: int) -> dict[str, float]:
    """The three fits' errors on one draw of the data."""
    warnings.simplefilter("ignore", MfgpWarning)
    rng = np.random.default_rng(seed)
    true, false = np.split(np.linalg.qr(rng.normal(size=(INPUTS, 4)))[0], 2, axis=1)
    X, test = rng.uniform(-1.7, 1.7, (CHEAP, INPUTS)), rng.uniform(-1.7, 1.7, (1000, INPUTS))
    y = link(X[:EXPENSIVE] @ true) + 0.05 * rng.normal(size=EXPENSIVE)
    tables = {"alone": (X[:EXPENSIVE], y)}
    for name, cheap in {"noise": rng.normal(size=CHEAP), "misleading": link(X @ false)}.items():
        tables[name] = np.vstack([X, X[:EXPENSIVE]]), np.r_[cheap, y], np.repeat([0, 1], [CHEAP, EXPENSIVE])
    model = MultiFidelityGP(n_jobs=1)
    found = {
        name: error(model.fit(*table).predict(test), pd.Series(link(test @ true))) for name, table in tables.items()
    }
    print(seed, found, flush=True)
    return found


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, default=5)
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    table = pd.DataFrame(Parallel(given.jobs)(delayed(errors)(seed) for seed in range(given.seeds)))
    print_table(table.rename_axis("seed").reset_index())
    print("\nGeometric mean over the expensive runs alone:")
    print(np.exp(np.log(table.div(table["alone"], axis=0)).mean()).round(2).to_string())


if __name__ == "__main__":
    main()
