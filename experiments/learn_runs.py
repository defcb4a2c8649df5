"""Whether the goal `learn` beats random runs at equal cost, on example 2.

    python experiments/learn_runs.py --seeds 0 1 2 3 4

From one starting fit, batches from `suggest` are compared with random runs, drawn from the inputs' true distribution
within the same bounds. Their levels are in the start's proportions, or all at the top. Every arm is refitted alike. The
measure is the test RMSE over the test values' standard deviation.
"""

import argparse
import time
import warnings
from collections.abc import Iterator

import numpy as np
import pandas as pd
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.datasets import example2
from mfgp_embed.errors import ConvergenceWarning

Curves = dict[str, list[float]]
"""Each arm's measure at the start and after every round."""

START, COST, BUDGET = (200, 100, 25), (1, 3, 10), 40
NOISE = (0.1, 0.1, 0.05)  # example 2's own


def fit(runs: pd.DataFrame, seed: int, sweeps: int, earlier: MultiFidelityGP | None = None) -> MultiFidelityGP:
    """A short fit to a table whose last columns are the level and the output. A first fit warms up for longer."""
    warmup = sweeps if earlier else 3 * sweeps
    model = MultiFidelityGP(dim=2, chains=1, warmup=warmup, draws=sweeps, n_jobs=1, progress=False, random_state=seed)
    return model.fit(runs.iloc[:, :-2], runs.iloc[:, -1], fidelity=runs["fidelity"], start_from=earlier)


def random_levels(shares: tuple[int, ...], rng: np.random.Generator) -> Iterator[int]:
    """Levels in these proportions, until a round's budget is spent."""
    left = BUDGET
    while (weights := np.multiply(shares, np.less_equal(COST, left))).any():
        level = int(rng.choice(len(shares), p=weights / weights.sum()))
        left -= COST[level]
        yield level


def learn(seed: int, rounds: int, sweeps: int) -> Curves:
    """The test error on example 2."""
    example = example2(seed, START)
    names = [f"x{k}" for k in range(example.X.shape[1])]
    start = pd.DataFrame(example.X, columns=names).assign(fidelity=example.fidelity, y=example.y)
    first = fit(start, seed, sweeps)

    def error(model: MultiFidelityGP) -> float:
        return float(np.sqrt(np.mean((model.predict(example.X_test) - example.y_test) ** 2)) / example.y_test.std())

    curves = {}
    for arm, shares in {"suggest": None, "random, mixed levels": START, "random, top level": (0, 0, 1)}.items():
        runs, model, rng = start, first, np.random.default_rng([seed, 1])
        curves[arm] = [error(model)]
        for _ in range(rounds):
            if shares is None:
                batch = suggest(model, BUDGET, "learn", cost=COST, budget=BUDGET, random_state=rng)
            else:
                levels = list(random_levels(shares, rng))
                x = rng.standard_normal((len(levels), len(names))).clip(example.X.min(0), example.X.max(0))
                batch = pd.DataFrame(x, columns=names).assign(fidelity=levels)
            assert np.take(COST, batch["fidelity"]).sum() == BUDGET
            rows = zip(batch[names].to_numpy(), batch["fidelity"], strict=True)
            batch["y"] = [rng.normal(example.function(x, level), NOISE[level]) for x, level in rows]
            runs = pd.concat([runs, batch], ignore_index=True)
            model = fit(runs, seed, sweeps, model)
            curves[arm].append(error(model))
        if shares is None:
            print(f"  runs suggested at each level: {np.bincount(runs['fidelity'][len(start) :]).tolist()}")
    return curves


def comparison(results: list[Curves]) -> str:
    """Means over the seeds with their standard errors, and how often `suggest` ends ahead."""
    arms = {arm: np.array([curves[arm] for curves in results]) for arm in results[0]}
    spent = [f"cost {BUDGET * number}" for number in range(1, arms["suggest"].shape[1])]
    rows = []
    for arm, values in arms.items():
        cells = [
            f"{column.mean():.3f}" + f" ± {pd.Series(column).sem():.3f}" * (len(column) > 1) for column in values.T
        ]
        wins = (arms["suggest"][:, -1] < values[:, -1]).sum()
        rows.append([arm, *cells, "" if arm == "suggest" else f"{wins} of {len(values)}"])
    return markdown(["test error", "start", *spent, "seeds where `suggest` ends ahead"], rows)


def main() -> None:
    """Run the comparison."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="(%(default)s)")
    parser.add_argument("--rounds", type=int, default=3, help="batches of runs (%(default)s)")
    parser.add_argument("--sweeps", type=int, default=30, help="warm-up sweeps, and draws, of a refit (%(default)s)")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the fits are short on purpose
    results = []
    for seed in flags.seeds:
        began = time.process_time()
        results.append(learn(seed, flags.rounds, flags.sweeps))
        arms = "; ".join(f"{arm} {np.round(curve, 3).tolist()}" for arm, curve in results[-1].items())
        print(f"seed {seed}: {arms} ({time.process_time() - began:.0f} s of CPU)", flush=True)
    print("", comparison(results), sep="\n")


if __name__ == "__main__":
    main()
