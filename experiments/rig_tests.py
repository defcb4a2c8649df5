"""Calibrate a bracket's three hidden constants from eight measured parts, beside the simulator itself and surmise.

    python experiments/rig_tests.py BRACKET.py FOLDER [--truths 20] [--first 0] [--methods ours simulator surmise]

BRACKET.py has `BOUNDS`, `NOMINAL`, `box(count, seed)` for a design, and `run(table, mesh)`. The surrogate is fitted
once, to 100 coarse and 25 fine runs over all inputs. Reality is the fine mesh, or one with nine times its elements.
Each truth has its own parts, whose frequency and temperature are measured with 1% noise.

Only `ours` has to learn the noise. `simulator` samples on the fine mesh with no discrepancy, through a polynomial in
the constants at each part. `surmise` has 24 fine runs of each measured part, so it can predict no other part.
"""

import argparse
import runpy
import time
from pathlib import Path

import numpy as np
import pandas as pd
from numpy.polynomial.chebyshev import chebpts1, chebvander3d
from printing import print_table
from saved_rows import SavedRows
from scipy.stats import qmc

from mfgp_embed import MultiFidelityGP
from mfgp_embed.calibration import calibrate

UNKNOWN, OUTPUTS, REALITIES = ["kj", "hfilm", "kcond"], ["freq", "Ttc"], {"fine": 8, "finer": 24}
CHEAP_RUNS, FINE_RUNS, PARTS, NEW_PARTS, NOISE, SURMISE_RUNS, DEGREES = 100, 25, 8, 20, 0.01, 24, (5, 5, 2)
JUDGED = [*UNKNOWN, "ratio"]
ERRORS = [f"{kind} {name}" for kind in ("error", "before", "covered") for name in OUTPUTS]
VALUES = [f"{kind} {name}" for kind in ("holds", "width") for name in JUDGED] + ERRORS + ["seconds"]


def surrogate(bracket: dict, folder: Path) -> MultiFidelityGP:
    """The saved fit, which is made on the first call."""
    if not (folder / "model.safetensors").exists():
        cheap = bracket["run"](bracket["box"](CHEAP_RUNS, 0), "coarse").assign(fidelity=0)
        runs = pd.concat([cheap, bracket["run"](cheap[:FINE_RUNS], "fine").assign(fidelity=1)], ignore_index=True)
        start = time.process_time()
        MultiFidelityGP(n_jobs=1).fit(runs[list(bracket["BOUNDS"])], runs[OUTPUTS], runs["fidelity"]).save(folder)
        print(f"The fit took {time.process_time() - start:.1f} s.")
    return MultiFidelityGP.load(folder)


def responses(bracket: dict, parts: pd.DataFrame, unit: np.ndarray) -> np.ndarray:
    """`(settings, parts * outputs)` on the fine mesh, at logarithms of the constants that are scaled to [-1, 1]."""
    settings = [dict(zip(UNKNOWN, each, strict=True)) for each in from_unit(bracket, unit)]
    return np.array([bracket["run"](parts.assign(**own), "fine")[OUTPUTS].to_numpy().ravel() for own in settings])


def from_unit(bracket: dict, unit: np.ndarray) -> np.ndarray:
    lower, upper = np.log([bracket["BOUNDS"][name] for name in UNKNOWN]).T
    return np.exp(lower + (upper - lower) * (unit + 1) / 2)


def polynomial(bracket: dict, parts: pd.DataFrame) -> np.ndarray:
    """The coefficients of the responses, from a Chebyshev grid."""
    grid = np.stack(np.meshgrid(*(chebpts1(degree + 1) for degree in DEGREES)), -1).reshape(-1, 3)
    return np.linalg.solve(chebvander3d(*grid.T, DEGREES), responses(bracket, parts, grid))


def on_simulator(bracket: dict, coefficients: np.ndarray, measured: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws by importance sampling, under a prior that is even in the constants."""
    unit = 2 * qmc.Sobol(3, rng=rng).random_base2(17) - 1
    values, predicted = from_unit(bracket, unit), chebvander3d(*unit.T, DEGREES) @ coefficients
    log_weights = np.log(values).sum(1) - (((measured / predicted - 1) / NOISE) ** 2 / 2 + np.log(predicted)).sum(1)
    weights = np.exp(log_weights - log_weights.max())
    return rng.choice(values, 4000, p=weights / weights.sum())


def by_surmise(bracket: dict, parts: pd.DataFrame, measured: np.ndarray, rng: np.random.Generator) -> np.ndarray:
    """Draws from its PCGPwM emulator and directbayeswoodbury, under the same prior."""
    import surmise

    class Prior:
        @staticmethod
        def lpdf(unit: np.ndarray) -> np.ndarray:
            return np.where((np.abs(unit) <= 1).all(1), np.log(from_unit(bracket, unit)).sum(1), -np.inf)[:, None]

        @staticmethod
        def rnd(count: int) -> np.ndarray:
            return rng.uniform(-1, 1, (count, 3))

    surmise.set_RNG(rng)
    unit, x = 2 * qmc.LatinHypercube(3, rng=rng).random(SURMISE_RUNS) - 1, np.arange(len(measured))[:, None]
    emulator = surmise.emulator(x, unit, responses(bracket, parts, unit).T, "PCGPwM")
    sampler = {"sampler": "PTLMC", "nSamples": 2000, "samplesPerChain": 300, "nChains": 8, "nTemperatures": 8}
    sampler |= {"maxTemperature": 30, "theta0": None, "verbose": False}
    found = surmise.calibrator(x, measured, (NOISE * measured) ** 2, Prior, sampler, emulator, "directbayeswoodbury")
    return from_unit(bracket, found.theta.rnd(2000))


def judged(draws: np.ndarray, truth: dict[str, float]) -> dict[str, float]:
    """Whether each 95% interval holds the truth, and its width over the truth. The ratio is hfilm / kcond."""
    draws, true = (np.column_stack([own, own[:, 1] / own[:, 2]]) for own in (draws, np.array([[*truth.values()]])))
    lower, upper = np.quantile(draws, [0.025, 0.975], axis=0)
    found = np.r_[(lower <= true[0]) & (true[0] <= upper), (upper - lower) / true[0]]
    return dict(zip(VALUES, found.tolist(), strict=False))


def one_truth(bracket: dict, model: MultiFidelityGP, number: int, methods: list[str], rows: SavedRows) -> None:
    """Add the rows of this truth that are not yet there."""
    truth, coefficients = bracket["box"](1, 1000 + number)[UNKNOWN].iloc[0].to_dict(), None
    parts, new = (bracket["box"](n, s + number).assign(**truth) for n, s in ((PARTS, 2000), (NEW_PARTS, 3000)))
    for reality, mesh in REALITIES.items():
        for method in [each for each in methods if (reality, each, str(number)) not in rows]:
            rng, values = np.random.default_rng(number), dict.fromkeys(ERRORS, np.nan)
            measured = bracket["run"](parts, mesh)[OUTPUTS] * rng.normal(1, NOISE, (PARTS, len(OUTPUTS)))
            start, flat = time.process_time(), measured.to_numpy().ravel()
            if method == "ours":
                result = calibrate(model, parts.drop(columns=UNKNOWN).join(measured), UNKNOWN)
                draws = result.samples[UNKNOWN].to_numpy()
            elif method == "simulator":
                coefficients = polynomial(bracket, parts) if coefficients is None else coefficients
                draws = on_simulator(bracket, coefficients, flat, rng)
            else:
                draws = by_surmise(bracket, parts, flat, rng)
            seconds = time.process_time() - start
            if method == "ours":
                true, found = bracket["run"](new, mesh)[OUTPUTS].to_numpy(), result.predict_interval(new)
                before = model.predict(new.assign(**{name: bracket["NOMINAL"][name] for name in UNKNOWN}))
                each = (found.mean - true) ** 2, (before - true) ** 2, (found.lower < true) & (true < found.upper)
                values = dict(zip(ERRORS, np.mean(each, 1).ravel().tolist(), strict=True))
            rows.add((reality, method, str(number)), judged(draws, truth) | values | {"seconds": seconds})


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__, formatter_class=argparse.RawDescriptionHelpFormatter)
    parser.add_argument("bracket", type=Path)
    parser.add_argument("folder", type=Path)
    parser.add_argument("--truths", type=int, default=20)
    parser.add_argument("--first", type=int, default=0)
    parser.add_argument("--methods", nargs="+", choices=["ours", "simulator", "surmise"], default=["ours", "simulator"])
    given = parser.parse_args()
    bracket = runpy.run_path(str(given.bracket))
    rows = SavedRows(given.folder / "rig_tests.csv", ["reality", "method", "truth"], VALUES)
    model = surrogate(bracket, given.folder)
    for number in range(given.first, given.first + given.truths):
        one_truth(bracket, model, number, given.methods, rows)
    table = rows.table()
    groups = table[VALUES].apply(pd.to_numeric).groupby([table["reality"], table["method"]])
    means, medians = groups.mean(), groups.median()
    summary = means.filter(like="holds").join(medians.filter(regex="width|seconds")).join(means.filter(like="covered"))
    for name in OUTPUTS:
        summary[f"error of {name} over uncalibrated"] = (means[f"error {name}"] / means[f"before {name}"]) ** 0.5
    print_table(summary.reset_index())


if __name__ == "__main__":
    main()
