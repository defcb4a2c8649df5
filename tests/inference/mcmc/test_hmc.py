"""Pyro's HMC on a density that brings its own gradient."""

import math

import torch

from mfgp_embed.inference.diagnostics import rhat_and_ess
from mfgp_embed.inference.mcmc.hmc import Preconditioner, hmc_step

ROOT = torch.tensor([[2.0, 0.0], [1.0, 0.1]], dtype=torch.float64)
PRECISION = torch.linalg.inv(ROOT @ ROOT.T)


def normal(point):
    return -(point @ PRECISION * point).sum(-1) / 2, -point @ PRECISION


def root(step):
    return Preconditioner(ROOT.new_zeros(2), step * ROOT, torch.arange(2))


def test_the_preconditioner_is_a_diagonal_with_one_dense_block():
    where, vector = torch.tensor([0, 2]), ROOT.new_tensor([1.0, -2.0, 3.0])
    own, matrix = Preconditioner(ROOT.new_tensor([9, 5, 9]), ROOT, where), ROOT.new_tensor([0, 5, 0]).diag()
    matrix[where[:, None], where] = ROOT
    torch.testing.assert_close((own(vector), own(vector, transposed=True)), (matrix @ vector, matrix.T @ vector))


def test_a_batch_stays_at_a_correlated_normal_even_with_a_coarse_step():
    generator, chains = torch.Generator().manual_seed(0), 20_000
    points = torch.randn(chains, 2, generator=generator, dtype=torch.float64) @ ROOT.T
    for _ in range(3):
        points, move = hmc_step(generator, points, normal, root(1.5), 2)
    white = points @ ROOT.inverse().T
    assert (white.T @ white / chains - torch.eye(2)).abs().max() < 4 * (2 / chains) ** 0.5
    assert abs(move.accepted.double().mean() - move.acceptance.mean()) < 4 * 0.5 / chains**0.5
    assert 0.3 < move.acceptance.mean() < 0.9


def test_samples_a_correlated_normal_even_with_a_coarse_step():
    generator, point, draws = torch.Generator().manual_seed(0), torch.zeros(2).double(), []
    for _ in range(600):
        # Unchecked, this would more than double the variance.
        point = hmc_step(generator, point, normal, root(1.5), 1)[0]
        draws.append(torch.linalg.solve(ROOT, point).square())
    squares = torch.stack(draws)
    error = (2 / torch.tensor(rhat_and_ess(squares[None])[1])).sqrt()
    assert ((squares.mean(0) - 1).abs() < 4 * error).all()


def test_takes_the_steps_asked_for_and_keeps_nothing_between_calls():
    visited = []

    def counted(point):
        visited.append(point)
        return normal(point)

    for start in torch.eye(2).double():
        visited.clear()
        hmc_step(torch.Generator().manual_seed(0), start, counted, root(0.1), 7)
        assert len(visited) == 8
        assert visited[0].equal(start)


def test_zero_density_is_a_rejection():
    start = torch.ones(2).double()

    def wall(point):
        return normal(point) if point.equal(start) else (point.new_tensor(-math.inf), torch.zeros_like(point))

    end, transition = hmc_step(torch.Generator().manual_seed(0), start, wall, root(0.1), 3)
    assert end.equal(start)
    assert (transition.accepted, transition.acceptance) == (False, 0)


def test_zero_density_on_the_way_rejects_only_its_own_chain():
    start, calls = torch.ones(2, 2).double(), []

    def gap(points):
        calls.append(points)
        value, gradient = normal(points)
        value[0] = -math.inf if len(calls) == 2 else value[0]
        return value, gradient

    end, move = hmc_step(torch.Generator().manual_seed(0), start, gap, root(1e-3), 3)
    assert move.accepted.tolist() == [False, True]
    assert (end == start).all(1).tolist() == [True, False]
