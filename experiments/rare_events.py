"""The error of the rare-event sampler on limit states whose probabilities are known, with no surrogate.

    python experiments/rare_events.py [--seeds N]

The sampler was designed on the first group of cases. The second group was set aside.
"""

import argparse
import math

import numpy as np
import pandas as pd
from scipy import stats

from mfgp_embed.reliability.failure import IMPORTANCE_SAMPLES
from mfgp_embed.reliability.importance import find_regions
from mfgp_embed.reliability.subset import Margin

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 100)))[0]
TAIL = stats.norm.sf


def four_branch(u: np.ndarray) -> np.ndarray:
    across, along = u[:, 0] - u[:, 1], (u[:, 0] + u[:, 1]) / 2**0.5
    return np.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


def paraboloid(offset: float, curvature: float, curved: int, axes: np.ndarray = AXES) -> tuple[Margin, int, float]:
    """A limit at `offset` along the first axis, which bends in some further ones."""

    def margin(u: np.ndarray) -> np.ndarray:
        z = u @ axes
        return offset + curvature * np.square(z[:, 1 : 1 + curved]).sum(1) - z[:, 0]

    squares = np.linspace(0, 20, 20001)[1:] ** 2
    exact = np.trapezoid(TAIL(offset + curvature * squares) * stats.chi2.pdf(squares, curved), squares)
    return margin, len(axes), exact


# name: (margin, inputs, probability)
DESIGNED_ON = {
    "four branches": (four_branch, 2, 2.223e-3),
    "plane": (lambda u: stats.norm.isf(1e-8) - u @ AXES[0], 100, 1e-8),
    "four planes": (lambda u: 5.5 - abs(u @ AXES[:, :2]).max(1), 100, 4 * TAIL(5.5)),
    "steep beside gentle": (lambda u: np.minimum(5.5 - u @ AXES[0], 30 * (5 - u @ AXES[1])), 100, TAIL([5.5, 5]).sum()),
    "bowl": paraboloid(-4.5, 0.1, 99, np.eye(100)),
    "sphere": (lambda u: stats.chi2.isf(1e-6, 100) - np.square(u).sum(1), 100, 1e-6),
    "twenty planes": (lambda u: 4.5 - u.max(1), 20, 20 * TAIL(4.5)),
    "three at once": (lambda u: 2.5 - u[:, :3].min(1), 30, TAIL(2.5) ** 3),
    "sum of exponentials": (lambda u: stats.gamma.isf(1e-8, 40) + stats.norm.logsf(u).sum(1), 40, 1e-8),
    "concave, turned": paraboloid(6, -0.1, 3),
    "convex, turned": paraboloid(4, 0.5, 5),
    "hyperbola": (
        lambda u: 12 - (u @ AXES[0]) * (u @ AXES[1]),
        100,
        2 * stats.norm.expect(lambda z: TAIL(12 / z), lb=0.5),
    ),
    "two at once, turned": (lambda u: 3.5 - (u @ AXES[:, :2]).min(1), 100, TAIL(3.5) ** 2),
}
SET_ASIDE = {
    "thin slab": (lambda u: abs(u @ AXES[0] - 5) - 0.02, 100, TAIL(4.98) - TAIL(5.02)),
    "convex in thirty": paraboloid(3, 0.05, 30),
    "concave in ten": paraboloid(7, -0.07, 10),
    "four at once": (lambda u: 2.2 - (u @ AXES[:, :4]).min(1), 100, TAIL(2.2) ** 4),
    "cylinder": (lambda u: stats.chi2.isf(1e-7, 3) - np.square(u @ AXES[:, :3]).sum(1), 100, 1e-7),
    "sum of uniforms": (lambda u: TAIL(u).sum(1) - 0.8, 10, 0.8**10 / math.factorial(10)),
}


def score(margin: Margin, dimension: int, exact: float, seeds: int) -> dict[str, float]:
    """Over the seeds: the mean and sd of the estimate over the truth, and how often 1.96 stated errors hold it."""
    ratios, errors = [], []
    for rng in map(np.random.default_rng, range(100, 100 + seeds)):
        u, weights = find_regions(margin, dimension, rng).sample(IMPORTANCE_SAMPLES, rng)
        parts = weights * (margin(u) < 0) / exact
        ratios.append(parts.sum())
        errors.append(np.linalg.norm(parts))
    held = np.abs(np.array(ratios) - 1) < 1.96 * np.array(errors)
    return {"inputs": dimension, "exact": exact, "mean": np.mean(ratios), "sd": np.std(ratios), "held": held.mean()}


if __name__ == "__main__":
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("--seeds", type=int, default=10)
    seeds = parser.parse_args().seeds
    for cases in (DESIGNED_ON, SET_ASIDE):
        table = pd.DataFrame({name: score(*case, seeds) for name, case in cases.items()}).T
        print(table.to_string(float_format="{:.3g}".format))
