"""Points that are unlike the runs draw a warning, and ordinary ones do not."""

import warnings

import numpy as np
import pytest
import torch
from scipy.stats import qmc

from mfgp_embed.errors import ExtrapolationWarning
from mfgp_embed.surrogate.region import Region
from mfgp_embed.surrogate.training_data import TrainingData

SAMPLERS = {
    "uniform": lambda rng, shape: rng.random(shape),
    "normal": lambda rng, shape: rng.standard_normal(shape),
    "log-uniform": lambda rng, shape: 10 ** (3 * rng.random(shape)),
    "switches": lambda rng, shape: rng.integers(0, 2, shape) * 1.0,
}


def region(*levels):
    x, index = torch.tensor(np.concatenate(levels)), np.repeat(range(len(levels)), list(map(len, levels)))
    names, labels = [f"x{k}" for k in range(x.shape[1])], list(range(len(levels)))
    return Region(TrainingData(x, x[:, :1], torch.tensor(index), names, ["y"], labels, False, True))


def warning(runs, points, level=0):
    with warnings.catch_warnings(record=True) as caught:
        warnings.simplefilter("always")
        runs.warn_if_unlike(np.array(points, float), level)
    assert all(each.category is ExtrapolationWarning for each in caught)
    return " ".join(str(each.message) for each in caught)


def hypercube(count, inputs):
    return 2 * qmc.LatinHypercube(inputs, rng=0).random(count) - 1


@pytest.mark.parametrize("kind", SAMPLERS)
def test_points_from_the_runs_own_distribution_rarely_draw_a_warning(kind):
    rng, alarms = np.random.default_rng(0), []
    for inputs, cheap, expensive in [(1, 20, 5), (3, 30, 10), (10, 60, 8), (24, 128, 16), (85, 160, 30)] * 20:
        x, new = (SAMPLERS[kind](rng, (count, inputs)) for count in (cheap, 100))
        runs = region(x, x[:expensive])
        alarms.append(bool(warning(runs, new, 1) or runs.ties))
    assert np.mean(alarms) <= 0.1


@pytest.mark.parametrize(
    ("point", "words"),
    [
        ([2.1, 5 + 1e-9], ""),
        ([2.5, 5], "1 of 2 points lie beyond the training runs"),
        ([3.1, 5], "far outside the training runs, where predictions are guesses. The first has 'x0' = 3.1"),
        ([1.5, 6], "'x1' = 6; the runs span 5 to 5"),
    ],
)
def test_points_beyond_the_range(point, words):
    found = warning(region(np.c_[np.linspace(1, 2, 50), np.full(50, 5)]), [[1.5, 5], point])
    assert words in found if words else not found


def test_one_far_point_among_many_is_enough():
    x = hypercube(50, 2)
    assert not warning(region(x), [*x, [1.6, 0]])
    assert "1 of 51 points lie far outside" in warning(region(x), [*x, [4, 0]])


def test_the_centre_and_the_corners_are_unlike_a_hypercube_of_many_inputs():
    x = hypercube(128, 24)
    new = np.random.default_rng(0).uniform(-1, 1, (100, 24))
    assert "nearer to the centre" in warning(region(x), new / 4)
    assert "farther from the centre" in warning(region(x), np.sign(new))
    assert not warning(region(np.r_[x, x[:10] / 3]), new / 4)
    assert not warning(region(hypercube(30, 3)), np.r_[new[:, :3] / 4, np.sign(new[:, :3])])


def test_points_beyond_the_expensive_runs():
    rng = np.random.default_rng(0)
    runs, new = region(rng.random((30, 3)), rng.random((10, 3)) * [0.3, 1, 1]), rng.random((50, 3))
    assert [span.column for span in runs.partly_covered(1)] == [0]
    assert "beyond the runs of level 1, which cover 'x0' only from" in warning(runs, new, 1)
    assert not warning(runs, new, 0)
    assert not warning(runs, new * [0.3, 1, 1], 1)


def test_a_switch_that_no_expensive_run_turned_on():
    x = np.c_[np.random.default_rng(0).random(40), np.arange(40) % 2]
    assert "cover 'x1' only from 0 to 0" in warning(region(x, x[:24:2]), [[0.5, 1]], 1)


def test_ties_are_found_and_must_be_kept():
    rng = np.random.default_rng(0)
    x = np.c_[rng.dirichlet([1, 1, 1], 30).round(3), rng.random(30)]
    assert region(x).ties == ["x0", "x1", "x2"]
    assert not warning(region(x), [[0.3, 0.3, 0.4, 0.5]])
    assert "break the relation between 'x0', 'x1', 'x2'" in warning(region(x), [[0.5, 0.5, 0.5, 0.5]])
    sides = 10 ** rng.random((30, 3))
    assert region(np.c_[sides, sides[:, 0] * sides[:, 2]]).ties == ["x0", "x2", "x3"]
