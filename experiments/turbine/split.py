"""Split the runs of campaign.yaml into the two tables that the package ships.

    python experiments/turbine/split.py results/turbine_campaign/runs.csv mfgp_embed/datasets

As in the paper, the training table has every coarse run and 75 fine ones. The later fine runs are the test table.
"""

import argparse
from pathlib import Path

import pandas as pd

FINE_TRAINING_RUNS = 75


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("runs", type=Path)
    parser.add_argument("folder", type=Path)
    given = parser.parse_args()
    runs = pd.read_csv(given.runs)
    held_out = runs.index[runs["fidelity"] == "fine"][FINE_TRAINING_RUNS:]
    for name, table in ("train", runs.drop(held_out)), ("test", runs.loc[held_out]):
        # The solver works in single precision.
        table.to_csv(given.folder / f"turbine_{name}.csv", index=False, float_format="%.7g", lineterminator="\n")


if __name__ == "__main__":
    main()
