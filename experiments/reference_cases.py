"""Error, coverage, convergence and time on a folder of reference cases, with BoTorch timed beside each fit.

The folder has `peers.json`, as {case: {output: {peer: error}}}, and for each case `train.csv`, `test.csv` and perhaps
`subspace.csv`. Test values are taken to carry noise.

    python experiments/reference_cases.py FOLDER [CASE ...] [--botorch] [--set dim=2 ...]
"""

import argparse
import json
import time
import warnings
from collections.abc import Iterator
from pathlib import Path
from typing import Any

import numpy as np
import pandas as pd
import torch
import yaml
from printing import print_table
from scipy.linalg import subspace_angles

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import directions
from mfgp_embed.errors import MfgpWarning, import_extra


def error(predicted: np.ndarray, truth: pd.Series) -> float:
    """RMSE over the test values' standard deviation."""
    return float(np.sqrt(np.mean((predicted - truth) ** 2)) / truth.std(ddof=0))


def outputs(folder: Path, cases: list[str]) -> Iterator[tuple[Path, str, dict[str, Any]]]:
    """Each output of these cases, or of all but the paper's examples, with its case's folder and peers."""
    peers = json.loads((folder / "peers.json").read_text())
    for case in cases or [case for case in peers if case not in ("ex1", "ex2")]:
        yield from ((folder / case, output, peers[case]) for output in peers[case])


def time_botorch(X: pd.DataFrame, y: pd.Series, levels: np.ndarray) -> float:
    """Seconds for BoTorch's point estimate, on inputs in the unit cube as its priors expect."""
    botorch, gpytorch = import_extra("botorch", "botorch"), import_extra("gpytorch", "botorch")
    x = torch.tensor(((X - X.min()) / (X.max() - X.min()).replace(0, 1)).to_numpy(float))
    values = torch.tensor(y.groupby(levels).transform(lambda own: (own - own.mean()) / own.std()).to_numpy())[:, None]
    torch.manual_seed(0)
    start = time.perf_counter()
    if levels.any():
        model = botorch.models.MultiTaskGP(torch.cat([x, torch.tensor(levels)[:, None]], 1), values, task_feature=-1)
    else:
        model = botorch.models.SingleTaskGP(x, values)
    botorch.fit_gpytorch_mll(gpytorch.mlls.ExactMarginalLogLikelihood(model.likelihood, model))
    return time.perf_counter() - start


def measure(
    folder: Path, output: str, peers: dict[str, Any], settings: dict[str, Any], botorch: bool
) -> dict[str, Any]:
    """One row of the table."""
    train, test = pd.read_csv(folder / "train.csv"), pd.read_csv(folder / "test.csv")
    X = train.drop(columns=[*peers, "fidelity"], errors="ignore")
    levels = np.unique(train.get("fidelity", np.zeros(len(X))), return_inverse=True)[1]
    start = time.perf_counter()
    model = MultiFidelityGP(**settings).fit(X, train[output], levels)
    seconds = time.perf_counter() - start
    mean, _, lower, upper = model.predict_interval(test, noise=True)
    summary, best = model.summary()["outputs"][output], min(peers[output].values())
    row = {
        "case": folder.name,
        "output": output,
        "d": model.dim_,
        "error": error(mean, test[output]),
        "best peer": best,
    }
    row |= {"ratio": row["error"] / best, "coverage": float(test[output].between(lower, upper).mean())}
    row |= {key: summary[key] for key in ("median_rhat", "median_ess", "max_rhat", "warmup", "draws")} | {
        "seconds": seconds
    }
    if botorch:
        row["BoTorch seconds"] = time_botorch(X, train[output], levels)
    if (folder / "subspace.csv").exists():
        known = pd.read_csv(folder / "subspace.csv", index_col=0).loc[X.columns]
        found = directions(model, known.shape[1]).loadings["raw_loading"].to_numpy().reshape(-1, len(known)).T
        row["angle"] = float(np.degrees(subspace_angles(known, found).max()))
    print(
        *(f"{v:.3g}" if isinstance(v, float) else v for v in row.values()),
        summary["acceptance"],
        [(each["dim"], round(each["score"])) for each in summary["dimensions"]],
        flush=True,
    )
    return row


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("folder", type=Path)
    parser.add_argument("cases", nargs="*", help="by default, all but the paper's examples")
    parser.add_argument("--botorch", action="store_true")
    parser.add_argument("--set", nargs="+", default=[], metavar="NAME=VALUE", help="the estimator's arguments")
    given = parser.parse_args()
    warnings.simplefilter("ignore", MfgpWarning)  # the table reports convergence
    settings = {name: yaml.safe_load(value) for name, value in (word.split("=", 1) for word in given.set)}
    table = pd.DataFrame(measure(*each, settings, given.botorch) for each in outputs(given.folder, given.cases))
    print_table(table)
    print(f"\nGeometric mean ratio {np.exp(np.log(table['ratio']).mean()):.3f}, worst {table['ratio'].max():.2f}.")
    print(f"Mean coverage {table['coverage'].mean():.3f}. Total seconds:\n{table.filter(like='seconds').sum().round()}")


if __name__ == "__main__":
    main()
