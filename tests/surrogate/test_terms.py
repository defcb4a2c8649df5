"""The terms that serve functions which no few directions can hold."""

import numpy as np
import pytest
from scipy.stats import qmc

from tests.surrogate.cases import error, fit

pytestmark = pytest.mark.slow


def test_main_effects_fit_a_sum_of_curved_effects():
    x, new = np.split(np.random.default_rng(0).random((150, 10)), [90])
    y, truth = (np.sin(4 * each + np.arange(10)).sum(1) for each in (x, new))
    errors = [error(fit(x, y, warmup=24, main_effects=on).predict(new), truth) for on in ("auto", False)]
    assert errors[0] < 0.5 * errors[1]


def test_the_bowl_keeps_the_intervals_right_inside_the_shell_of_the_runs():
    """The runs all have nearly one radius, where the small squares add nearly the same to each."""
    x, slope = 2 * qmc.LatinHypercube(40, rng=0).random(50) - 1, np.r_[1.0, -0.7, 0.5, np.zeros(37)]
    y = x @ slope + 0.01 * (x**2).sum(1) + 0.05 * np.random.default_rng(0).normal(size=50)
    near = x[:20] / 4
    found, truth = fit(x, y, chains=4, warmup=24).predict_interval(near), near @ slope + 0.01 * (near**2).sum(1)
    assert np.mean((found.lower < truth) & (truth < found.upper)) > 0.8
