"""Fit fresh draws of the paper's two examples with default settings, and compare each fit with the truth.

python experiments/paper_draws.py [example1] [example2] [--draws 10] [--first-seed 0]
"""

import argparse
import time
from collections.abc import Sequence
from typing import NamedTuple

import numpy as np
from paper_fits import EXAMPLES, QUICK_SETTINGS, QUICK_SIZES
from paper_tables import accuracy, largest_angle
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import Example


class Outcome(NamedTuple):
    """One fit against the truth."""

    dim: int
    right_dim: bool
    angle: float
    rho_covered: list[bool]
    error: float
    coverage: float


def judge(model: MultiFidelityGP, example: Example) -> Outcome:
    """The angle is that of the model's leading directions, and is 90 degrees if it has too few."""
    dim = example.subspace.shape[1]
    angle = largest_angle(model.subspace_[:, :dim], example.subspace) if model.dim_ >= dim else 90.0
    lower, upper = np.transpose(model.summary()["outputs"]["y"]["rho_interval"])
    _, error, coverage = accuracy(model, example.X_test, example.y_test)
    covered = ((lower <= example.rho) & (example.rho <= upper)).tolist()
    return Outcome(model.dim_, model.dim_ == dim, angle, covered, float(error), float(coverage))


def summarize(outcomes: list[Outcome]) -> dict[str, str]:
    """One column of the table."""
    count, (_, right_dim, angles, covered, errors, coverages) = len(outcomes), zip(*outcomes, strict=True)
    most = -(-9 * count // 10)
    return {
        "true d chosen": f"{sum(right_dim)} of {count}",
        f"largest angle to the true subspace, in {most} of {count}": f"{sorted(angles)[most - 1]:.2f} degrees",
        "each true rho inside its 95% interval": f"{' and '.join(map(str, np.sum(covered, 0)))} of {count}",
        "median error on noise-free test points": f"{np.median(errors):.2f}",
        "mean coverage of the 95% interval": f"{np.mean(coverages):.2f}",
    }


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("examples", nargs="*", default=list(EXAMPLES), help=f"any of {', '.join(EXAMPLES)}")
    parser.add_argument("--draws", type=int, default=10, help="fresh draws of each example")
    parser.add_argument("--first-seed", type=int, default=0, help="of the data; the fit's seed stays the default")
    parser.add_argument("--quick", action="store_true", help="few runs and few sweeps; the results mean nothing")
    parser.add_argument("--jobs", type=int, default=-1, help="worker processes (default: one per core)")
    options = parser.parse_args(arguments)
    if options.draws < 1 or not set(options.examples) <= set(EXAMPLES):
        parser.error(f"--draws must be positive, and the examples among {', '.join(EXAMPLES)}")

    columns = {}
    for name in options.examples:
        outcomes = []
        for seed in range(options.first_seed, options.first_seed + options.draws):
            example = EXAMPLES[name](seed, QUICK_SIZES) if options.quick else EXAMPLES[name](seed)
            model = MultiFidelityGP(n_jobs=options.jobs, **(QUICK_SETTINGS | {"max_dim": 2} if options.quick else {}))
            start = time.perf_counter()
            model.fit(example.X, example.y, example.fidelity)
            seconds, outcome = time.perf_counter() - start, judge(model, example)
            outcomes.append(outcome)
            print(
                f"{name} seed {seed}: d {outcome.dim}, angle {outcome.angle:.2f}, rho {model.rho_.round(3)} covered "
                f"{outcome.rho_covered}, error {outcome.error:.2f}, coverage {outcome.coverage:.2f}, {seconds:.0f} s",
                flush=True,
            )
        columns[name] = summarize(outcomes)
    rows = [[key, *(column[key] for column in columns.values())] for key in columns[options.examples[0]]]
    print(f"\n{markdown(['', *columns], rows)}")


if __name__ == "__main__":
    main()
