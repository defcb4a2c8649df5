"""What a beam model's run at a new design does to the error in a bracket's stress, and how its cost grows.

    python experiments/cheap_run.py BRACKET.py [--seeds 3] [--designs 300] [--cheap beam lumped]

BRACKET.py is as for `rig_tests.py`. Each fit has 60 runs of each cheap model, and fine runs at 12 of their designs.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from printing import print_table

from mfgp_embed import MultiFidelityGP
from mfgp_embed.surrogate.conditioning import cheap_run_gain

CHEAP_RUNS, FINE_RUNS, TIMED = 60, 12, (1000, 4000)


def scores(model: MultiFidelityGP, test: pd.DataFrame, when: str) -> dict[str, float]:
    """The RMSE over the test values' standard deviation, and the coverage of the 95% intervals."""
    found, true = model.predict_interval(test), test["stress"]
    error = np.sqrt(np.mean((found.mean - true) ** 2)) / true.std()
    return {f"error {when}": error, f"coverage {when}": true.between(found.lower, found.upper).mean()}


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bracket", type=Path)
    parser.add_argument("--seeds", type=int, default=3)
    parser.add_argument("--designs", type=int, default=300)
    parser.add_argument("--cheap", nargs="+", default=["beam"], help="the cheap levels in order, beam among them")
    given = parser.parse_args()
    bracket, rows = runpy.run_path(str(given.bracket)), []
    run, box, inputs = bracket["run"], bracket["box"], list(bracket["BOUNDS"])
    test, beam = run(box(given.designs, 99), "fine"), given.cheap.index("beam")
    for seed in range(given.seeds):
        designs = box(CHEAP_RUNS, seed)
        levels = [*(run(designs, name) for name in given.cheap), run(designs[:FINE_RUNS], "fine")]
        runs = pd.concat([own.assign(fidelity=level) for level, own in enumerate(levels)], ignore_index=True)
        model = MultiFidelityGP(n_jobs=1).fit(runs[inputs], runs["stress"], runs["fidelity"])
        informed = model.condition(test, run(test, "beam")["stress"], beam)
        rows.append({"seed": str(seed)} | scores(model, test, "before") | scores(informed, test, "after"))
        rows[-1]["expected after"] = rows[-1]["error before"] * cheap_run_gain(model.fit_, "stress", beam)
    print_table(pd.DataFrame(rows))
    for count in TIMED:
        cheap, start = run(box(count, 98), "beam"), time.process_time()
        model.condition(cheap, cheap["stress"], beam).predict_interval(cheap)
        print(f"{count:,} new designs with their cheap runs took {time.process_time() - start:.1f} s.")


if __name__ == "__main__":
    main()
