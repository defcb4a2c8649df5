"""A simulator whose posteriors are known, and tests of it. No test may change what is cached here."""

import functools

import numpy as np
import pandas as pd
from scipy.stats import qmc

from mfgp_embed.calibration import calibrate
from tests.surrogate.cases import LINEAR, fit

NOISE = 0.01
TRUTH = {"slope": 0.65, "k": 2.0, "m": 1.25, "side": 0.7}


def simulate(table):
    """Each output has its own unknowns: `lift` a slope, `freq` only k / m, and `sag` only the square of `side`."""
    load = table["load"]
    outputs = {"lift": table["slope"] * load, "freq": table["k"] / table["m"] * (1 + load / 4)}
    return table.assign(**outputs, sag=table["side"] ** 2 + load / 4)


@functools.cache
def model():
    ranges = {"load": (0, 4.5), "slope": (0, 1.5), "k": (1, 3), "m": (1, 2), "side": (-1, 1)}
    runs = pd.DataFrame(qmc.scale(qmc.LatinHypercube(5, rng=0).random(80), *zip(*ranges.values(), strict=True)))
    runs = simulate(runs.set_axis(list(ranges), axis=1))
    return fit(runs[list(ranges)], runs[["lift", "freq", "sag"]], base=LINEAR, method="map", embedding=False, n_jobs=1)


def rig(outputs, unknown, count=10):
    """Tests at the truth, with the known inputs and these outputs."""
    table = simulate(pd.DataFrame({"load": np.linspace(0.4, 4, count), **TRUTH}))
    table[outputs] += NOISE * np.random.default_rng(0).normal(size=(count, len(outputs)))
    return table[["load", *(name for name in TRUTH if name not in unknown), *outputs]]


@functools.cache
def calibrated():
    """Of all the unknowns, from all the outputs. One value is missing, and one is a placeholder."""
    tests = rig(["lift", "freq", "sag"], TRUTH, 8)
    tests.loc[2, "sag"], tests.loc[5, "lift"] = np.nan, 1e30
    return calibrate(model(), tests, list(TRUTH), se={"freq": NOISE})
