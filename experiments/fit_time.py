"""The wall time of the process `mfgp-embed fit` over that of a process that fits BoTorch to the same outputs.

    python experiments/fit_time.py FOLDER [CASE ...] [--rounds 1] [--out results/fit_time.csv] [--redo]

The folder is as `cases.py` describes it. Both processes start Python, import their libraries, read the case and fit
each of its outputs at default settings. BoTorch's model is `MultiTaskGP`, or `SingleTaskGP` on one level. The two take
turns, so that a busy machine slows them alike. Each row is saved as it comes, and saved rows are not run again.
"""

import argparse
import shlex
import subprocess
import sys
import time
from itertools import product
from pathlib import Path
from tempfile import TemporaryDirectory

from cases import LEVEL, Case, read_cases
from peers import fit_botorch, standardize
from printing import print_table
from saved_rows import SavedRows


def wall_time(*arguments: object) -> float:
    """Seconds for one Python process."""
    start = time.perf_counter()
    done = subprocess.run([sys.executable, *map(str, arguments)], capture_output=True, text=True)
    if done.returncode:
        raise SystemExit(f"{done.stderr}\n{shlex.join(done.args)} exited with {done.returncode}.")
    return time.perf_counter() - start


def time_ours(case: Case, flags: str) -> float:
    """The whole command, with its saved model and its report."""
    outputs = [name for columns in case.outputs.values() for name in columns]
    ignored = [name for name in case.train if name not in {*case.inputs, *outputs, LEVEL}]
    columns = [*(f"--output={name}" for name in outputs), *(f"--ignore={name}" for name in ignored)]
    with TemporaryDirectory() as out:
        return wall_time(
            "-m", "mfgp_embed", "fit", case.folder / "train.csv", *columns, "--out", out, *shlex.split(flags)
        )


def time_botorch(case: Case) -> float:
    """This script again, as a process that only fits BoTorch."""
    outputs = [f"--output={name}" for name in case.outputs]
    return wall_time(__file__, case.folder.parent, case.folder.name, "--only-botorch", *outputs)


def fit_each_output(case: Case) -> None:
    """The work of BoTorch's process."""
    for output in case.outputs:
        problem = case.arrays(output)[0]
        for values in problem.y.T:
            fit_botorch(standardize(problem._replace(y=values))[0])


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--rounds", type=int, default=1, help="the table has each case's median")
    parser.add_argument("--flags", default="", help="more flags for our fit, as in --flags='--dim 2'")
    parser.add_argument("--output", action="append", default=[], metavar="NAME", help="where peers.json names none")
    parser.add_argument("--out", type=Path, default=Path("results/fit_time.csv"))
    parser.add_argument("--redo", action="store_true", help="replace the saved rows of these cases")
    parser.add_argument("--only-botorch", action="store_true", help=argparse.SUPPRESS)
    given = parser.parse_args()
    if given.rounds < 1:
        parser.error("--rounds must be at least 1")
    cases = read_cases(given.folder, given.cases, given.output)
    if given.only_botorch:
        return fit_each_output(*cases)
    rows, rounds = SavedRows(given.out, ["case", "round", "flags"], ["ours", "BoTorch"]), range(1, given.rounds + 1)
    keys = {(case.folder.name, str(number), given.flags): case for number, case in product(rounds, cases)}
    for key, case in keys.items():
        if given.redo or key not in rows:
            rows.add(key, {"ours": time_ours(case, given.flags), "BoTorch": time_botorch(case)})
    table = rows.table().set_index(rows.keys).loc[list(keys)].groupby("case", sort=False).median()
    table.loc["all"] = table.sum()
    print()
    print_table(table.assign(ratio=table["ours"] / table["BoTorch"]).reset_index())


if __name__ == "__main__":
    main()
