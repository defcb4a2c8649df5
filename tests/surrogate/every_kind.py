"""One short fit that has labels, a lacking input, standard errors, gradients and a curve. No test may change it."""

import functools
import warnings

import numpy as np
import pandas as pd

from tests.surrogate.cases import fit

METALS = ["alloy", "steel", "tin"]
CURVE = [f"Cp@{k}" for k in range(4)]


def designs(count, seed=1):
    random = np.random.default_rng(seed)
    span, gap = random.uniform(1, 2, (2, count))
    return pd.DataFrame({"span [m]": span, "metal": np.resize(METALS, count), "gap": gap})


@functools.cache
def fitted():
    """The cheap level lacks `gap`. The scalar output's column lies amid the curve's."""
    levels = np.repeat([0, 1], [15, 9])
    x = designs(len(levels), seed=0)
    span, extra = x["span [m]"], levels * x["gap"] / 3 + (x["metal"] == "steel")
    y = pd.DataFrame({name: np.sin(span + k / 2) + k * extra / 4 for k, name in enumerate(CURVE)})
    y.insert(1, "drag", span**2 + extra)
    gradients = np.full((*y.shape, 3), np.nan)
    gradients[:, 1, 0] = 2 * span + 0.1 * np.random.default_rng(2).normal(size=len(y))  # exact ones leave few digits
    x.loc[levels == 0, "gap"] = np.nan
    with warnings.catch_warnings(action="ignore"):
        arguments = {"y_se": np.full(y.shape, 0.02), "gradients": gradients, "curves": ["Cp@*"]}
        return fit(x, y, levels, arguments=arguments, warmup=3, draws=4)
