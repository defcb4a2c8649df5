"""What a study's loop achieves for its cost, beside BoTorch's single- and multi-fidelity loops.

    python experiments/next_runs.py [PROBLEM ...] [--seeds 0 1 2 3 4] [--until COST] [--out results/next_runs]
    python experiments/next_runs.py --bracket MODULE.py
    python experiments/next_runs.py --round-time

The problems are in `design_problems.py`, and the peers in `botorch_loops.py`. Two levels cost 1 and 10, and the budget
includes the first design. The multi-fidelity peer starts from the study's own first design, and the single-fidelity one
from a Latin hypercube of top-level runs of the same cost, rounded down. Each loop is scored by its feasible top-level
runs: by the best of them, or by the hypervolume of their front.

Every run is saved as it comes, and the same command goes on from there. The table has each loop's median and range over
the seeds that it has finished, and the cost at which the study's median reaches the better peer's final one. --until
interrupts the studies at a cost, which saves most of their time and changes nothing before it.

--peer VALUE gives the better peer's recorded final median, and runs our studies alone. So does --bracket, which has
its own costs and budget.

--round-time times a first fit of the shipped wing, and then a refit with four more runs followed by four suggestions.
"""

import argparse
import time
import warnings
from contextlib import suppress
from functools import partial
from itertools import product
from pathlib import Path

import numpy as np
import pandas as pd
import torch
from botorch_loops import next_runs
from design_problems import COSTS, PROBLEMS, Problem, bracket, moment_band
from printing import print_table
from saved_rows import SavedRows

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.datasets import wing_stand_in
from mfgp_embed.files import write_atomically
from mfgp_embed.study import design, optimize

ROUND_RUNS = 4


class _Interrupted(BaseException):
    """Stops a study as Ctrl-C would."""


def spent(problem: Problem, folder: Path) -> int:
    """The cost of the runs that a loop has saved."""
    path = folder / "runs.csv"
    return int(problem.cost(pd.read_csv(path)).sum()) if path.exists() else 0


def run_study(problem: Problem, budget: int, seed: int, folder: Path, effort: str, until: int) -> None:
    """Our own loop, in one process, until it has spent `until` of its budget."""

    def watch(line: str) -> None:
        if until < budget and spent(problem, folder) >= until:
            raise _Interrupted

    settings = {"n_jobs": 1, "vectorize": True, "progress": False, "effort": effort}
    with suppress(_Interrupted):
        optimize(problem.study(budget, seed) | {"out": str(folder), "model": settings}, problem.run, progress=watch)


def run_peer(problem: Problem, budget: int, seed: int, folder: Path, multi_fidelity: bool) -> None:
    """One of BoTorch's loops, which keeps its runs in the same form as a study."""
    path, study = folder / "runs.csv", problem.study(budget, seed)
    if path.exists():
        runs = pd.read_csv(path, float_precision="round_trip")
    else:
        folder.mkdir(parents=True, exist_ok=True)
        first = design(study)
        if not multi_fidelity:
            count = int(problem.cost(first).sum()) // COSTS[1]
            first = design(study | {"levels": {1: COSTS[1]}}, [count])
        runs = pd.DataFrame([row | problem.run(row) for row in first.to_dict("records")])
    while True:
        write_atomically(path, runs.to_csv(index=False))
        torch.manual_seed(1000 * seed + len(runs))
        if not (rows := next_runs(problem, runs, budget, multi_fidelity)):
            return
        runs = pd.concat([runs, pd.DataFrame([row | problem.run(row) for row in rows])], ignore_index=True)


def summary(curves: dict[str, np.ndarray], budget: int, peer: float | None = None) -> dict[str, object]:
    """A row of the table, from each loop's progress by seed and cost. The study's comes first, and may stop short."""
    (_, ours), *peers = curves.items()
    median, last = np.median(ours, axis=0), ours.shape[1] - 1
    values = {loop: each[:, -1] for loop, each in peers}
    goals = [np.median(each) for each in values.values()] if peer is None else [peer]
    values |= {f"study at {cost}": ours[:, cost] for cost in (min(budget // 2, last), last)}
    cells: dict[str, object] = {
        name: f"{np.median(each):.4g} ({each.min():.4g} to {each.max():.4g})" for name, each in values.items()
    }
    if goals:
        reached = np.flatnonzero((median >= max(goals)) & np.isfinite(median))
        cells["cost to reach the better peer"] = int(reached[0]) if len(reached) else f"over {last}"
    return cells


def compare(name: str, problem: Problem, given: argparse.Namespace) -> dict[str, object]:
    """Run what has not finished, a seed at a time, and sum up what has."""
    budget = given.budget or problem.budget
    until = min(given.until or budget, budget)
    loops = {f"study-{given.effort}": (partial(run_study, effort=given.effort, until=until), until)}
    if name in PROBLEMS and given.peer is None:
        loops |= {
            f"{kind}-fidelity": (partial(run_peer, multi_fidelity=kind == "multi"), budget)
            for kind in ("single", "multi")
        }
    done: dict[str, list[np.ndarray]] = {loop: [] for loop in loops}
    for seed, (loop, (run, last)) in product(given.seeds, loops.items()):
        folder, enough = given.out / name / str(budget) / loop / str(seed), min(last, budget - problem.costs[1] + 1)
        if loop.startswith(tuple(given.loops)) and spent(problem, folder) < enough:
            run(problem, budget, seed, folder)
        if spent(problem, folder) >= enough:
            done[loop].append(problem.progress(pd.read_csv(folder / "runs.csv"), budget)[: last + 1])
            print(f"{name}, {loop}, seed {seed}: {done[loop][-1][-1]:.4g}", flush=True)
    row: dict[str, object] = {"problem": name, "seeds": ", ".join(str(len(each)) for each in done.values())}
    if all(done.values()):
        row |= summary({loop: np.stack(each) for loop, each in done.items()}, budget, given.peer)
    return row


def round_time(seeds: list[int], effort: str, out: Path) -> pd.DataFrame:
    """The median CPU seconds of a first fit of the wing's two outputs, and of a round after it."""
    runs, band = wing_stand_in()[0], moment_band()
    x, y = runs.iloc[:, : runs.columns.get_loc("fidelity")], runs[["lift_to_drag", *band]]
    saved = SavedRows(out / "round_time.csv", ["effort", "seed"], ["first fit", "refit", "suggestions"])
    keys = {(effort, str(seed)): seed for seed in seeds}
    for key, seed in keys.items():
        if key not in saved:
            new = partial(MultiFidelityGP, effort=effort, n_jobs=1, progress=False, random_state=seed)
            times = [time.process_time()]
            first = new().fit(x[:-ROUND_RUNS], y[:-ROUND_RUNS], runs["fidelity"][:-ROUND_RUNS])
            times.append(time.process_time())
            model = new().fit(x, y, runs["fidelity"], start_from=first)
            times.append(time.process_time())
            suggest(model, ROUND_RUNS, {"lift_to_drag": "maximize"}, constraints=band, cost=COSTS, random_state=seed)
            times.append(time.process_time())
            saved.add(key, dict(zip(saved.columns[2:], np.diff(times), strict=True)))
    table = saved.table().set_index(saved.keys).loc[list(keys)]
    table["round over first fit"] = (table["refit"] + table["suggestions"]) / table["first fit"]
    return table.median().to_frame().T


def main() -> None:
    """Run the benchmark."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("problems", nargs="*", help=f"among {', '.join(PROBLEMS)}; by default all")
    parser.add_argument("--bracket", type=Path, metavar="MODULE", help="run the bracket that this module simulates")
    parser.add_argument("--peer", type=float, metavar="VALUE", help="the better peer's final median, for one problem")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="(%(default)s)")
    parser.add_argument("--budget", type=int, help="by default the problem's own")
    parser.add_argument("--until", type=int, metavar="COST", help="interrupt our studies there")
    parser.add_argument("--effort", choices=["standard", "quick", "thorough"], default="standard", help="of our fits")
    loops = ["study", "single", "multi"]
    parser.add_argument("--loops", nargs="*", choices=loops, default=loops, help="to run; none prints the table only")
    parser.add_argument("--round-time", action="store_true", help="time a round instead")
    parser.add_argument("--out", type=Path, default=Path("results/next_runs"), help="(%(default)s)")
    given = parser.parse_args()
    if unknown := set(given.problems) - set(PROBLEMS):
        parser.error(f"unknown problem {min(unknown)!r}")
    with warnings.catch_warnings(action="ignore"):  # every loop warns of fits and searches that stop short
        if given.round_time:
            table = round_time(given.seeds, given.effort, given.out)
        else:
            names = given.problems or ([] if given.bracket else PROBLEMS)
            problems = {name: PROBLEMS[name]() for name in names}
            problems |= {"bracket": bracket(given.bracket)} if given.bracket else {}
            table = pd.DataFrame([compare(name, problem, given) for name, problem in problems.items()])
    if len(table):
        print()
        print_table(table)


if __name__ == "__main__":
    main()
