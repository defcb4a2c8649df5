"""Do suggested runs pay? Two comparisons at equal cost, with a line per seed and then a Markdown table each.

learn: on example 2, from one starting fit, batches from `suggest` against random runs, drawn from the inputs' true
distribution within the same bounds. Their levels are in the start's proportions, or all at the top. Every arm is
refitted alike. The measure is the test RMSE over the test values' standard deviation.

maximize: on the 85-input wing stand-in, `suggest` against BoTorch's SingleTaskGP with qLogNEI, in the same bounds.
Both start from the same expensive runs, drawn from the shipped tables. `suggest` also gets cheap runs, and BoTorch,
which cannot use them, gets their cost in more expensive ones. The measure is the best lift-to-drag ratio among the
expensive runs, so `suggest` spends its last round at that level. It needs the `wing` extra.

    python experiments/next_runs.py --seeds 0 1 2 3 4
"""

import argparse
import time
import warnings
from collections.abc import Callable, Iterator

import numpy as np
import pandas as pd
import torch
from printing import markdown

from mfgp_embed import MultiFidelityGP
from mfgp_embed.analysis import suggest
from mfgp_embed.datasets import example2, wing_stand_in
from mfgp_embed.errors import ConvergenceWarning

Curves = dict[str, list[float]]
"""Each arm's measure at the start and after every round."""

LEARN_START, LEARN_COST, LEARN_BUDGET = (200, 100, 25), (1, 3, 10), 40
LEARN_NOISE = (0.1, 0.1, 0.05)  # example 2's own
WING_CHEAP, WING_EXPENSIVE, WING_COST, WING_BUDGET = 120, 40, (1, 10), 20
OUTPUT = "lift_to_drag"


def fit(runs: pd.DataFrame, seed: int, sweeps: int, earlier: MultiFidelityGP | None = None) -> MultiFidelityGP:
    """A short fit to a table whose last columns are the level and the output. A first fit warms up for longer."""
    warmup = sweeps if earlier else 3 * sweeps
    model = MultiFidelityGP(dim=2, chains=1, warmup=warmup, draws=sweeps, n_jobs=1, progress=False, random_state=seed)
    return model.fit(runs.iloc[:, :-2], runs.iloc[:, -1], fidelity=runs["fidelity"], start_from=earlier)


def random_levels(shares: tuple[int, ...], rng: np.random.Generator) -> Iterator[int]:
    """Levels in these proportions, until a round's budget is spent."""
    left = LEARN_BUDGET
    while (weights := np.multiply(shares, np.less_equal(LEARN_COST, left))).any():
        level = int(rng.choice(len(shares), p=weights / weights.sum()))
        left -= LEARN_COST[level]
        yield level


def learn(seed: int, rounds: int, sweeps: int) -> Curves:
    """The test error on example 2."""
    example = example2(seed, LEARN_START)
    names = [f"x{k}" for k in range(example.X.shape[1])]
    start = pd.DataFrame(example.X, columns=names).assign(fidelity=example.fidelity, y=example.y)
    first = fit(start, seed, sweeps)

    def error(model: MultiFidelityGP) -> float:
        return float(np.sqrt(np.mean((model.predict(example.X_test) - example.y_test) ** 2)) / example.y_test.std())

    curves = {}
    for arm, shares in {"suggest": None, "random, mixed levels": LEARN_START, "random, top level": (0, 0, 1)}.items():
        runs, model, rng = start, first, np.random.default_rng([seed, 1])
        curves[arm] = [error(model)]
        for _ in range(rounds):
            if shares is None:
                batch = suggest(model, LEARN_BUDGET, "learn", cost=LEARN_COST, budget=LEARN_BUDGET, random_state=rng)
            else:
                levels = list(random_levels(shares, rng))
                x = rng.standard_normal((len(levels), len(names))).clip(example.X.min(0), example.X.max(0))
                batch = pd.DataFrame(x, columns=names).assign(fidelity=levels)
            assert np.take(LEARN_COST, batch["fidelity"]).sum() == LEARN_BUDGET
            rows = zip(batch[names].to_numpy(), batch["fidelity"], strict=True)
            batch["y"] = [rng.normal(example.function(x, level), LEARN_NOISE[level]) for x, level in rows]
            runs = pd.concat([runs, batch], ignore_index=True)
            model = fit(runs, seed, sweeps, model)
            curves[arm].append(error(model))
        if shares is None:
            print(f"  runs suggested at each level: {np.bincount(runs['fidelity'][len(start) :]).tolist()}")
    return curves


def botorch_batch(x: np.ndarray, y: np.ndarray, bounds: np.ndarray, count: int) -> np.ndarray:
    """BoTorch's usual recipe: its default GP, and qLogNEI maximised one point at a time."""
    from botorch.acquisition import qLogNoisyExpectedImprovement
    from botorch.fit import fit_gpytorch_mll
    from botorch.models import SingleTaskGP
    from botorch.optim import optimize_acqf
    from gpytorch.mlls import ExactMarginalLogLikelihood

    lower, width = bounds[:, 0], np.ptp(bounds, axis=1)
    unit = torch.tensor((x - lower) / width).clamp(0, 1)
    model = SingleTaskGP(unit, torch.tensor(y)[:, None])
    fit_gpytorch_mll(ExactMarginalLogLikelihood(model.likelihood, model))
    found, _ = optimize_acqf(
        qLogNoisyExpectedImprovement(model, unit),
        torch.tensor([[0.0], [1.0]], dtype=unit.dtype).expand(2, len(lower)),
        q=count,
        num_restarts=4,
        raw_samples=256,
        options={"sample_around_best": True, "maxiter": 100},
        sequential=True,
        retry_on_optimization_warning=False,
    )
    return lower + width * found.numpy()


def maximize(seed: int, rounds: int, sweeps: int) -> Curves:
    """The best expensive run on the wing."""
    from wing_stand_in import BOUNDS, INPUTS, simulate

    names, rng = list(INPUTS), np.random.default_rng(seed)
    table = pd.concat(wing_stand_in())[[*names, "fidelity", OUTPUT]].sample(frac=1, random_state=rng)
    cheap, expensive = (table[table["fidelity"] == level] for level in (0, 1))

    def best(runs: pd.DataFrame) -> float:
        return float(runs.loc[runs["fidelity"] == 1, OUTPUT].max())

    def solved(runs: pd.DataFrame, batch: pd.DataFrame) -> pd.DataFrame:
        assert np.take(WING_COST, batch["fidelity"]).sum() == WING_BUDGET
        rows = zip(batch[names].to_numpy(), batch["fidelity"], strict=True)
        return pd.concat([runs, batch.assign(**{OUTPUT: [simulate(x, level)[OUTPUT] for x, level in rows]})])

    runs, model = pd.concat([cheap[:WING_CHEAP], expensive[:WING_EXPENSIVE]]), None
    ours, bounds = [best(runs)], dict(zip(names, BOUNDS, strict=True))
    for number in range(1, rounds + 1):
        model = fit(runs, seed, sweeps, model)
        options = {"cost": WING_COST, "budget": WING_BUDGET, "level": 1 if number == rounds else None}
        runs = solved(runs, suggest(model, WING_BUDGET, "maximize", bounds=bounds, random_state=rng, **options))
        ours.append(best(runs))
    print(f"  runs suggested at each level: {np.bincount(runs['fidelity'][WING_CHEAP + WING_EXPENSIVE :]).tolist()}")

    torch.manual_seed(seed)
    runs = expensive[: WING_EXPENSIVE + WING_CHEAP * WING_COST[0] // WING_COST[1]]
    theirs = [best(runs)]
    for _ in range(rounds):
        x = botorch_batch(runs[names].to_numpy(), runs[OUTPUT].to_numpy(), BOUNDS, WING_BUDGET // WING_COST[1])
        runs = solved(runs, pd.DataFrame(x, columns=names).assign(fidelity=1))
        theirs.append(best(runs))
    return {"suggest": ours, "BoTorch qLogNEI": theirs}


def comparison(title: str, results: list[Curves], budget: int, better: Callable[..., np.ndarray]) -> str:
    """Means over the seeds with their standard errors, and how often `suggest` ends ahead."""
    arms = {arm: np.array([curves[arm] for curves in results]) for arm in results[0]}
    spent = [f"cost {budget * number}" for number in range(1, arms["suggest"].shape[1])]
    rows = []
    for arm, values in arms.items():
        cells = [
            f"{column.mean():.3f}" + f" ± {pd.Series(column).sem():.3f}" * (len(column) > 1) for column in values.T
        ]
        wins = better(arms["suggest"][:, -1], values[:, -1]).sum()
        rows.append([arm, *cells, "" if arm == "suggest" else f"{wins} of {len(values)}"])
    return markdown([title, "start", *spent, "seeds where `suggest` ends ahead"], rows)


def main() -> None:
    """Run the comparisons."""
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("--goal", choices=["learn", "maximize"], help="run only this comparison")
    parser.add_argument("--seeds", type=int, nargs="+", default=[0, 1, 2, 3, 4], help="(%(default)s)")
    parser.add_argument("--rounds", type=int, help="batches of runs (3 for learn, 4 for maximize)")
    parser.add_argument("--sweeps", type=int, default=30, help="warm-up sweeps, and draws, of a refit (%(default)s)")
    flags = parser.parse_args()
    warnings.simplefilter("ignore", ConvergenceWarning)  # the fits are short on purpose

    tables = []
    for compare, rounds, title, budget, better in (
        (learn, 3, "example 2, test error", LEARN_BUDGET, np.less),
        (maximize, 4, "wing, best lift-to-drag", WING_BUDGET, np.greater),
    ):
        if flags.goal not in (None, compare.__name__):
            continue
        results = []
        for seed in flags.seeds:
            began = time.process_time()
            results.append(compare(seed, flags.rounds or rounds, flags.sweeps))
            arms = "; ".join(f"{arm} {np.round(curve, 3).tolist()}" for arm, curve in results[-1].items())
            print(f"{compare.__name__}, seed {seed}: {arms} ({time.process_time() - began:.0f} s of CPU)", flush=True)
        tables.append(comparison(title, results, budget, better))
    print("", *tables, sep="\n\n")


if __name__ == "__main__":
    main()
