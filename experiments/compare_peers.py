"""Error, CRPS, coverage and time of this package and of its peers, on a folder of cases that `cases.py` describes.

    python experiments/compare_peers.py FOLDER [CASE ...] [--methods mfgp_embed ridge ...] [--set dim=2 ...]
                                        [--set-aside CASE ...] [--out results/peers.csv] [--redo]

Each row is saved as it comes, and rows that are already saved are not run again. `make peers` installs the peers.

Every method gets the same runs of one output at a time. This package gets the raw table. The peers get a column for
each label, no standard errors or gradients, and a curve's leading principal components.
Test values are taken to carry noise. Error and
CRPS are over the test values' standard deviation, and the seconds are for fitting and predicting.

A ratio is to the best peer on that output: of those saved and, for the error, of those in `peers.json` too.
"""

import argparse
import sys
import time
import warnings
from collections.abc import Callable, Sequence
from functools import partial
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import yaml
from cases import Case, Problem, case_names, read_cases
from peers import PEERS, SAAS_WARMUP
from printing import print_table
from saved_rows import SavedRows
from scipy.stats import gmean
from scoring import PROBABILITIES, Prediction, scores

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import import_extra

OURS = "mfgp_embed"
CURVE_COMPONENTS = 8

Method = Callable[[Case, str], Prediction]


def ours(case: Case, output: str, settings: dict[str, Any]) -> Prediction:
    """This package, on the raw table."""
    arguments, new = case.raw(output)
    model = MultiFidelityGP(**settings).fit(**arguments)
    mean, sd = model.predict(new, return_std=True, noise=True)
    return Prediction(mean, sd, model.predict_quantiles(new, PROBABILITIES, noise=True))


def peer(case: Case, output: str, method: Callable[[Problem], Prediction]) -> Prediction:
    """A peer, on arrays of numbers."""
    return predict(method, case.arrays(output)[0])


def predict(method: Callable[[Problem], Prediction], problem: Problem) -> Prediction:
    """A prediction for each column of y. A curve's components are taken to be independent and Gaussian."""
    y, top = problem.y, problem.levels == problem.levels.max()
    if y.shape[1] == 1:
        return Prediction(*(each[:, None] for each in method(problem._replace(y=y[:, 0]))))
    centres = np.array([y[problem.levels == level].mean(0) for level in range(problem.levels.max() + 1)])
    centred = y - centres[problem.levels]
    basis = np.linalg.svd(centred, full_matrices=False)[2][: min(CURVE_COMPONENTS, np.linalg.matrix_rank(centred))]
    parts = [method(problem._replace(y=weights)) for weights in basis @ centred.T]
    mean, sd = np.array([part.mean for part in parts]).T, np.array([part.sd for part in parts]).T
    left_out = np.mean((centred - centred @ basis.T @ basis)[top] ** 2, 0)
    return Prediction.normal(centres[-1] + mean @ basis, sd**2 @ basis**2 + left_out)


def choose_methods(names: Sequence[str], assignments: Sequence[str], saas_warmup: int) -> dict[str, Method]:
    """The methods by label. A label includes any setting that is not the default, so that one file can hold several."""
    methods: dict[str, Method] = {}
    for name in names:
        if name == OURS:
            methods[" ".join([OURS, *sorted(assignments)])] = partial(ours, settings=read_settings(assignments))
            continue
        for module in PEERS[name].modules:
            try:
                import_extra(module, "peers")
            except ImportError as error:
                raise SystemExit(f"{name}: {error} Or leave it out of --methods.") from error
        if name == "botorch_saas" and saas_warmup != SAAS_WARMUP:
            methods[f"{name} warmup={saas_warmup}"] = partial(
                peer, method=partial(PEERS[name].predict, warmup=saas_warmup)
            )
        else:
            methods[name] = partial(peer, method=PEERS[name].predict)
    return methods


def read_settings(assignments: Sequence[str]) -> dict[str, Any]:
    """The estimator's arguments, from words such as dim=2."""
    settings, known = {}, MultiFidelityGP().get_params()
    for word in assignments:
        name, equals, value = word.partition("=")
        if not equals or name not in known:
            raise SystemExit(f"--set takes NAME=VALUE, not {word!r}. The names are {', '.join(known)}.")
        settings[name] = yaml.safe_load(value)
    return settings


def measure(method: Method, case: Case, output: str) -> dict[str, float]:
    """One row's scores and time."""
    truth = case.arrays(output)[1]
    start = time.perf_counter()
    with warnings.catch_warnings():
        warnings.simplefilter("ignore")
        prediction = method(case, output)
    found = scores(prediction, truth) | {"seconds": time.perf_counter() - start}
    if not np.isfinite(list(found.values())).all():
        raise ValueError("A score is not finite: the predictions are not, or the test values are all equal.")
    return found


def with_ratios(table: pd.DataFrame, cases: Sequence[Case]) -> pd.DataFrame:
    """The rows of these cases, with their error and CRPS over the best peer's."""
    parts = []
    for case in cases:
        for output in case.outputs:
            rows = table[(table["case"] == case.folder.name) & (table["output"] == output)]
            peers = rows[~rows["method"].str.startswith(OURS)]
            best = min([*peers["error"], *case.recorded.get(output, {}).values()], default=np.nan)
            ratios = {"error ratio": rows["error"] / best, "CRPS ratio": rows["CRPS"] / peers["CRPS"].min()}
            parts.append(rows.assign(**ratios))
    return pd.concat(parts)


def summarize(table: pd.DataFrame, set_aside: Sequence[str]) -> pd.DataFrame:
    """Each method over its outputs, with geometric means of the ratios. Cases that are set aside are quoted apart."""

    def geometric_mean(ratios: pd.Series) -> float:
        return gmean(ratios.dropna()) if ratios.notna().any() else np.nan

    groups = np.where(table["case"].isin(set_aside), "set aside", "the rest" if set_aside else "all")
    columns = {
        "outputs": ("error", "size"),
        "error ratio": ("error ratio", geometric_mean),
        "worst": ("error ratio", "max"),
        "CRPS ratio": ("CRPS ratio", geometric_mean),
        "mean coverage": ("coverage", "mean"),
        "least": ("coverage", "min"),
        "seconds": ("seconds", "sum"),
    }
    return table.assign(cases=groups).groupby(["cases", "method"]).agg(**columns).reset_index()


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all")
    parser.add_argument("--methods", nargs="*", choices=[OURS, *PEERS], default=[OURS, *PEERS], help="none only prints")
    parser.add_argument("--set", nargs="+", action="extend", default=[], metavar="NAME=VALUE", help="for our estimator")
    parser.add_argument("--set-aside", nargs="+", default=[], metavar="CASE", help="run too, and quoted apart")
    parser.add_argument("--output", action="append", default=[], metavar="NAME", help="where peers.json names none")
    parser.add_argument("--saas-warmup", type=int, default=SAAS_WARMUP, metavar="N")
    parser.add_argument("--out", type=Path, default=Path("results/peers.csv"))
    parser.add_argument("--redo", action="store_true", help="replace the saved rows of these cases and methods")
    given = parser.parse_args()
    cases = read_cases(given.folder, [*(given.cases or case_names(given.folder)), *given.set_aside], given.output)
    methods = choose_methods(given.methods, given.set, given.saas_warmup)
    rows, failed = SavedRows(given.out, ["case", "output", "method"], ["error", "CRPS", "coverage", "seconds"]), 0
    for case in cases:
        for key in ((case.folder.name, output, label) for output in case.outputs for label in methods):
            if key in rows and not given.redo:
                continue
            try:
                rows.add(key, measure(methods[key[2]], case, key[1]))
            except Exception as error:  # One library's failure on one table should not end the comparison.
                print(f"{', '.join(key)} failed: {type(error).__name__}: {error}", file=sys.stderr, flush=True)
                failed += 1
    if len(table := with_ratios(rows.table(), cases)):
        for part in (table, summarize(table, given.set_aside)):
            print()
            print_table(part)
    if failed:
        raise SystemExit(f"{failed} of the fits failed, and are missing from the tables.")


if __name__ == "__main__":
    main()
