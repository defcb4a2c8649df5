"""Importance sampling against exact probabilities."""

import numpy as np
import pytest
from scipy import stats

from mfgp_embed.reliability.importance import find_regions

AXES = np.linalg.qr(np.random.default_rng(0).standard_normal((100, 2)))[0]
TAIL = stats.norm.sf


def four_branch(u):
    across, along = u[:, 0] - u[:, 1], (u[:, 0] + u[:, 1]) / 2**0.5
    return np.minimum(3 + 0.1 * across**2 - abs(along), 7 / 2**0.5 - abs(across))


CASES = {
    "four branches": (four_branch, 2, 2.223e-3),
    "a plane": (lambda u: stats.norm.isf(1e-8) - u @ AXES[:, 0], 100, 1e-8),
    "four planes": (lambda u: 5.5 - abs(u @ AXES).max(1), 100, 4 * TAIL(5.5)),
    "a steep region beside a gentle one": (
        lambda u: ([1, 30] * ([5.5, 5] - u @ AXES)).min(1),
        100,
        TAIL([5.5, 5]).sum(),
    ),
    "a bowl": (
        lambda u: 0.1 * np.square(u[:, 1:]).sum(1) - u[:, 0] - 4.5,
        100,
        stats.chi2(99).expect(lambda squares: TAIL(0.1 * squares - 4.5), lb=20, ub=200),
    ),
    "two planes at once": (lambda u: 3 - (u @ AXES).min(1), 100, TAIL(3) ** 2),
    "an island": (lambda u: np.square(u - [3, 0]).sum(1) - 0.01, 2, stats.ncx2.cdf(0.01, 2, 9)),
    "most of the space": (lambda u: u[:, 0] - 0.5, 10, TAIL(-0.5)),
}


@pytest.mark.parametrize("case", CASES)
def test_a_probability_is_right_within_its_stated_error(case):
    (margin, dimension, exact), rng = CASES[case], np.random.default_rng(0)
    u, weights = find_regions(margin, dimension, rng).sample(2**14, rng)
    parts = weights * (margin(u) < 0) / exact
    error = np.linalg.norm(parts)
    assert error < 0.07
    assert parts.sum() == pytest.approx(1, abs=4 * error)
