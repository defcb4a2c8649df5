"""How much the report's estimate of accuracy flatters: its RMSE beside those on test runs and by cross-validation.

MODELS holds a fit of each case's train.csv as `mfgp-embed fit --out` writes it, in a folder named CASE or
CASE-OUTPUT. Cases without one are skipped. Only --alone and --cross-validate make further fits.

    python experiments/leave_one_out.py FOLDER MODELS [CASE ...] [--alone CASE ...] [--cross-validate CASE ...]
"""

import argparse
import time
import warnings
from collections.abc import Callable
from dataclasses import replace
from functools import partial
from pathlib import Path

import numpy as np
import pandas as pd
from cases import Case, read_cases
from printing import print_table
from saved_rows import SavedRows

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import Validation, cross_validate, leave_one_out, validate
from mfgp_embed.analysis.scores import EXPENSIVE_ONLY, SURROGATE
from mfgp_embed.errors import MfgpWarning
from mfgp_embed.report.accuracy import compare

ESTIMATES = "uncorrected", "estimate"
MEASURES = "test", "cross-validation"
SHOWN = [
    ("runs", "estimate"),
    ("runs", "test"),
    ("coverage", "estimate"),
    ("coverage", "test"),
    *((score, method) for score in ("gain", "helped") for method in ("estimate", "test, alone")),
    ("seconds", "estimate"),
]


def methods(case: Case, model: MultiFidelityGP, given: argparse.Namespace) -> dict[str, Callable[[], Validation]]:
    """The ways to score one case. Refits have the effort that was asked for."""
    state = model.fit_
    model = model.from_fit(replace(state, settings=state.settings.model_copy(update={"effort": given.effort})))
    on_test = partial(validate, model, case.test[model.input_names_], case.test, n_jobs=1)
    found = {
        "estimate": partial(leave_one_out, model),  # first, so that its time includes the factorisations
        "uncorrected": partial(leave_one_out, model, corrected=False),
        "test": partial(on_test, expensive_only=False),
    }
    if case.folder.name in given.alone:
        found["test, alone"] = on_test
    if case.folder.name in given.cross_validate:
        found["cross-validation"] = partial(cross_validate, model, given.folds, expensive_only=False, n_jobs=1)
    return found


def scores(validation: Validation, name: str) -> dict[str, float]:
    """`gain` is the RMSE without the cheap runs over that with them, and `helped` the report's answer: 1, 0 or -1."""
    own = validation.scores.loc[name]
    found = own.loc[SURROGATE, ["runs", "rmse", "coverage"]].to_dict() | {"gain": np.nan, "helped": np.nan}
    if EXPENSIVE_ONLY in own.index:
        gain = own.loc[EXPENSIVE_ONLY, "rmse"] / found["rmse"]
        found |= {"gain": gain, "helped": compare(validation, name, EXPENSIVE_ONLY)}
    return found


def print_results(rows: pd.DataFrame) -> None:
    """By output, and then over all outputs, the measured RMSE over the estimate's."""
    table = rows.set_index(["case", "output", "method"]).apply(pd.to_numeric).unstack("method")
    rmse, measures = table["rmse"], [name for name in MEASURES if name in table["rmse"]]
    ratios = {f"{measure} over {own}": rmse[measure] / rmse[own] for measure in measures for own in ESTIMATES}
    others = {f"{score}, {method}": table[score, method] for score, method in SHOWN if (score, method) in table}
    print_table(pd.DataFrame(ratios | others).reset_index())
    print()
    summary = pd.DataFrame(ratios).agg(["count", lambda each: np.exp(np.log(each).mean()), "median", "min", "max"])
    print(summary.set_axis(["outputs", "geometric mean", "median", "least", "most"]).T.round(2).to_string())


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("models", type=Path)
    parser.add_argument("cases", nargs="*")
    parser.add_argument("--alone", nargs="+", default=[], help="cases whose expensive runs are also fitted alone")
    parser.add_argument("--cross-validate", nargs="+", default=[], help="cases that are also cross-validated")
    parser.add_argument("--folds", type=int, default=3)
    parser.add_argument("--effort", default="quick", help="of those fits")
    parser.add_argument("--out", type=Path, default=Path("results/leave_one_out.csv"))
    given = parser.parse_args()
    warnings.simplefilter("ignore", MfgpWarning)
    saved = SavedRows(
        given.out, ["case", "output", "method"], ["runs", "rmse", "coverage", "gain", "helped", "seconds"]
    )
    fits = [
        (case, path)
        for case in read_cases(given.folder, given.cases)
        for path in sorted(given.models.iterdir())
        if case.folder.name in (path.name, path.name.partition("-")[0])
    ]
    if not fits:
        raise SystemExit(f"{given.models} holds a fit of none of the cases.")
    for case, path in fits:
        model = MultiFidelityGP.load(path)
        names = [output.name for output in model.fit_.described]
        for method, run in methods(case, model, given).items():
            if (case.folder.name, names[-1], method) not in saved:
                start, validation = time.process_time(), run()
                seconds = (time.process_time() - start) / len(names)
                for name in names:
                    saved.add((case.folder.name, name, method), scores(validation, name) | {"seconds": seconds})
    rows = saved.table()
    print_results(rows[rows["case"].isin([case.folder.name for case, _ in fits])])


if __name__ == "__main__":
    main()
