"""Both ways of solving, and the jitter policy."""

import math
import warnings

import pytest
import torch
from torch.distributions import MultivariateNormal
from torch.testing import assert_close

from mfgp_embed.errors import NumericalWarning
from mfgp_embed.gp.linear_algebra import _solve_by_lapack, _solve_by_torch, solve, stable_cholesky

each_solver = pytest.mark.parametrize("solver", [_solve_by_lapack, _solve_by_torch])


def positive_definite(size, *batch):
    root = torch.randn(*batch, size, size + 3, generator=torch.Generator().manual_seed(size), dtype=torch.float64)
    return root @ root.mT + torch.eye(size), root[..., 0]


def expected(matrix, y):
    density = MultivariateNormal(torch.zeros_like(y), matrix).log_prob(y)
    return density, (matrix.inverse() @ y[..., None])[..., 0], matrix.inverse()


@each_solver
@pytest.mark.parametrize("size", [1, 64, 65, 259])  # not halved, halved once, and halved unevenly several times
@pytest.mark.parametrize("batch", [(), (2,), (2, 1)], ids=str)
def test_the_density_weights_and_inverse_match_torch(solver, size, batch):
    matrix, y = positive_definite(size, *batch)
    assert_close(tuple(solver(matrix.clone(), y)), expected(matrix, y))


@each_solver
def test_one_vector_serves_a_batch(solver):
    matrix, y = positive_definite(5, 5)
    assert_close(tuple(solver(matrix.clone(), y[0])), expected(matrix, y[0]))


def test_no_runs_have_a_density_of_one():
    value, weights, inverse = solve(*positive_definite(0, 2))
    assert (value.tolist(), weights.shape, inverse.shape) == ([0, 0], (2, 0), (2, 0, 0))


@each_solver
@pytest.mark.parametrize("entry", [-1.0, math.nan, math.inf])
def test_a_matrix_without_a_factor_fails_alone(solver, entry):
    matrix, y = positive_definite(70, 3)
    sound = expected(matrix[::2], y[::2])
    matrix[1, 40, 40] = entry
    solved = solver(matrix, y)
    assert solved.log_density[1] == -math.inf
    assert_close([each[::2] for each in solved], sound)


@pytest.mark.parametrize("scale", [1e-9, 1.0, 1e9])
def test_jitter_is_small_relative_and_silent(scale):
    singular = torch.full((5, 5), scale, dtype=torch.float64)
    with warnings.catch_warnings():
        warnings.simplefilter("error")
        factor = stable_cholesky(singular)
    assert_close(factor @ factor.T, singular, rtol=1e-12, atol=0)


def test_much_jitter_draws_a_warning_and_goes_only_where_it_is_needed():
    ones, identity = torch.ones(3, 3).double(), torch.eye(3).double()
    matrices = torch.stack([ones + identity, ones, ones - 3e-5 * identity])
    with pytest.warns(NumericalWarning, match="of its variance as jitter"):
        factors = stable_cholesky(matrices)
    added = (factors @ factors.mT - matrices)[:, 0, 0]
    assert factors[0].equal(torch.linalg.cholesky(matrices[0]))
    assert 0 < added[1] < 1e-12
    assert 3e-5 < added[2] < 3e-3


def test_a_posterior_covariance_takes_its_jitter_from_the_prior_variance():
    rounding = -1e-15 * torch.eye(2).double()
    factor = stable_cholesky(rounding, torch.ones(2).double())
    assert 0 < factor[0, 0] < 1e-6


@pytest.mark.parametrize("entry", [2.0, math.nan])
def test_no_jitter_hides_an_indefinite_matrix(entry):
    with pytest.raises(torch.linalg.LinAlgError, match="not positive definite"):
        stable_cholesky(torch.tensor([[1.0, entry], [entry, 1.0]]))
