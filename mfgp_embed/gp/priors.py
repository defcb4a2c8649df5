"""Priors of the hyperparameters: each is normal, on standardised inputs and per-level standardised outputs."""

import math
from typing import NamedTuple
import os, json

X = json.loads(os.environ.get("XP", "{}"))


class Prior(NamedTuple):
    """A normal prior. `mean_above` is the mean above the cheapest level, where that differs."""

    mean: float
    sd: float
    mean_above: float | None = None


PRIORS = {
    "log_relevance": Prior(0.0, 1.0),
    # The paper's theta is sqrt(2) lengthscales, so this is log theta ~ N(1, 1).
    "log_lengthscale": Prior(1 - math.log(2) / 2, 1.0),
    # A correction to a level is expected to be smaller than the level itself.
    "log_amplitude": Prior(0.0, 1.5, mean_above=-1.0),
    "log_noise": Prior(-3.0, 2.0),
    "log_nugget": Prior(-3.0, 2.0),
    "rho": Prior(1.0, 1.0),
    "rho_slope": Prior(0.0, 0.5),
    # Small, so that the embedding gets the first chance to explain the data.
    "log_linear_amplitude": Prior(-2.5, 1.5),
    "log_residual_amplitude": Prior(-2.5, 1.5),
    "log_residual_lengthscale": Prior(0.7, 0.7),
}
PRIORS.update({k: Prior(*v) for k, v in X.items() if k in PRIORS})

CONSTANT_VARIANCE = 1.0
"""The prior variance of each level's constant, which is integrated out."""

NOISE_FLOOR = 1e-8
"""Added to every noise variance, so that repeated and noise-free runs can be factorised."""
