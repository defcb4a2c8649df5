"""A small problem with a known answer, and settings that fit it quickly."""

import warnings

import numpy as np
import pandas as pd
import torch

from mfgp_embed import MultiFidelityGP
from mfgp_embed.errors import ConvergenceWarning

DIRECTION = np.array([0.6, 0.8, 0.0])
RHO, NOISE = 2.0, 0.02

# Long enough to find the answer.
SHORT = {"dim": 1, "effort": "quick", "chains": 1, "warmup": 15, "draws": 10, "n_jobs": 1}
# For tests that compare two fits bit for bit, and so need no good one.
TOKEN = SHORT | {"dim": "auto", "embedding": False, "link": "linear", "warmup": 1, "draws": 2}
# The linear, untransformed model with Gaussian noise. It is also the cheapest to fit.
LINEAR = {
    "link": "linear",
    "output_transform": "none",
    "input_transform": "none",
    "noise_model": "gaussian",
    "main_effects": False,
    "level_relevance": False,
}


def truth(x, level=1):
    z = x @ DIRECTION
    return np.where(np.asarray(level) == 0, np.sin(1.5 * z), RHO * np.sin(1.5 * z) + 0.3 * z + 5)


def table(counts=(30, 12), noise=NOISE):
    """Inputs, outputs and levels. Each level spreads evenly along the direction, as far as `points` reach."""
    random = np.random.default_rng(0)
    levels = np.repeat(np.arange(len(counts)), counts)
    x = random.uniform(-1.5, 1.5, (len(levels), 3))
    along = np.concatenate([3.2 * (np.arange(count) + 0.5) / count - 1.6 for count in counts])
    x += np.outer(along - x @ DIRECTION, DIRECTION)
    return x, truth(x, levels) + noise * random.normal(size=len(x)), levels


def points(count=40):
    return np.random.default_rng(1).uniform(-1.2, 1.2, (count, 3))


def fit(x, y, levels=None, base=SHORT, arguments=None, **settings):
    """Fit with `base` and then `settings`; `arguments` go to `fit`. Chains this short need not agree."""
    with warnings.catch_warnings():
        warnings.simplefilter("ignore", ConvergenceWarning)
        return MultiFidelityGP(**base | settings).fit(x, y, levels, **arguments or {})


def error(predicted, true):
    """RMSE over the true values' standard deviation."""
    return np.sqrt(np.mean((predicted - true) ** 2)) / np.std(true)


def angle(a, b):
    """In degrees, between two lines."""
    a, b = np.ravel(a), np.ravel(b)
    return np.degrees(np.arccos(min(abs(a @ b) / np.linalg.norm(a) / np.linalg.norm(b), 1)))


def same_draws(first, second):
    return all(
        torch.equal(a, b)
        for one, other in zip(first.fit_.outputs, second.fit_.outputs, strict=True)
        for a, b in zip(one.draws, other.draws, strict=True)
    )


def power_law(count, seed=0, level=1):
    """Inputs that span decades, and an output that is one direction in their logarithms. `idle` has either sign."""
    unit = np.random.default_rng(seed).uniform(-1, 1, (count, 3))
    x = pd.DataFrame({"speed": 30 * 8 ** unit[:, 0], "size": 0.01 * 6 ** unit[:, 1], "idle": unit[:, 2]})
    return x, power_law_at(x, level)


def power_law_at(x, level=1):
    return (3 * x["speed"] ** 1.5 / x["size"] * (0.6 + 0.4 * np.asarray(level))).rename("drag")


def power_law_table(noise=0.1):
    """Runs of that law at two levels, with noise in proportion to the values."""
    levels = np.repeat([0, 1], [30, 14])
    x, y = power_law(len(levels), level=levels)
    return x, y * np.exp(noise * np.random.default_rng(3).normal(size=len(y))), levels
