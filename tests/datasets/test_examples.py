"""The two examples against the formulas, sizes and noise that the paper gives."""

import math
import pickle

import numpy as np
import pytest
from numpy.testing import assert_allclose, assert_array_equal

from mfgp_embed.datasets import example1, example2
from mfgp_embed.errors import SettingsError

W1 = [[0.14042], [-0.35474], [0.42674], [-0.09312], [-0.21463], [0.26425], [0.25603], [-0.18959], [0.00467], [-0.668]]
W2 = [
    [0.28490, 0.34201],
    [-0.21608, 0.19310],
    [-0.46249, 0.36223],
    [-0.15187, -0.05088],
    [-0.16601, 0.51910],
    [0.70297, 0.23900],
    [-0.16004, 0.23084],
    [0.06096, -0.48747],
    [0.23763, 0.26276],
    [-0.16620, -0.15930],
]


def links1(z):
    f1 = 0.5 * (8 * z - 2) ** 2 * math.sin(5 * z - 4) + 10 * (z - 1 / 2)
    f2 = 2 * f1 - 20 * z + 20
    return f1, f2, 3 / 2 * f2 + 30 * z**2


def links2(z1, z2):
    f1 = math.sin(z1)
    f2 = f1 - 7 * math.sin(z2) ** 2
    return f1, f2, 3 / 2 * f2 + 5 * z2**2 * math.sin(z1)


@pytest.mark.parametrize(
    ("make", "printed", "links", "rho"), [(example1, W1, links1, [2, 1.5]), (example2, W2, links2, [1, 1.5])]
)
def test_functions_are_the_papers(make, printed, links, rho):
    example = make(0)
    assert_allclose(example.subspace, printed, rtol=0, atol=2e-5)
    assert_allclose(example.subspace.T @ example.subspace, np.eye(len(printed[0])), atol=1e-14)
    expected = np.array([links(*z) for z in example.X_test @ example.subspace])
    for level in range(3):
        assert_allclose(example.function(example.X_test, level), expected[:, level], atol=1e-10)
    assert_allclose(example.y_test, expected[:, 2], atol=1e-10)
    assert example.rho.tolist() == rho


@pytest.mark.parametrize(("make", "sizes"), [(example1, [300, 200, 10]), (example2, [200, 100, 25])])
def test_designs_are_nested_and_of_the_papers_sizes(make, sizes):
    example = make(0)
    assert (example.X.shape, example.y.shape, example.X_test.shape) == ((sum(sizes), 10), (sum(sizes),), (500, 10))
    for level, size in enumerate(sizes):
        assert_array_equal(example.X[example.fidelity == level], example.X[:size])


@pytest.mark.parametrize(("make", "noise"), [(example1, [0.5, 3, 5]), (example2, [0.1, 0.1, 0.05])])
def test_noise_is_the_papers_and_inputs_are_standard_normal(make, noise):
    example = make(0, sizes=(4000, 4000, 4000))
    samples = [example.X[:4000].ravel()]
    for level, sd in enumerate(noise):
        samples.append((example.y - example.function(example.X, level))[example.fidelity == level] / sd)
    for values in samples:
        assert abs(values.mean()) < 4 / math.sqrt(len(values))
        assert abs(values.std() - 1) < 4 / math.sqrt(2 * len(values))


@pytest.mark.parametrize("make", [example1, example2])
def test_the_seed_fixes_the_runs_and_the_test_set_ignores_the_sizes(make):
    assert_array_equal(make(1).y, make(1).y)
    assert not np.isin(make(1).y, make(2).y).any()
    small = pickle.loads(pickle.dumps(make(1, sizes=(5, 3, 1))))
    assert_array_equal(small.function(small.X_test), make(1).y_test)


@pytest.mark.parametrize("sizes", [(5, 3), (3, 5, 1), (5, 3, 0)])
def test_bad_sizes(sizes):
    with pytest.raises(SettingsError, match="3 positive sizes, largest first"):
        example1(0, sizes)
