"""Subset simulation against exact tails."""

import numpy as np
import pytest
from scipy import stats

from mfgp_embed.reliability.subset import subset_simulation


def test_a_linear_margins_tail_is_right_on_average():
    def margin(u):
        return 4.5 - u.sum(1) / 50**0.5

    runs = [subset_simulation(margin, 50, np.random.default_rng(seed)) for seed in range(20)]
    found = np.array([run.weights @ (run.margins < 0) for run in runs]) / stats.norm.sf(4.5)
    assert found.std() < 0.5
    assert found.mean() == pytest.approx(1, abs=4 * found.std() / 20**0.5)
    assert runs[0].weights.sum() == pytest.approx(1)


def test_it_descends_to_a_given_tail():
    run = subset_simulation(lambda u: u[:, 0], 3, np.random.default_rng(0), probability=1e-6)
    assert run.quantile(1e-6) == pytest.approx(stats.norm.ppf(1e-6), abs=0.3)


@pytest.mark.parametrize("margin", [lambda u: np.ones(len(u)), lambda u: 1 + u[:, 0] ** 2, lambda u: 50 - u[:, 0]])
def test_it_stops_where_nothing_fails(margin):
    assert (subset_simulation(margin, 2, np.random.default_rng(0), 100).margins > 0).all()
