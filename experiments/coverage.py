"""How often each printed 95% interval holds its truth at default settings, for functions from outside the prior.

    python experiments/coverage.py --replications 40 --out results/coverage.csv

Each replication is saved as it comes, and a second call goes on from there. The intervals of one replication are
correlated, so the standard errors come from the spread between replications.
"""

import argparse
import warnings
from collections.abc import Callable
from pathlib import Path

import numpy as np
import pandas as pd
from scipy import stats

from mfgp_embed import MultiFidelityGP, analysis
from mfgp_embed.errors import MfgpWarning

Function = Callable[[np.ndarray], np.ndarray]
INPUTS, CHEAP, EXPENSIVE, REPEATS, SAMPLES = 8, 64, 20, 6, 2**14
FAMILIES: dict[str, Callable[[np.ndarray, np.ndarray], np.ndarray]] = {
    "ridge": lambda x, w: np.sin(2 * x @ w[:, 0]) + x @ w[:, 0],
    "rational": lambda x, w: (2 + x @ w[:, 0]) / (3 + np.tanh(2 * x @ w[:, 1])),
    "peak": lambda x, w: (x @ (w + w[:, :1])).max(1),
    "bowl": lambda x, w: x @ w[:, 0] + 0.5 * x**2 @ np.abs(w[:, 1]),
}


def total_and_first_order(f: Function, a: np.ndarray, b: np.ndarray) -> tuple[np.ndarray, np.ndarray]:
    """By Jansen's and Saltelli's estimators."""
    at_a, at_b = f(a), f(b)
    changes = np.array([f(np.where(np.arange(INPUTS) == k, b, a)) - at_a for k in range(INPUTS)])
    return (changes**2).mean(1) / 2 / at_a.var(), changes @ (at_b - at_b.mean()) / len(a) / at_a.var()


def first_direction(f: Function, x: np.ndarray, estimate: np.ndarray) -> np.ndarray:
    """The leading direction of the gradient in standardised inputs, with the sign of the estimate."""
    designs = np.unique(x, axis=0)
    gradients = np.array([f(designs + step) - f(designs - step) for step in 1e-5 * np.diag(x.std(0))]).T
    direction = np.linalg.svd(gradients, full_matrices=False)[2][0]
    return direction * np.sign(direction @ estimate)


def replicate(seed: int, **settings: object) -> pd.DataFrame:
    """The share of each kind of interval that holds its truth. Every other round of the families has noise."""
    rng, family = np.random.default_rng(seed), list(FAMILIES)[seed % len(FAMILIES)]
    w = np.linalg.qr(rng.standard_normal((INPUTS, 4)) * rng.lognormal(0, 0.8, (INPUTS, 1)))[0]
    rho, noisy = rng.uniform(0.7, 1.5), seed // len(FAMILIES) % 2

    def cheap(x: np.ndarray) -> np.ndarray:
        return FAMILIES[family](x, w)

    design = 2 * stats.qmc.LatinHypercube(INPUTS, rng=rng).random(CHEAP) - 1
    spread = cheap(design).std()

    def top(x: np.ndarray) -> np.ndarray:
        # The correction lies along a direction that only the peak uses, so rho is identified.
        return rho * cheap(x) + 1 + 0.2 * spread * (x @ w[:, 3])

    noise = 0.05 * spread * noisy
    high = np.r_[design[:EXPENSIVE], design[: REPEATS * noisy]]
    y = np.r_[cheap(design), top(high) + noise * rng.standard_normal(len(high))]
    x, levels = np.r_[design, high], np.repeat([0, 1], [CHEAP, len(high)])
    model = MultiFidelityGP(random_state=seed, **settings).fit(x, y, levels)
    names, held = model.input_names_, {}

    def count(kind: str, truth: np.ndarray | float, lower: np.ndarray, upper: np.ndarray, slack: float = 0) -> None:
        """:param slack: the error of a truth that was itself found by sampling."""
        held[kind] = np.mean((np.asarray(lower) - slack <= truth) & (truth <= np.asarray(upper) + slack))

    def ends(table: pd.DataFrame, column: str) -> np.ndarray:
        return table.loc[names, [f"{column}_lower", f"{column}_upper"]].to_numpy().T

    new = rng.uniform(-1, 1, (200, INPUTS))
    for region, points in {"box": new, "centre": new / 4, "corners": np.sign(new)}.items():
        count(f"predictions, {region}", top(points), *model.predict_interval(points)[2:])
    count("rho", rho, *model.summary()["outputs"]["y"]["rho_interval"][0])
    if noisy:
        count("noise", noise, *model.summary()["outputs"]["y"]["noise_sd_interval"][-1])

    found, unit = analysis.directions(model), np.hsplit(stats.qmc.Sobol(2 * INPUTS, rng=rng).random(SAMPLES), 2)
    loadings = found.loadings.loc["y", 1]
    count("loadings", first_direction(top, x, loadings.loc[names, "loading"].to_numpy()), *ends(loadings, "loading"))
    of_runs = [np.take_along_axis(np.sort(x, 0), (each * len(x)).astype(int), 0) for each in unit]
    total, slack = total_and_first_order(top, *of_runs)[0], 5e-4
    count("activity", total / total.sum(), *ends(found.activity.loc["y"], "activity"), slack)
    indices = analysis.sobol_indices(model).loc["y"]
    truths = total_and_first_order(top, *(x.min(0) + np.ptp(x, axis=0) * each for each in unit))
    for column, truth in zip(("total", "first_order"), truths, strict=True):
        count(f"Sobol', {column}", truth, *ends(indices, column), slack)

    samples = rng.uniform(-0.3, 0.3, INPUTS) + 0.15 * rng.standard_normal((SAMPLES, INPUTS))
    values = top(samples)
    table = analysis.propagate(model, samples, quantiles=[0.95], above=np.quantile(values, 0.9)).loc["y"]
    for row, truth in {
        "mean": values.mean(),
        "sd": values.std(),
        "q0.95": np.quantile(values, 0.95),
        "above": 0.1,
    }.items():
        count(f"propagate, {row}", truth, *table.loc[row, ["lower", "upper"]])
    return pd.DataFrame({"seed": seed, "family": family, "interval": list(held), "coverage": list(held.values())})


def main(arguments: list[str] | None = None) -> None:
    """Run the replications that the file lacks, and print the coverage."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--replications", type=int, default=40)
    parser.add_argument("--out", type=Path, default=Path("results/coverage.csv"))
    parser.add_argument("--effort", default="standard")
    parser.add_argument("--n-jobs", type=int, default=1)
    given = parser.parse_args(arguments)
    given.out.parent.mkdir(parents=True, exist_ok=True)
    done = set(pd.read_csv(given.out)["seed"]) if given.out.exists() else set()
    for seed in sorted(set(range(given.replications)) - done):
        with warnings.catch_warnings(action="ignore", category=MfgpWarning):
            rows = replicate(seed, effort=given.effort, n_jobs=given.n_jobs, progress=False)
        rows.to_csv(given.out, mode="a", header=not given.out.exists(), index=False)
    rows = pd.read_csv(given.out)
    overall = rows.groupby("interval", sort=False)["coverage"].agg(["count", "mean", "sem"])
    print(overall.join(rows.pivot_table("coverage", "interval", "family")).round(2).to_string())


if __name__ == "__main__":
    main()
