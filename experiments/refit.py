"""A warm refit with four more expensive runs, beside a first fit of the same table, on the shipped wing.

python experiments/refit.py [--jobs 1]
"""

import argparse
import time

from printing import markdown
from scoring import error

from mfgp_embed import MultiFidelityGP
from mfgp_embed.datasets import wing_stand_in

OUTPUT, ADDED = "lift_to_drag", 4


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--jobs", type=int, default=-1)
    given, (train, test), rows = parser.parse_args(), wing_stand_in(), []
    inputs = [name for name in train if name not in {OUTPUT, "pitching_moment", "fidelity"}]

    def fit(runs: slice, earlier: MultiFidelityGP | None = None) -> MultiFidelityGP:
        own, start = train[runs], time.perf_counter()
        model = MultiFidelityGP(n_jobs=given.jobs).fit(own[inputs], own[OUTPUT], own["fidelity"], start_from=earlier)
        seconds = time.perf_counter() - start
        rows.append([len(own), earlier is not None, seconds, error(model.predict(test[inputs]), test[OUTPUT])])
        return model

    fit(slice(None), fit(slice(-ADDED)))
    fit(slice(None))  # the first fit of all paid for imports and workers, so this one is the reference
    print(markdown(["runs", "warm", "seconds", "error", "time ratio"], [[*row, row[2] / rows[-1][2]] for row in rows]))


if __name__ == "__main__":
    main()
