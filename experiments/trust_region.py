"""A study with its adaptive trust region, beside one whose reach stays as it began.

    python experiments/trust_region.py [PROBLEM ...] [--seeds 0 1] [--out results/trust_region]

The problems are those of `tuning_problems.py`. Each study has a budget of 400 and quick fits, and is scored at half of
that budget by its best feasible top-level run. The same command goes on from what has been saved.
"""

import argparse
import warnings
from contextlib import nullcontext
from itertools import product
from pathlib import Path
from unittest.mock import patch

import pandas as pd
from next_runs import run_study
from printing import print_table
from tuning_problems import TUNING

BUDGET, UNTIL = 400, 200


def score(name: str, seed: int, adaptive: bool, out: Path) -> float:
    """The best value that one study has found."""
    problem, folder = TUNING[name](), out / name / ("adaptive" if adaptive else "fixed") / str(seed)
    fixed = patch("mfgp_embed.study.planner.next_reach", lambda problem, reach, old, new: reach)
    with nullcontext() if adaptive else fixed, warnings.catch_warnings(action="ignore"):
        run_study(problem, BUDGET, seed, folder, "quick", UNTIL)
    return problem.progress(pd.read_csv(folder / "runs.csv"), BUDGET)[UNTIL]


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", help=f"among {', '.join(TUNING)}; by default all")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1], help="(%(default)s)")
    parser.add_argument("--out", type=Path, default=Path("results/trust_region"), help="(%(default)s)")
    given = parser.parse_args()
    if unknown := set(given.problems) - set(TUNING):
        parser.error(f"unknown problem {min(unknown)!r}")
    rows = []
    for name, seed in product(given.problems or TUNING, given.seeds):
        values = {kind: score(name, seed, kind == "adaptive", given.out) for kind in ("fixed", "adaptive")}
        rows.append({"problem": name, "seed": seed} | values)
    print_table(pd.DataFrame(rows))


if __name__ == "__main__":
    main()
