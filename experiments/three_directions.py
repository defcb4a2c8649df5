"""Whether dim="auto" finds three directions among 30 inputs, on fresh draws of a table that is not the paper's.

There are 300 cheap and 40 expensive runs at uniform inputs, which are not nested, with noise of 0.05.

    python experiments/three_directions.py [--draws 10] [--first-seed 0] [--jobs 2]
"""

import argparse

import numpy as np
from numpy.typing import ArrayLike
from paper_draws import judge, summarize
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import Example

INPUTS, COUNTS, RHO = 30, (300, 40), 1.3


def example(seed: int) -> Example:
    """The subspace is drawn afresh too, and every input loads on it."""
    rng, levels = np.random.default_rng(seed), np.repeat([0, 1], COUNTS)
    subspace = np.linalg.qr(rng.normal(size=(INPUTS, 3)))[0]

    def function(X: ArrayLike, level: int = -1) -> np.ndarray:
        a, b, c = (np.asarray(X) @ subspace).T
        cheap = a + 0.3 * np.sin(2 * a) + 0.5 * b**2 + np.cos(1.5 * c)
        return cheap if level == 0 else RHO * cheap + 0.3 * b

    X, test = (rng.uniform(-1.7, 1.7, (count, INPUTS)) for count in (len(levels), 500))
    y = np.where(levels, function(X), function(X, 0)) + 0.05 * rng.normal(size=len(X))
    return Example(X, y, levels, test, function(test), subspace, np.array([RHO]), function)


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--draws", type=int, default=10)
    parser.add_argument("--first-seed", type=int, default=0)
    parser.add_argument("--jobs", type=int, default=-1)
    given, outcomes = parser.parse_args(), []
    for seed in range(given.first_seed, given.first_seed + given.draws):
        table = example(seed)
        outcomes.append(judge(MultiFidelityGP(n_jobs=given.jobs).fit(table.X, table.y, table.fidelity), table))
        print(seed, outcomes[-1], flush=True)
    print(markdown(["", "three directions"], [list(row) for row in summarize(outcomes).items()]))


if __name__ == "__main__":
    main()
