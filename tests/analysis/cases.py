"""Functions of inputs in [0, 1] whose analyses are known exactly."""

import functools
import warnings

import numpy as np
import pandas as pd

from mfgp_embed import MultiFidelityGP

# The fit is not the subject of these tests. A point estimate is the quicker, and owes nothing to a chain's luck.
POINT = {"method": "map", "embedding": False, "link": "linear", "n_jobs": 1}
SHORT = {"dim": 2, "effort": "quick", "chains": 1, "warmup": 20, "draws": 6, "link": "linear", "n_jobs": 1}
PLAIN = SHORT | {"dim": "auto", "embedding": False}
EFFECTS = {"alloy": 0.0, "steel": 1.0, "wood": -1.0}
GRID = np.linspace(0, 1, 5)
COLUMNS = [f"Cp@{place:g}" for place in GRID]


def lift(x):
    """The terms' variances are 3/4, 1/3 and 2/3."""
    return 3 * x["a"] + 2 * x["flap"].fillna(0) + x["metal"].map(EFFECTS)


def labelled_runs(seed, cheap=24, expensive=15):
    """A nested design: inputs, outputs, levels and standard errors."""
    rng = np.random.default_rng(seed)
    count = max(cheap, expensive)
    x = pd.DataFrame({"a": rng.random(count), "flap": rng.random(count), "metal": np.resize(list(EFFECTS), count)})
    x.loc[:1, ["a", "flap"]] = [[0, 1], [1, 0]]
    x = pd.concat([x[:cheap].assign(flap=np.nan), x[:expensive]], ignore_index=True)
    se = rng.uniform(0.005, 0.015, len(x))
    return x, (lift(x) + rng.normal(0, se)).rename("lift"), ["low"] * cheap + ["high"] * expensive, se


def pressure(x):
    """The curve's start depends on a alone, and its end on b alone."""
    return pd.DataFrame(2 * np.outer(x["a"], 1 - GRID) + np.outer(x["b"], GRID), x.index, COLUMNS)


def curve_runs(seed, cheap=20, expensive=10):
    rng = np.random.default_rng(seed)
    x, levels = (
        pd.DataFrame(rng.random((cheap + expensive, 2)), columns=["a", "b"]),
        np.repeat([0, 1], [cheap, expensive]),
    )
    x.iloc[:2] = [[0, 1], [1, 0]]
    y = pressure(x).assign(mass=x["a"] + x["b"]).mul(0.8 + 0.2 * levels, axis=0)
    y["mass"] += rng.normal(0, 0.002, len(y))
    y.loc[levels == 0, COLUMNS[1::2]] = np.nan
    return x, y, levels


@functools.cache
def curve_model():
    """A curve whose cheap level has a coarser grid, and a scalar. No test may change it."""
    with warnings.catch_warnings(action="ignore"):
        return MultiFidelityGP(**SHORT).fit(*curve_runs(0), curves=["Cp@*"])


@functools.cache
def labelled_model():
    """With a labelled input, an input that the cheap level lacks, and standard errors. No test may change it."""
    x, y, levels, se = labelled_runs(0)
    with warnings.catch_warnings(action="ignore"):
        return MultiFidelityGP(**SHORT).fit(x, y, levels, y_se=se)
