"""Write the turbine's table as two cases for `compare_peers.py`.

    python experiments/paper_cases.py results/turbine_cases
    python experiments/compare_peers.py results/turbine_cases --out results/turbine_peers.csv

`turbine` has the paper's split, in which each test design has a coarse run. `turbine_unseen` leaves those runs out.
"""

import argparse
from collections.abc import Sequence
from pathlib import Path

from mfgp_embed.datasets import turbine


def main(arguments: Sequence[str] | None = None) -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    folder = parser.parse_args(arguments).folder
    train, test = turbine()
    inputs = list(train.columns[: train.columns.get_loc("fidelity")])
    tested = train.set_index(inputs).index.isin(test.set_index(inputs).index)
    for name, runs in ("turbine", train), ("turbine_unseen", train[~tested]):
        (folder / name).mkdir(parents=True, exist_ok=True)
        runs.to_csv(folder / name / "train.csv", index=False)
        test.to_csv(folder / name / "test.csv", index=False)


if __name__ == "__main__":
    main()
