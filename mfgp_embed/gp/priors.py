"""Priors of the hyperparameters: each is normal, on standardised inputs and per-level standardised outputs."""

from typing import NamedTuple


class Prior(NamedTuple):
    """A normal prior. `mean_above` is the mean above the cheapest level, where that differs."""

    mean: float
    sd: float
    mean_above: float | None = None


PRIORS = {
    "log_relevance": Prior(0.0, 1.2),
    # Firmly long: a free direction with a short lengthscale can be turned to fit almost any outlier.
    "log_lengthscale": Prior(0.9, 0.7),
    # A correction to a level is expected to be smaller than the level itself.
    "log_amplitude": Prior(0.0, 1.5, mean_above=-1.0),
    "log_noise": Prior(-3.0, 2.0),
    "log_nugget": Prior(-3.0, 2.0),
    "rho": Prior(1.0, 1.0),
    "rho_slope": Prior(0.0, 0.5),
    # Small, so that the embedding gets the first chance to explain the data.
    "log_linear_amplitude": Prior(-2.5, 1.5),
    "log_residual_amplitude": Prior(-2.5, 1.5),
    "log_residual_lengthscale": Prior(0.5, 0.8),
}

CONSTANT_VARIANCE = 1.0
"""The prior variance of each level's constant, which is integrated out."""

NOISE_FLOOR = 1e-8
"""Added to every noise variance, so that repeated and noise-free runs can be factorised."""
