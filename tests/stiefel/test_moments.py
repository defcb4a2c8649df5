"""Chains against moments that are known, with and without a scale per column."""

import math

import pytest
import torch
from scipy.special import ive
from scipy.stats import t as student

from mfgp_embed.stiefel import MatrixLangevin, State, StepSize, orthonormalize, sample, with_gradient
from mfgp_embed.stiefel.monte_carlo import geodesic_steps

DRAWS, WARMUP, BATCHES = 1500, 100, 30
FALSE_ALARM = 1e-3  # the chance that one comparison fails on a correct sampler, over all of its entries

pytestmark = pytest.mark.parametrize("scaled", [False, True], ids=["euclidean", "scaled"])


def identity(size):
    return torch.eye(size, dtype=torch.float64)


def normal(seed, *shape):
    return torch.randn(shape, generator=torch.Generator().manual_seed(seed), dtype=torch.float64)


def chain(density, start, scaled, steps=3, batch=True):
    """A batch of chains laid end to end, or one chain from `sample`, which has no scales."""
    generator = torch.Generator().manual_seed(0)
    if not (scaled or batch):
        return sample(density, start, generator, draws=DRAWS, warmup=WARMUP, num_steps=steps)
    speeds = torch.linspace(0.15, 0.4, start.shape[1], dtype=torch.float64)
    scales, step, points = speeds + speeds[:, None] if scaled else None, StepSize(0.5), []
    state = State.at(start.repeat(BATCHES, 1, 1), density)
    for iteration in range(WARMUP + DRAWS // BATCHES):
        state, moves = geodesic_steps(generator, state, density, step.jittered(generator), steps, scales)
        if iteration < WARMUP:
            step = step.adapted(float(moves.acceptance.mean()), largest=2.0)
        points.append(state.point)
    return torch.stack(points[WARMUP:], 1).flatten(0, 1)


def assert_mean(values, expected, expected_error=0.0):
    """Within Monte Carlo error, by batch means, of a chain that mixes well enough for that to say something."""
    error = values.unflatten(0, (BATCHES, -1)).mean(1).std(0) / math.sqrt(BATCHES)
    assert (error < values.std(0) / 10).all(), "fewer than 100 effective draws"
    bound = student.isf(FALSE_ALARM / 2 / error.numel(), BATCHES - 1)
    assert ((values.mean(0) - expected).abs() / (error**2 + expected_error**2).sqrt()).max() < bound


def bessel_ratio(rows, concentration):
    """The mean cosine between a von Mises-Fisher draw and its mode."""
    return ive(rows / 2, concentration) / ive(rows / 2 - 1, concentration)


@pytest.mark.parametrize(("rows", "columns"), [(4, 1), (5, 2)])
def test_uniform(rows, columns, scaled):
    # One step, since a trajectory that wraps around the manifold ends up uniform even if its momentum is biased.
    draws = chain(
        with_gradient(lambda point: point.new_zeros(point.shape[:-2])), identity(rows)[:, :columns], scaled, steps=1
    )
    assert_mean(draws, 0.0)
    assert_mean(draws @ draws.mT, columns / rows * identity(rows))


@pytest.mark.parametrize(("rows", "concentration"), [(3, 2.0), (20, 50.0)])
def test_von_mises_fisher(rows, concentration, scaled):
    mode = orthonormalize(normal(1, rows, 1))
    draws = chain(MatrixLangevin(concentration * mode), identity(rows)[:, :1], scaled, batch=False)
    assert_mean(draws.mT @ mode, bessel_ratio(rows, concentration))
    assert_mean(draws, bessel_ratio(rows, concentration) * mode)


def test_around_a_guess_one_column_is_von_mises_fisher_and_the_other_is_free(scaled):
    rows, concentration, guess = 5, 8.0, normal(2, 5, 1)
    draws = chain(MatrixLangevin.around(guess, concentration, dim=2), identity(rows)[:, :2], scaled)
    cosines, ratio = (orthonormalize(guess).T @ draws)[:, 0], bessel_ratio(rows, concentration)
    assert_mean(cosines, torch.tensor([ratio, 0.0]))
    # The held column has E[cos^2] = 1 - (D - 1) ratio / concentration, and the D - 1 others share the rest.
    assert_mean(cosines[:, 1].square(), ratio / concentration)


@pytest.mark.parametrize("size", [2, 3])
def test_rotations(size, scaled):
    """With d = D the trace is D - 2 + 2 cos(angle), and a uniform angle has the density (1 - cos(angle))^(D - 2)."""
    concentration, cosine = 1.5, torch.linspace(0, math.pi, 2001, dtype=torch.float64).cos()
    weights = torch.exp(2 * concentration * cosine) * (1 - cosine) ** (size - 2)
    trace = size - 2 + 2 * torch.trapezoid(cosine * weights) / torch.trapezoid(weights)
    draws = chain(MatrixLangevin(concentration * identity(size)), identity(size), scaled)
    assert torch.allclose(draws.det(), draws.new_ones(()))
    assert_mean(draws.diagonal(dim1=1, dim2=2).sum(1), trace)
    assert_mean(draws, trace / size * identity(size))


def test_a_density_with_no_symmetry_against_importance_sampling(scaled):
    linear, spread = normal(3, 4, 2), torch.linspace(0, 3, 8, dtype=torch.float64).view(4, 2)

    def log_density(point):
        return (linear * point - spread * point.square()).sum((-2, -1))

    def statistics(points):
        return torch.cat([points.flatten(1), points.flatten(1).square(), log_density(points)[:, None]], 1)

    uniform = orthonormalize(normal(4, 50_000, 4, 2))
    weights, values = log_density(uniform).softmax(0), statistics(uniform)
    expected = weights @ values
    error = (weights.square() @ (values - expected).square()).sqrt()
    assert_mean(statistics(chain(with_gradient(log_density), identity(4)[:, :2], scaled)), expected, error)
