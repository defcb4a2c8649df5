"""`dim="auto"` against each fixed dimension, on a folder of reference cases as `reference_cases.py` reads it.

    python experiments/dimension_choice.py FOLDER [CASE ...] [--jobs 1]

The fit at the chosen dimension has default settings, so that its time can be compared. To bound the cost, the other
dimensions stop at 100 draws a chain.
"""

import argparse
import warnings
from pathlib import Path
from typing import Any

import pandas as pd
from printing import print_table
from reference_cases import measure, outputs

from mfgp_embed.errors import MfgpWarning

DIMENSIONS, SHORT_DRAWS = (1, 2, 3, 4), 100


def compare(folder: Path, output: str, peers: dict[str, Any], jobs: int) -> dict[str, Any]:
    """One row of the table."""
    auto = measure(folder, output, peers, {"n_jobs": jobs}, botorch=False)
    fixed = {}
    for dim in DIMENSIONS:
        settings = {"n_jobs": jobs, "dim": dim, "draws": "auto" if dim == auto["d"] else SHORT_DRAWS}
        fixed[dim] = measure(folder, output, peers, settings, botorch=False)
    errors = {f"d = {dim}": row["error"] for dim, row in fixed.items()}
    return {
        "case": folder.name,
        "output": output,
        **errors,
        "chosen": auto["d"],
        "auto": auto["error"],
        "error over best": auto["error"] / min(errors.values()),
        "time over fixed": auto["seconds"] / fixed[auto["d"]]["seconds"],
    }


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all but the paper's examples")
    parser.add_argument("--jobs", type=int, default=-1)
    given = parser.parse_args()
    warnings.simplefilter("ignore", MfgpWarning)
    table = pd.DataFrame(compare(*each, given.jobs) for each in outputs(given.folder, given.cases))
    print_table(table)
    print(f"\nMeans:\n{table.filter(like=' over ').mean().round(3).to_string()}")


if __name__ == "__main__":
    main()
